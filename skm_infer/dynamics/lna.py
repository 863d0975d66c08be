"""The chemical Langevin equation, by locally linearised steps (Shoji and Ozaki 1998).

From each particle's state the drift is taken as linear, and the resulting process is solved
exactly. The mean is exact for first-order networks, and fast reactions come to rest with their
own variance. Where the drift is far from linear over a step, as in a fast transient, the mean is
followed through shorter substeps, which makes the step the linear noise approximation from x.
"""

import math
from functools import reduce

import numpy as np

from skm_infer.codegen.compiled import Structure
from skm_infer.codegen.frame import Frame, Moment, Rates, Step, Vector, difference, total
from skm_infer.dynamics.base import Dynamics, factoring_cost
from skm_infer.dynamics.events import choose
from skm_infer.dynamics.linear_flow import LinearFlow, algebra_for
from skm_infer.dynamics.linear_step import LinearStep
from skm_infer.dynamics.particles import Block
from skm_infer.network.model import symbol
from skm_infer.tracing.looped import MatrixCell
from skm_infer.tracing.matrices import Matrix
from skm_infer.tracing.program import Cells
from skm_infer.tracing.values import (
    Number,
    any_lane,
    dot,
    is_finite,
    is_varying,
    maximum,
    minimum,
    negate,
    sqrt,
    where,
)

# A substep is refused if the drift's curvature would move its end by more than this.
_RELATIVE_ERROR = 0.05
_ABSOLUTE_ERROR = 0.5  # molecules, so that fluctuations at low counts do not split every step

_LARGEST_CHANGE = 8  # of length, from one try at a substep to the next
_MOST_TRIES = 200  # in one step; a whole epidemic takes some 50. After that the state is NaN


class LocalStep(LinearStep):
    """The work is done on y, the change in those states that conservation laws leave free."""

    def __init__(self, frame: Frame, x: Vector, step: Step, least_count: float = 0) -> None:
        system, program, rank = frame.system, frame.program, frame.structure.rank
        drifting = [system.position[s] for s in system.moving if s not in system.noises]
        self._frame, self._least_count = frame, least_count
        self._free = free = [*range(rank), *sorted(drifting)]
        basis = np.hstack([frame.structure.noise_basis, np.eye(len(x))[:, free[rank:]]])
        self._basis: list[Vector] = basis.tolist()  # the state is x + basis y
        self._algebra = algebra_for(frame, len(free))

        varying = is_varying(*x, step.dt)
        self._state = Cells(program, x, varying)
        self._firings = Cells(program, [0] * frame.structure.reactions, varying)
        self._slopes, self._covariance = (
            MatrixCell(program, self._algebra, self._algebra.zeros(len(free), n, varying), square)
            for n, square in ((len(x), False), (len(free), True))
        )
        left, length = (program.cell(step.dt, varying=varying) for _ in range(2))
        tries = program.cell(0, varying=False)
        for _ in program.repeat(lambda: any_lane(left.value > 0) & (tries.value < _MOST_TRIES)):
            duration = minimum(length.value, left.value)
            middle = Moment(step.ends.time - left.value + 0.5 * duration, step.begins.inputs)
            error = self._try_substep(middle, duration)
            is_lost = negate(is_finite(sum(self._state.values)))
            left.value = where(is_lost, 0, where(error <= 1, left.value - duration, left.value))
            change = 0.7 / sqrt(error + 1e-300)  # where nothing drifts, the error is a plain 0
            length.value = duration * minimum(maximum(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
            tries.value += 1
        self.mean = [where(left.value > 0, math.nan, value) for value in self._state.values]
        self.hazards = [_per(step.dt, count) for count in self._firings.values]

    @staticmethod
    def cost(structure: Structure) -> float:
        size, states = _dimension(structure), structure.states
        dense = 6 * size**3 + size * states**2 + states**3 / 2
        return 150 + 6 * structure.reactions + dense

    @staticmethod
    def slowdowns(turnovers: np.ndarray) -> np.ndarray:
        """Each doubling of the stiffness adds a squaring, and substeps grow likelier too."""
        return np.maximum(np.log2(2 + turnovers) / 2, 1)

    def slopes(self) -> Matrix:
        algebra = self._algebra
        moved = algebra.apply(self._basis, self._slopes.value)
        return algebra.combine(algebra.identity(moved.rows), moved)

    def covariance(self) -> Matrix:
        return self._algebra.carried(self._basis, self._covariance.value)

    def noise_factor(self) -> Matrix:
        algebra = self._frame.algebra
        return algebra.apply(self._basis, algebra.cholesky(self._covariance.value).lower)

    def _try_substep(self, middle: Moment, duration: Number) -> Number:
        """The error of a substep, in tolerances. Lanes in which that is at most 1 take it."""
        frame, algebra, x = self._frame, self._algebra, self._state.values
        about = _past_floors(frame, x, middle, duration)
        slopes, on_states = self._drift_slopes(about, middle)
        offset = algebra.apply(on_states, algebra.vector(difference(x, about)))
        drift = algebra.combine(self._drift(about, middle), offset)
        response, average = LinearFlow(frame.program, algebra, slopes, duration).with_average(drift)
        y = algebra.product(response, drift)

        ended = total(x, self._in_states(y))
        expected = algebra.combine(drift, algebra.apply(slopes, y))
        missed = algebra.combine(self._drift(ended, middle), expected, -1)
        shift = self._in_states(algebra.product(response, missed))
        errors = [
            abs(off) / (_ABSOLUTE_ERROR + _RELATIVE_ERROR * abs(end))
            for off, end in zip(shift, ended, strict=True)
        ]
        # The slopes say nothing of what happens once a species has run out.
        for i, rate in enumerate(self._in_states(missed)):
            if frame.system.reacts[i]:
                overdrawn = minimum(minimum(x[i], 0) - ended[i], abs(rate) * duration)
                errors.append(overdrawn * (1 / _ABSOLUTE_ERROR))
        error = where(is_finite(sum(errors)), reduce(maximum, errors, 0), math.inf)
        is_taken = (error <= 1) & (duration > 0)
        with frame.program.when(any_lane(is_taken)):
            # What the drift missed grew as the square of the time, so a third of it applies.
            ended = total(ended, [off * (1 / 3) for off in shift])
            self._state.values = choose(is_taken, ended, x)
            self._spread(total(x, self._in_states(average)), middle, duration, is_taken)
        return error

    def _spread(self, typical: Vector, middle: Moment, duration: Number, mask: Number) -> None:
        """Carry the slopes and the covariance through a substep.

        Its average state gives second order, and the right firings even if all come at the start.
        """
        frame, algebra, typical = self._frame, self._algebra, self._frame.at_least(typical, 0)
        firings = [where(mask, h * duration, 0) for h in frame.rates(typical, middle).hazards]
        self._firings.values = total(self._firings.values, firings)

        slopes, on_states = self._drift_slopes(typical, middle)
        noisy = frame.at_least(typical, self._least_count) if self._least_count else typical
        whole = frame.rates(noisy, middle).covariance(1)
        diffusion = algebra.matrix([[whole[i][k] for k in self._free] for i in self._free])
        flow = LinearFlow(frame.program, algebra, slopes, duration)
        response, added = flow.with_covariance(diffusion)

        before = self._covariance.value
        after = algebra.combine(algebra.carried(flow.growth(response), before), added)
        self._covariance.value = algebra.choose(mask, after, before)
        before = self._slopes.value
        pull = algebra.combine(algebra.matrix(on_states), algebra.apply(slopes, before))
        after = algebra.combine(before, algebra.product(response, pull))
        self._slopes.value = algebra.choose(mask, after, before)

    def _drift_slopes(self, x: Vector, moment: Moment) -> tuple[list[Vector], list[Vector]]:
        """Of y's drift: in y, and in the states. One that does not exist, as of sqrt(0), is 0."""
        rows = self._frame.drift_slopes(x, moment)
        on_states = [[where(is_finite(slope), slope, 0) for slope in rows[i]] for i in self._free]
        ways = list(zip(*self._basis, strict=True))
        return [[dot(row, way) for way in ways] for row in on_states], on_states

    def _drift(self, x: Vector, moment: Moment) -> Matrix:
        drift = self._frame.rates(x, moment).drift
        return self._algebra.vector([drift[i] for i in self._free])

    def _in_states(self, y: Matrix) -> Vector:
        entries = y.column()
        return [dot(row, entries) for row in self._basis]


class LocallyLinearised(Dynamics):
    """A Gaussian step of second order, which is stable however stiff the network is."""

    name = "lna"
    order = 2
    linearised = LocalStep
    stops_at_switches = True

    def innovations(self, structure: Structure) -> int:
        return _dimension(structure)

    def step(self, block: Block, step: Step) -> None:
        move = LocalStep(block.frame, block.state.values, step)
        rates = _average_rates(block.frame, block.state.values, move, step)
        block.diffuse(step, rates, move.mean, move.noise_factor(), block.innovations(step))

    def costs(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> np.ndarray:
        each = LocalStep.cost(structure) + lookahead + factoring_cost(structure)
        return np.full(len(jumps), each)


def _past_floors(frame: Frame, x: Vector, moment: Moment, duration: Number) -> Vector:
    """Where to linearise: at x, but with any count that is about to start a reaction raised to it.

    Below that count the reaction has no slope, however fast it will be.
    """
    system, about = frame.system, list(x)
    reached = frame.rates(x, moment).euler_mean(x, duration)
    needed = {(name, order) for r in system.network.reactions for name, order in r.reactants}
    for name, order in sorted(needed):
        i, floor = system.position[symbol(name)], max(order - 1, 0)
        about[i] = where((x[i] < floor) & (reached[i] > floor), floor, about[i])
    return about


def _average_rates(frame: Frame, x: Vector, move: LocalStep, step: Step) -> Rates:
    """What the bridge extrapolates. The rates of an instant would carry a fast mode far astray."""
    drift, noises, covariance, dt = [0] * len(x), [0] * len(x), move.covariance(), step.dt
    for i in map(frame.system.position.__getitem__, frame.system.moving):
        drift[i], noises[i] = _per(dt, move.mean[i] - x[i]), sqrt(_per(dt, abs(covariance[i, i])))
    return Rates(frame.system, move.hazards, drift, noises, frame.excess(move.hazards, step.begins))


def _per(dt: Number, change: Number) -> Number:
    return where(dt > 0, change / dt, 0)


def _dimension(structure: Structure) -> int:
    """Within a step, noise reaches even the variables that have none of their own."""
    return structure.rank + structure.drifting_variables
