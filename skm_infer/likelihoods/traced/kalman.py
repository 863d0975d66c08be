"""An extended Kalman filter on linearised steps: a cheap, smooth, approximate likelihood.

It finds a start and a first reference path, and `KalmanLikelihood` samples with it.
Each lane has parameters of its own, so that an optimiser can try many at once.
"""

import math
from dataclasses import replace

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Node, Step, Vector, difference, total
from skm_infer.codegen.system import Measurement
from skm_infer.dynamics import events
from skm_infer.dynamics.initial import Start
from skm_infer.dynamics.linear_step import LinearStep
from skm_infer.dynamics.triggers import Triggers
from skm_infer.likelihoods.traced.guide import SMALLEST_REFERENCE
from skm_infer.likelihoods.traced.linearised import LinearObservation, linearise, nearly_exact
from skm_infer.tracing.matrices import Algebra, Factor, Matrix, Rows
from skm_infer.tracing.program import Cells, Memory
from skm_infer.tracing.special import log
from skm_infer.tracing.values import (
    LANES,
    Number,
    any_lane,
    dot,
    is_finite,
    lane,
    maximum,
    minimum,
    negate,
    where,
)

MOST_ITERATIONS = 4  # of Gauss-Newton, which brings log(X) to a value ten times the expected one


def kalman_filter(frame: Frame, linearised: type[LinearStep], kind: "type[Belief]") -> None:
    """A log-likelihood a lane. The last block's first lane also fills REFERENCE and HAZARDS."""
    program, size = frame.program, len(frame.parameters)
    frame.has_floors = linearised.has_floors
    for first in program.loop(0, frame.count(Slot.WIDTH), LANES):
        given = frame.array(Slot.PARAMETERS).at(first * size, varying=True)
        frame.parameters = [given[i * LANES] for i in range(size)]
        belief = kind(frame, varying=True)
        belief.follow(linearised)
        frame.array(Slot.WEIGHTS, varying=True)[first] = belief.log_likelihood.value


class Belief:
    """The mean and covariance of the state. `gradient.py` undoes each `_set` of it in turn."""

    _least_count = SMALLEST_REFERENCE

    def __init__(self, frame: Frame, varying: bool) -> None:
        self._frame, self._algebra, size = frame, frame.algebra, frame.structure.states
        self._mean = Cells(frame.program, [0] * size, varying)
        self._triggers = Triggers(frame, self._mean)
        self._stored = frame.allocate(size * size, varying)
        self.log_likelihood = frame.program.cell(0, varying=varying)

    def follow(self, linearised: type[LinearStep]) -> None:
        """Filter through as many nodes as the kernel's argument says."""
        frame, program = self._frame, self._frame.program
        for index in program.loop(0, frame.argument):
            node = Node(frame, index)
            with program.when(node.flag("is_start")):
                self.start(node)
            with program.when(negate(node.flag("is_start"))):
                self.record(node["first_point"])
                for step in frame.steps(node):
                    self.predict(step, linearised)
            self.arrive(node)

    def start(self, node: Node) -> None:
        frame, algebra = self._frame, self._algebra
        mean, noise = initial_belief(frame, node)
        spread = algebra.transpose(noise)
        self._set(mean, algebra.inner(spread, spread, symmetric=True))
        self._triggers.resume(events.moment_of(node))
        frame.store_row(Slot.REFERENCE, node["first_point"], [0] * len(mean))
        self.record(node["last_point"])

    def predict(self, step: Step, linearised: type[LinearStep]) -> None:
        frame, algebra = self._frame, self._algebra
        for part in self._triggers.parts(step):
            move = linearised(frame, self._mean.values, part)
            self._set(move.mean, algebra.combine(self._carried(move.slopes()), move.covariance()))
            frame.store_row(Slot.HAZARDS, step.point, [lane(h, 0) for h in move.hazards])
            if frame.system.anticipated:
                due = events.Due.after(frame, part, self._mean.values)
                with frame.program.when(any_lane(due.is_any) & negate(part.is_last)):
                    self._set(self._mean.values, self._after(due))
        self.record(step.point)

    def arrive(self, node: Node) -> None:
        frame, x = self._frame, self._mean.values
        if frame.system.events:
            due = events.Due.at(frame, node, x)
            self._triggers.fire(events.moment_of(node), node)
            mean = self._mean.values if frame.system.triggered else due.state()
            self._set(mean, self._after(due))
        for index in frame.program.loop(node["first_row"], node["end_row"]):
            self._update(node, self._row(index))
        if frame.system.counters:
            mean, slopes = closed_windows(frame, node, self._mean.values)
            self._set(mean, self._carried(slopes))

    def record(self, point: Number) -> None:
        mean = self._frame.at_least(self._mean.values, SMALLEST_REFERENCE)
        self._frame.store_row(Slot.REFERENCE, point, [lane(x, 0) for x in mean])

    def _row(self, index: Number) -> Vector:
        return self._frame.row(Slot.VALUES, index, self._frame.structure.columns)

    def _update(self, node: Node, row: Vector) -> None:
        """Curved means are linearised again at each improved estimate: the iterated filter."""
        frame, algebra, x = self._frame, self._algebra, self._mean.values
        for later in frame.program.loop(iterations(frame) - 1, -1, -1):
            data, covariance = observed(frame, node, row, x, self._mean.values), self.covariance()
            _, shared, factor = spread_of(algebra, data, covariance)
            gain = algebra.solve(factor, shared)
            surprise = algebra.solve(factor, algebra.vector(data.residuals))
            mean = total(x, algebra.inner(gain, surprise).column())
            with frame.program.when(later > 0):
                self._set(mean, covariance)
            with frame.program.when(later <= 0):
                learnt = algebra.inner(gain, gain, symmetric=True)
                self._set(mean, algebra.combine(covariance, learnt, -1))
                scale = data.scale * math.prod(factor.reciprocals.column())
                misfit = dot(surprise.column(), surprise.column())
                misfit += self._impossibility(mean)
                self.log_likelihood.value += node["copies"] * (log(scale) - 0.5 * misfit)

    def _impossibility(self, mean: Vector) -> Number:
        """The squared distance, in sds, from an updated mean to the counts that can be."""
        return dot(mean, overdrafts(self._frame, mean, self.covariance()))

    def covariance(self) -> Matrix:
        return self._algebra.load_symmetric(self._memory(), self._frame.system.is_active)

    def _memory(self) -> Memory:
        return self._stored

    def _carried(self, slopes: Rows | Matrix) -> Matrix:
        return self._algebra.carried(slopes, self.covariance())

    def _after(self, due: events.Due) -> Matrix:
        covariance, noise = self._carried(due.slopes()), event_noise(self._frame, due)
        return covariance if noise is None else self._algebra.combine(covariance, noise)

    def _set(self, mean: Vector, covariance: Matrix) -> None:
        self._mean.values = self._frame.at_least(mean, self._least_count)
        active = self._frame.system.is_active
        self._algebra.store_symmetric(self._memory(), active, covariance)


class BareBelief(Belief):
    """For populations, whose many data would pay for the rate that makes much of a tiny count."""

    _least_count = 1e-30


class SampledBelief(BareBelief):
    """For `KalmanLikelihood`. Each lane has data of its own too."""

    def _row(self, index: Number) -> Vector:
        columns = self._frame.structure.columns
        row = self._frame.array(Slot.VALUES).at(index * (columns * LANES), varying=True)
        return [row[i * LANES] for i in range(columns)]


class StrictBelief(BareBelief):
    """A count may not be pinned between 0 and 1 either. That is too rough to climb or to sample."""

    def _impossibility(self, mean: Vector) -> Number:
        """Whole numbers with such a mean lie at least one sd from it, so that much is free."""
        covariance, misfit = self.covariance(), super()._impossibility(mean)
        for i, x in enumerate(mean):
            if self._frame.system.reacts[i]:
                gap = maximum(minimum(x, 1 - x), 0)
                misfit += maximum(gap * gap / (abs(covariance[i, i]) + SMALLEST_REFERENCE) - 1, 0)
        return misfit


def overdrafts(frame: Frame, mean: Vector, covariance: Matrix) -> Vector:
    """Each count's updated mean over its variance where that is negative, and otherwise 0.

    A negative count would explain any low reading for nothing. So the mean is raised to 0, and the
    squared distance, in sds, is added to the misfit.
    """
    is_count = [frame.has_floors and is_species for is_species in frame.system.is_species]
    return [
        minimum(x, 0) / (abs(covariance[i, i]) + SMALLEST_REFERENCE) if is_count[i] else 0
        for i, x in enumerate(mean)
    ]


def initial_belief(frame: Frame, node: Node) -> tuple[Vector, Matrix]:
    """The mean, and a factor of the covariance."""
    zeros = [node["time"] - node["time"]] * frame.structure.states
    return Start(frame, node).linearised(zeros, is_local=False)


def closed_windows(frame: Frame, node: Node, x: Vector) -> tuple[Vector, Rows]:
    """The state as a node leaves it, and the Jacobian."""
    return events.close_windows(frame, node, x), events.closing_slopes(frame, node)


def event_noise(frame: Frame, due: events.Due) -> Matrix | None:
    """The covariance that random assignments add, if there are any. The ODE makes none."""
    if not frame.has_floors or not (shocks := due.shocks()):
        return None
    states = range(frame.structure.states)
    return frame.algebra.matrix(
        [[sum(way[i] * way[k] * size for way, size in shocks) for k in states] for i in states]
    )


def iterations(frame: Frame) -> int:
    """Of each update."""
    system = frame.system
    is_curved = not all(system.is_affine(m) for found in system.measurements for m in found.means)
    return MOST_ITERATIONS if is_curved else 1


def observed(frame: Frame, node: Node, row: Vector, x: Vector, about: Vector) -> LinearObservation:
    """A row of data, linearised about one state, with its residuals at another, x."""

    def exact_variance(measurement: Measurement, value: Number) -> Number:
        """A count that is certain has probability 1, where a density would grow without end."""
        if measurement.means[0].free_symbols & set(frame.system.noises):
            return nearly_exact(measurement, value)
        return 1 / (2 * math.pi)

    present = [where(is_finite(value), 1, 0) for value in row]
    data = linearise(frame, about, events.moment_of(node), row, present, exact_variance)
    shifts = [dot(slopes, difference(about, x)) for slopes in data.slopes]
    return replace(data, residuals=total(data.residuals, shifts))


def spread_of(
    algebra: Algebra, data: LinearObservation, covariance: Matrix
) -> tuple[Matrix, Matrix, Factor]:
    """The slopes H, the product H P, and the factor of the residuals' covariance I + H P H'."""
    slopes = algebra.matrix(data.slopes)
    shared = algebra.product(slopes, covariance)
    spread = algebra.product(slopes, algebra.transpose(shared))
    return slopes, shared, algebra.cholesky(spread, plus_identity=True)
