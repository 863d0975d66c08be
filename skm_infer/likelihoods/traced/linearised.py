"""Observations linearised about a state. They shape proposals, never weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Moment, Node, Vector, difference, total
from skm_infer.codegen.system import Measurement
from skm_infer.distributions.families import of_counts
from skm_infer.distributions.linearised import Linearised
from skm_infer.dynamics import events
from skm_infer.likelihoods.traced.densities import factor_present, moment_of_row
from skm_infer.likelihoods.traced.widths import of_observation
from skm_infer.tracing.matrices import Algebra
from skm_infer.tracing.program import Cells
from skm_infer.tracing.values import (
    Number,
    Value,
    dot,
    is_finite,
    is_varying,
    is_zero,
    maximum,
    negate,
    sqrt,
    where,
)

ExactVariance = Callable[[Measurement, Number], Number]  # what stands in for no error at all
_Row = tuple[Vector, Number]  # with its share of `LinearObservation.scale`

_SMALLEST_COUNT = 0.1  # at which a curved mean, such as log(X), is linearised


@dataclass(frozen=True)
class LinearObservation:
    """residuals ~ N(slopes d, I) at a distance d from the point of linearisation.

    Each column has a row, which is zero if its value is missing. `scale` is the Jacobian of the
    whitening, or NaN if a value that is present could not be used.
    """

    slopes: list[Vector]
    residuals: Vector
    scale: Number


def nearly_exact(measurement: Measurement, value: Number) -> Number:
    """Small beside any step's noise, yet large enough to keep the guide well conditioned."""
    return 1e-6 * (1 + abs(value))


def on_arrival(
    frame: Frame, node: Node, x: Vector, exact_variance: ExactVariance
) -> LinearObservation:
    """For all of a node's rows, in terms of the state before its timed events."""
    due = events.Due.at(frame, node, x)
    found = after_events(frame, node, due.state(), exact_variance)
    slopes, residuals = events.slopes_before(frame, node, x, found.slopes), found.residuals
    if shocks := due.shocks():  # random assignments blur the data, which are whitened anew
        algebra = Algebra()
        blur = [[dot(row, way) * sqrt(size) for row in found.slopes] for way, size in shocks]
        spread = algebra.inner(algebra.matrix(blur), algebra.matrix(blur), symmetric=True)
        rows = [[*row, residual] for row, residual in zip(slopes, residuals, strict=True)]
        whitened = algebra.solve(algebra.cholesky(spread, plus_identity=True), algebra.matrix(rows))
        slopes = [[whitened[i, k] for k in range(len(x))] for i in range(len(rows))]
        residuals = whitened.column(len(x))
    return LinearObservation(slopes, residuals, found.scale)


def after_events(
    frame: Frame, node: Node, x: Vector, exact_variance: ExactVariance
) -> LinearObservation:
    """For all of a node's rows."""
    if frame.system.network.row_inputs:
        return _row_by_row(frame, node, x, exact_variance)
    moment = events.moment_of(node)
    return linearise(frame, x, moment, node["means"], node["replicates"], exact_variance, True)


def _row_by_row(
    frame: Frame, node: Node, x: Vector, exact_variance: ExactVariance
) -> LinearObservation:
    """Replicates with error bars of their own, each weighted by its precision.

    A Givens rotation folds each into its column's row, which loses nothing about the state if
    their slopes are parallel.
    """
    program, varying = frame.program, is_varying(*x, *frame.parameters)
    columns = frame.structure.columns - len(frame.system.network.row_inputs)
    folded = [Cells(program, [0] * (len(x) + 1), varying) for _ in range(columns)]
    scale = program.cell(1, varying=varying)
    for index in program.loop(node["first_row"], node["end_row"]):
        cells = frame.row(Slot.VALUES, index, frame.structure.columns)
        present = [where(is_finite(cell), 1, 0) for cell in cells]
        found = linearise(frame, x, events.moment_of(node), cells, present, exact_variance, True)
        for kept, slopes, residual in zip(folded, found.slopes, found.residuals, strict=True):
            kept.values = _rotated(kept.values, [*slopes, residual])
        scale.value *= found.scale
    rows = [kept.values for kept in folded]
    return LinearObservation([row[:-1] for row in rows], [row[-1] for row in rows], scale.value)


def _rotated(first: Vector, second: Vector) -> Vector:
    """The combination of two whitened rows that has the steepest slopes, if they are parallel."""
    a, b = first[:-1], second[:-1]
    squares = dot(a, a), dot(b, b)
    inverse = where(sum(squares) > 0, 1 / sum(squares), 0)
    cosine, sine = (sqrt(square * inverse) for square in squares)
    sine = where(dot(a, b) < 0, -sine, sine)
    return [cosine * p + sine * q for p, q in zip(first, second, strict=True)]


def linearise(
    frame: Frame,
    x: Vector,
    moment: Moment,
    values: Vector,
    replicates: Vector,
    exact_variance: ExactVariance,
    follows_spread: bool = False,
) -> LinearObservation:
    """For values that are each the mean of some replicates, linearised at x.

    If `follows_spread`, the slope allows for a scale that moves with the mean, and `scale` is void.
    """
    moment, slopes, residuals, scale = moment_of_row(frame, moment, values), [], [], 1
    for measurement in (*frame.system.measurements, *frame.system.censored):
        seen = [values[column] for column in measurement.columns]
        counts = [replicates[column] for column in measurement.columns]
        local = _Local(frame, measurement, x, moment, follows_spread)
        if measurement.family == "mvnormal":
            found = local.joint(seen, counts)
        else:
            found = [local.single(seen[0], counts[0], exact_variance)]
        for row, own_scale in found:
            usable = is_finite(sum(row))
            *slope, residual = [where(usable, entry, 0) for entry in row]
            slopes.append(slope)
            residuals.append(residual)
            scale = where(negate(usable), math.nan, scale * own_scale)
    return LinearObservation(slopes, residuals, scale)


class _Local:
    """One measurement near a state. Its results are whitened rows: slopes, then the residual."""

    def __init__(
        self,
        frame: Frame,
        measurement: Measurement,
        x: Vector,
        moment: Moment,
        follows_spread: bool,
    ) -> None:
        self._measurement, system = measurement, frame.system
        counts = [*system.species, *system.counters] if frame.has_floors else []
        is_count = [s in counts for s in system.states]
        pairs = list(zip(x, is_count, strict=True))
        self._counts = [maximum(value, _SMALLEST_COUNT) if flag else 0 for value, flag in pairs]
        raised = [maximum(value, _SMALLEST_COUNT) if flag else value for value, flag in pairs]
        self._arguments = frame.evaluate(measurement.arguments, raised, moment)

        spread = system.informative_spread(measurement)
        self._is_of_spread = spread is not None
        followed = measurement.means if spread is None else [spread]
        about = x if spread is None and all(map(system.is_affine, followed)) else raised
        self._slopes = frame.jacobian(system.slopes(followed), about, moment)
        offset = [0] * len(x) if about is x else difference(x, about)
        self._shifts = [dot(row, offset) for row in self._slopes]
        self._centres = total(frame.evaluate(followed, about, moment), self._shifts)

        self._rise: Number = 0  # in the log of the noise's scale, for each unit of the centre
        noise = measurement.noise
        if follows_spread and spread is None and noise is not None and noise.spread is not None:
            (slopes,), widening = self._slopes, of_observation(frame, measurement, raised, moment)
            if not is_zero(along := dot(widening, slopes)):
                self._rise = 0.5 * along / dot(slopes, slopes)

    def single(self, y: Number, count: Number, exact_variance: ExactVariance) -> _Row:
        """For the mean of `count` replicates, which may be none."""
        measurement, (slopes,), (centre,) = self._measurement, self._slopes, self._centres
        relation, root = measurement.relation, sqrt(count)
        blur = dot((slope * slope for slope in slopes), self._counts)  # as if counts were Poisson
        if measurement.family == "exact" and relation == "=":
            unit = 1 if any(isinstance(s, Value) for s in slopes) else max(map(abs, slopes))
            unit = min(unit, 1) or 1
            variance = exact_variance(measurement, y * (1 / unit)) * unit**2
            found = Linearised.normal(y - centre, variance)
        elif measurement.family == "exact":  # the distance to the limit is the only scale in sight
            variance = (y - centre) * (y - centre) / 4 + nearly_exact(measurement, y)
            found = Linearised.normal(y - centre, variance).tail(">" in relation, blur)
        else:
            noise = of_counts(measurement.family, self._arguments)
            if self._is_of_spread:
                found, root = noise.linearised_in_spread(y, count), 1
                found = found._replace(residual=found.residual - found.weight * self._shifts[0])
            elif relation == "=":
                found = noise.linearised(y, centre)
                found = found if is_zero(self._rise) else found.with_moving_scale(self._rise)
            else:
                found = noise.linearised_tail(y, relation, centre, blur)
        row = [*(slope * (found.weight * root) for slope in slopes), found.residual * root]
        return [where(count > 0, entry, 0) for entry in row], where(count > 0, found.scale, 1)

    def joint(self, seen: Vector, counts: Vector) -> list[_Row]:
        """For the columns of a multivariate normal."""
        algebra, residuals = Algebra(), difference(seen, self._centres)
        factor = factor_present(self._arguments[len(seen) :], [count > 0 for count in counts])
        weighted = [
            [where(count > 0, entry * sqrt(count), 0) for entry in (*slopes, residual)]
            for slopes, residual, count in zip(self._slopes, residuals, counts, strict=True)
        ]
        whitened = algebra.solve(factor, algebra.matrix(weighted))
        return [
            ([whitened[i, k] for k in range(len(weighted[0]))], reciprocal)
            for i, reciprocal in enumerate(factor.reciprocals.column())
        ]
