"""The reaction rate equations: no intrinsic noise, and amounts that need not be counts.

Rates are taken as written, without floors. Each step is integrated under error control, and stops
at every switch of a rate or a condition, so the path does not depend on dt.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
import sympy

from skm_infer.codegen.compiled import CompiledModel, Structure
from skm_infer.codegen.frame import Frame, Moment, Step, Vector, total
from skm_infer.dynamics.base import Dynamics, Simulator
from skm_infer.dynamics.events import choose
from skm_infer.dynamics.linear_flow import LinearFlow, algebra_for
from skm_infer.dynamics.linear_step import LinearStep
from skm_infer.dynamics.particles import Block
from skm_infer.dynamics.rosenbrock import rosenbrock_step
from skm_infer.dynamics.triggers import has_switched
from skm_infer.errors import InputError
from skm_infer.network import algebra
from skm_infer.network.model import TIME, symbol
from skm_infer.network.switches import END_MARGIN, LEAST_SPACING, clocks, switches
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

# The relative error of a substep, and the tries in one step after which the state is NaN. The
# Kalman filter has the second pair, since a search for modes visits rates that are wildly high.
_ACCURATE, _ROUGH = (1e-7, 100_000), (1e-5, 3_000)

_NEGLIGIBLE = 1e-12  # of the largest amount: below this, an amount's error counts as absolute
_ROUNDING = 1e-15  # of the gross flow through a state, when opposite rates cancel
_LARGEST_CHANGE = 6  # of length, from one try at a substep to the next
_SHORTEST = 1e-30  # of the step; a substep this short has met a singularity
_TYPICAL_TRIES = 10  # in a step, for the model of costs


class _Equations:
    """A model's rate equations over one step, in which time is counted from its beginning."""

    def __init__(self, frame: Frame, step: Step) -> None:
        self.frame, self.step, system = frame, step, frame.system
        self.rates = [system.close(rate) for rate in algebra.rates(system.network)]
        own = {symbol(v.name): system.close(v.drift) for v in system.network.variables}
        self.drifts = [
            sympy.Add(own.get(x, 0), *(n * r for n, r in zip(row, self.rates, strict=True) if n))
            for x, row in zip(system.states, system.changes, strict=True)
        ]
        flows = {
            x: drift for x, drift in zip(system.states, self.drifts, strict=True) if drift != 0
        }
        flows[TIME] = sympy.S.One
        found = switches(
            [*self.rates, *own.values(), *system.conditions], set(flows), clocks(flows)
        )
        self.switches = [switch for switch in found if switch not in system.settled.foreseen]

    def moment(self, elapsed: Number) -> Moment:
        """Just inside the step, so that a switch at either end counts on the right side."""
        step = self.step
        margin = END_MARGIN * maximum(abs(step.begins.time), abs(step.ends.time))
        margin = minimum(margin, 0.5 * step.dt) if self.switches or self.frame.system.events else 0
        inside = minimum(maximum(elapsed, margin), step.dt - margin)
        return Moment(step.begins.time + inside, step.begins.inputs)

    def values(self, expressions: list, x: Vector, elapsed: Number) -> Vector:
        return self.frame.evaluate(expressions, x, self.moment(elapsed))

    def slopes(self, x: Vector, elapsed: Number) -> list[Vector]:
        """One that does not exist, as of sqrt(0), is 0."""
        rows = self.frame.jacobian(self.frame.system.slopes(self.drifts), x, self.moment(elapsed))
        return [[where(is_finite(slope), slope, 0) for slope in row] for row in rows]

    def attempt(
        self, x: Vector, elapsed: Number, length: Number, tolerance: float
    ) -> tuple[Vector, Number]:
        """The state after a substep, and its error in tolerances."""
        trend = self.values([drift.diff(TIME) for drift in self.drifts], x, elapsed)
        ended, errors = rosenbrock_step(
            self.frame.algebra,
            lambda state, since: self.values(self.drifts, state, elapsed + since),
            self.slopes(x, elapsed),
            [where(is_finite(rate), rate, 0) for rate in trend],
            x,
            length,
        )
        system, sizes = (
            self.frame.system,
            [maximum(abs(a), abs(b)) for a, b in zip(x, ended, strict=True)],
        )
        flows = [abs(rate) * length for rate in self.values(self.rates, x, elapsed)]
        is_amount = [any(row) for row in system.changes]  # variables have units of their own
        shares = []
        for error, size, row, kind in zip(errors, sizes, system.changes, is_amount, strict=True):
            peers = (other for other, k in zip(sizes, is_amount, strict=True) if k == kind)
            allowed = tolerance * (size + _NEGLIGIBLE * reduce(maximum, peers))
            allowed += _ROUNDING * dot(map(abs, row), flows)
            shares.append(where(abs(error) > 0, abs(error) / allowed, 0))
        return ended, where(is_finite(sum(ended)), reduce(maximum, shares, 0), math.inf)

    def follow(
        self, state: Cells, tolerance: float, most_tries: int
    ) -> Iterator[tuple[Vector, Number, Number]]:
        """A run-time loop that moves the state through the step, or makes it NaN.

        After each try it gives the old state, the time elapsed and the length taken, or 0.
        A switch is closed in on by bisection, and then crossed by a substep of next to no length.
        """
        program, dt = self.frame.program, self.step.dt
        varying, tries = is_varying(*state.values), program.cell(0, varying=False)
        elapsed, wanted, switched_by = (program.cell(x, varying=varying) for x in (0, dt, math.inf))
        resolution = LEAST_SPACING * (abs(self.step.ends.time) + dt)
        for _ in program.repeat(lambda: any_lane(elapsed.value < dt)):
            x, now = state.values, elapsed.value
            length, room = minimum(wanted.value, dt - now), switched_by.value - now
            if self.switches:
                length = minimum(length, where(room > resolution, 0.5 * room, resolution))
            ended, error = self.attempt(x, now, length, tolerance)
            then = where(length < dt - now, now + length, dt)
            levels = (self.values(self.switches, *at) for at in ((x, now), (ended, then)))
            crosses = has_switched(*levels)
            overshoots = crosses & (length > resolution)
            is_accurate = (error <= 1) | (crosses & (error < math.inf))
            is_taken = is_accurate & negate(overshoots) & (now < dt)

            is_past = is_taken & (crosses | (then >= switched_by.value))
            switched_by.value = where(overshoots, then, where(is_past, math.inf, switched_by.value))
            change = 0.9 / sqrt(sqrt(error))
            fitting = length * minimum(maximum(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
            wanted.value = where(
                overshoots,
                wanted.value,
                where(is_taken & (change > 1), maximum(fitting, wanted.value), fitting),
            )
            tries.value += 1
            is_stuck = (wanted.value < _SHORTEST * dt) | (then <= now) | (tries.value > most_tries)
            is_lost = (now < dt) & (is_stuck | negate(is_finite(sum(x))))
            state.values = choose(is_lost, [math.nan] * len(x), choose(is_taken, ended, x))
            elapsed.value = where(is_lost, dt, where(is_taken, then, now))
            yield x, elapsed.value, where(is_taken, length, 0)


class DeterministicStep(LinearStep):
    """It has no noise. Its slopes matter only if the initial state is uncertain."""

    has_floors = False

    def __init__(self, frame: Frame, x: Vector, step: Step, least_count: float = 0) -> None:
        self._frame, equations = frame, _Equations(frame, step)
        varying, dense = is_varying(*x, step.dt), algebra_for(frame, len(x))
        state = Cells(frame.program, x, varying)
        slopes = MatrixCell(frame.program, dense, dense.copy(dense.identity(len(x)), varying))
        for before, elapsed, length in equations.follow(state, *_ROUGH):
            if frame.system.uncertain:
                middle = [0.5 * value for value in total(before, state.values)]
                local = equations.slopes(middle, elapsed - 0.5 * length)
                slopes.value = dense.product(
                    LinearFlow(frame.program, dense, local, length).exponential(), slopes.value
                )
        self.mean, self._slopes = state.values, slopes.value
        self.hazards = equations.values(equations.rates, x, 0)

    @staticmethod
    def cost(structure: Structure) -> float:
        slopes = 2 * structure.states**3 if structure.uncertain_states else 0
        return 0.5 * _TYPICAL_TRIES * (_substep_cost(structure) + slopes)

    def slopes(self) -> Matrix:
        return self._slopes

    def covariance(self) -> Matrix:
        return self._frame.algebra.zeros(len(self.mean), len(self.mean), False)

    def noise_factor(self) -> Matrix:
        return self._frame.algebra.zeros(len(self.mean), 0, False)


class RateEquations(Dynamics):
    """dx / dt = S h(x), with the drift of each variable and none of its noise."""

    name = "ode"
    simulator = Simulator.SOLVER
    linearised = DeterministicStep
    is_stochastic = False
    stops_at_switches = True

    def innovations(self, structure: Structure) -> int:
        return 0

    def depends_on_step(self, structure: Structure) -> bool:
        return False

    def step(self, block: Block, step: Step) -> None:
        equations = _Equations(block.frame, step)
        for _, elapsed, _ in equations.follow(block.state, *_ACCURATE):
            if block.frame.system.triggered:
                block.triggers.fire(equations.moment(elapsed), jumped=True)

    def costs(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> np.ndarray:
        return np.full(len(jumps), _TYPICAL_TRIES * _substep_cost(structure))

    def refusal(self, model: CompiledModel) -> InputError | None:
        if not model.structure.is_exact.any():
            return None
        return InputError(
            "a column is observed without error, and the path of an ODE has no noise with which "
            "to meet its values",
            "Give the column some noise, as in 'observe y ~ normal(..., sd)', or leave out "
            "--dynamics ode.",
        )


def _substep_cost(structure: Structure) -> float:
    return 60 + 6 * structure.reactions + 3 * structure.states**2 + 0.1 * structure.states**3
