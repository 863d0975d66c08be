"""The gradient of the Kalman likelihood, in reverse mode: one cost for any number of parameters.

The filter runs forwards and keeps every mean and covariance. Then each of its stages is undone in
turn. The adjoints of the matrix algebra are written out here, and those of the model's own
expressions come from `tracing/adjoint.py`. A bar, as in x_bar, marks the likelihood's slope in x.

Nearly all of the work is on the covariances, yet the parameters act mostly through the mean. So a
second kernel holds the covariances at those that the first left on the tape, for other parameters.
"""

from collections.abc import Iterator

from skm_infer.codegen.compiled import Slot, Structure
from skm_infer.codegen.frame import Frame, Node, Step, Vector, difference, total
from skm_infer.dynamics import events
from skm_infer.dynamics.linear_step import EulerStep, LinearStep
from skm_infer.likelihoods.traced import kalman
from skm_infer.likelihoods.traced.guide import SMALLEST_REFERENCE
from skm_infer.tracing.adjoint import pull_back
from skm_infer.tracing.looped import MatrixCell
from skm_infer.tracing.matrices import Algebra, Matrix, Rows
from skm_infer.tracing.program import Cells, Memory
from skm_infer.tracing.values import INTEGER, Number, Value, negate, where

_MOST_UNROLLED = 4000  # terms in an update; the compiler drops those that only move a covariance

_Seeds = list[tuple[Number, Number]]


def is_differentiable(structure: Structure, linearised: type[LinearStep]) -> bool:
    """Loops that run for as long as the state demands cannot be followed backwards."""
    return issubclass(linearised, EulerStep) and not structure.triggers


def tape_size(structure: Structure, points: int, nodes: int, rows: int) -> int:
    """The numbers that `Slot.GUIDE` must have room for."""
    stages = points + 2 * nodes + kalman.MOST_ITERATIONS * rows
    return stages * structure.states * (1 + structure.states)


def kalman_gradient(frame: Frame, linearised: type[LinearStep], is_held: bool) -> None:
    """WEIGHTS gets the log-likelihood at one point, and its slopes unless WIDTH is 0."""
    program, frame.has_floors = frame.program, linearised.has_floors
    if is_held and frame.structure.columns * frame.structure.states**2 <= _MOST_UNROLLED:
        frame.algebra = Algebra()
    tape = (_HeldTape if is_held else _Tape)(frame)
    tape.follow(linearised)
    adjoint = (_HeldAdjoint if is_held else _Adjoint)(frame, tape)
    for index in program.loop(where(frame.count(Slot.WIDTH) > 0, frame.argument, 0) - 1, -1, -1):
        node = Node(frame, index)
        adjoint.arrive(node)
        with program.when(negate(node.flag("is_start"))):
            for step in frame.steps(node, backwards=True):
                adjoint.step(step, linearised)
        with program.when(node.flag("is_start")):
            adjoint.start(node)
    frame.store_row(Slot.WEIGHTS, 0, [tape.log_likelihood.value, *adjoint.parameters.values])


class _Tape(kalman.Belief):
    """A belief that writes each new mean and covariance after the last."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame, varying=False)
        self.position = frame.program.cell(0, INTEGER, varying=False)

    def mean_at(self, position: Number) -> Vector:
        record = self._record(position)
        return [record[i] for i in range(self._frame.structure.states)]

    def _record(self, position: Number) -> Memory:
        size = self._frame.structure.states
        return self._frame.array(Slot.GUIDE).at(position * (size + size * size))

    def _memory(self) -> Memory:
        return self._record(self.position.value).at(self._frame.structure.states)

    def _set(self, mean: Vector, covariance: Matrix) -> None:
        self.position.value += 1
        super()._set(mean, covariance)
        self._write_mean()

    def _write_mean(self) -> None:
        record = self._record(self.position.value)
        for i, value in enumerate(self._mean.values):
            record[i] = value


class _HeldTape(_Tape):
    """Writes only the means, and reads the covariances that are there."""

    def predict(self, step: Step, linearised: type[LinearStep]) -> None:
        self._set(linearised(self._frame, self._mean.values, step).mean)

    def _set(self, mean: Vector, covariance: Matrix | None = None) -> None:
        self.position.value += 1
        self._mean.values = self._frame.at_least(mean, SMALLEST_REFERENCE)
        self._write_mean()


class _Adjoint:
    """The slopes in the tape's current mean and covariance, and so far in the parameters."""

    def __init__(self, frame: Frame, tape: _Tape) -> None:
        self._frame, self._algebra, self._tape = frame, frame.algebra, tape
        program, size = frame.program, frame.structure.states
        self._mean = Cells(program, [0] * size, varying=False)
        nothing = frame.algebra.zeros(size, size, False)
        self._covariance = MatrixCell(program, frame.algebra, nothing, symmetric=True)
        self.parameters = Cells(program, [0] * len(frame.parameters), varying=False)

    def undo(self) -> tuple[Vector, Matrix]:
        """Go back a stage, past the floor under its result. Returns the belief before it."""
        tape, system = self._tape, self._frame.system
        ends = zip(self._mean.values, tape.mean_at(tape.position.value), strict=True)
        self._mean.values = [
            where(x > SMALLEST_REFERENCE, bar, 0) if is_species and self._frame.has_floors else bar
            for (bar, x), is_species in zip(ends, system.is_species, strict=True)
        ]
        tape.position.value -= 1
        return tape.mean_at(tape.position.value), tape.covariance()

    def step(self, step: Step, linearised: type[LinearStep]) -> None:
        x, covariance = self.undo()
        move = linearised(self._frame, x, step)
        self.carry(x, covariance, move.mean, move.slopes(), move.covariance())

    def carry(
        self,
        x: Vector,
        covariance: Matrix,
        mean: Vector,
        slopes: Rows | Matrix,
        noise: Matrix | None = None,
    ) -> None:
        """For a stage from x and P to `mean` and F P F' + Q, where F is `slopes` and Q `noise`."""
        assert not isinstance(slopes, Matrix)
        algebra, after = self._algebra, self._covariance_bar()
        turned = list(zip(*slopes, strict=True))
        half = algebra.transpose(algebra.apply(turned, after))
        seeds = [*zip(mean, self._mean.values, strict=True)]
        seeds += _paired(slopes, algebra.product(half, covariance), 2)
        seeds += _paired(noise.given if noise else None, after)
        self._mean.values = self._pulled_back(seeds, x)
        self._covariance.value = algebra.apply(turned, half)

    def start(self, node: Node) -> None:
        algebra, after = self._algebra, self._covariance_bar()
        self.undo()
        mean, noise = kalman.initial_belief(self._frame, node)
        seeds = [*zip(mean, self._mean.values, strict=True)]
        self._pulled_back([*seeds, *_paired(noise.given, algebra.product(after, noise), 2)], [])
        self._mean.values = [0] * len(mean)
        self._covariance.value = algebra.zeros(len(mean), len(mean), False)

    def arrive(self, node: Node) -> None:
        frame = self._frame
        if frame.system.counters:
            x, covariance = self.undo()
            self.carry(x, covariance, *kalman.closed_windows(frame, node, x))
        for index in frame.program.loop(node["end_row"] - 1, node["first_row"] - 1, -1):
            self._update(node, frame.row(Slot.VALUES, index, frame.structure.columns))
        if frame.system.events:
            x, covariance = self.undo()
            due = events.Due.at(frame, node, x)
            self.carry(x, covariance, due.state(), due.slopes(), kalman.event_noise(frame, due))

    def _update(self, node: Node, row: Vector) -> None:
        """Each round gives x + C' u, where C = H P, S = I + C H', and u solves S u = r.

        The last also gives P - C' G, where S G = C, and adds -(r' u + log det S) / 2 and the log of
        the scale to the likelihood, once for each copy of the experiment.
        """
        frame, algebra, tape = self._frame, self._algebra, self._tape
        rounds, size, half = kalman.iterations(frame), frame.structure.states, 0.5 * node["copies"]
        first, x_bar = tape.position.value - rounds, Cells(frame.program, [0] * size, False)
        for later in frame.program.loop(0, rounds):
            learnt, (about, covariance), x = tape.covariance(), self.undo(), tape.mean_at(first)
            data = kalman.observed(frame, node, row, x, about)
            slopes, shared, factor = kalman.spread_of(algebra, data, covariance)
            root = algebra.solve(factor, algebra.identity(slopes.rows))
            inverse, last = algebra.inner(root, root, symmetric=True), where(later > 0, 0, 1)
            u, weight = (
                algebra.product(inverse, algebra.vector(data.residuals)),
                last * node["copies"],
            )
            mean = total(x, algebra.inner(shared, u).column())
            after = self._with_overdrafts(kalman.overdrafts(frame, mean, learnt), weight)
            gain, mean_bar = algebra.product(inverse, shared), algebra.vector(self._mean.values)
            v = algebra.product(gain, mean_bar)

            pulled = algebra.product(gain, after)
            own = algebra.combine(self._outer(u, u), inverse, -1)
            own = algebra.combine(algebra.product(pulled, algebra.transpose(gain)), own, half)
            spread_bar = algebra.combine(self._symmetric(self._outer(v, u), -0.5), own, last)
            shared_bar = algebra.combine(self._outer(u, mean_bar), pulled, -2 * last)
            shared_bar = algebra.combine(shared_bar, algebra.product(spread_bar, slopes))
            slopes_bar = algebra.combine(
                algebra.product(shared_bar, covariance), algebra.product(spread_bar, shared)
            )
            gained = self._symmetric(algebra.inner(slopes, shared_bar), 0.5)
            self._covariance.value = algebra.combine(after, gained)

            residuals_bar = difference(v.column(), [weight * entry for entry in u.column()])
            seeds = [
                *zip(data.residuals, residuals_bar, strict=True),
                (data.scale, weight / data.scale),
            ]
            bars = self._pulled_back([*seeds, *_paired(data.slopes, slopes_bar)], [*x, *about])
            x_bar.values = total(x_bar.values, total(self._mean.values, bars[:size]))
            self._mean.values = bars[size:]
        self._mean.values = total(self._mean.values, x_bar.values)

    def _with_overdrafts(self, overdrafts: Vector, weight: Number) -> Matrix:
        """Add their misfit's slopes to those in the mean, and return those in the covariance."""
        self._mean.values = difference(self._mean.values, [weight * x for x in overdrafts])
        states = range(len(overdrafts))
        squares = [[x * x if i == k else 0 for k in states] for i, x in enumerate(overdrafts)]
        algebra = self._algebra
        return algebra.combine(self._covariance_bar(), algebra.matrix(squares), 0.5 * weight)

    def _covariance_bar(self) -> Matrix:
        return self._covariance.value

    def _pulled_back(self, seeds: _Seeds, x: Vector) -> Vector:
        """The slopes in x. Those in the parameters are added up."""
        bars = pull_back(seeds, [*x, *self._frame.parameters])
        self.parameters.values = total(self.parameters.values, bars[len(x) :])
        return bars[: len(x)]

    def _outer(self, a: Matrix, b: Matrix) -> Matrix:
        return self._algebra.product(a, self._algebra.transpose(b))

    def _symmetric(self, a: Matrix, weight: float) -> Matrix:
        """weight (A + A')."""
        return self._algebra.scaled(self._algebra.combine(a, self._algebra.transpose(a)), weight)


class _HeldAdjoint(_Adjoint):
    """Nothing moves a held covariance, so the slope in it counts for nothing."""

    def step(self, step: Step, linearised: type[LinearStep]) -> None:
        x = self.undo()[0]
        ends = linearised(self._frame, x, step).mean
        self._mean.values = self._pulled_back([*zip(ends, self._mean.values, strict=True)], x)

    def _covariance_bar(self) -> Matrix:
        size = self._frame.structure.states
        return self._algebra.zeros(size, size, False)


def _paired(rows: Rows | None, bar: Matrix, weight: float = 1) -> Iterator[tuple[Number, Number]]:
    """The entries that were computed, each with its adjoint."""
    for i, row in enumerate(rows or ()):
        yield from ((x, weight * bar[i, k]) for k, x in enumerate(row) if isinstance(x, Value))
