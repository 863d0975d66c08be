"""Observations linearised about a state. They shape proposals, never weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from skm_infer.codegen.frame import Frame, Moment, Node, Vector, difference
from skm_infer.codegen.system import Measurement
from skm_infer.dynamics import events
from skm_infer.likelihoods.traced.densities import factor_present
from skm_infer.tracing.matrices import Algebra
from skm_infer.tracing.special import log
from skm_infer.tracing.values import (
    Number,
    Value,
    dot,
    is_finite,
    maximum,
    negate,
    sqrt,
    where,
)

ExactVariance = Callable[[Measurement, Number], Number]  # what stands in for no error at all

_SMALLEST_COUNT = 0.1  # at which a curved mean, such as log(X), is linearised
_SMALLEST_MEAN = 0.3  # of a count family, so that a mean of 0 does not look like exact data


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
    after, moment = events.fire_timed(frame, node, x), events.moment_of(node)
    found = linearise(frame, after, moment, node["means"], node["replicates"], exact_variance)
    return LinearObservation(
        events.slopes_before(frame, node, x, found.slopes), found.residuals, found.scale
    )


def linearise(
    frame: Frame,
    x: Vector,
    moment: Moment,
    values: Vector,
    replicates: Vector,
    exact_variance: ExactVariance,
) -> LinearObservation:
    """For values that are each the mean of some replicates, linearised at x."""
    algebra, slopes, residuals, scale = Algebra(), [], [], 1
    for measurement in frame.system.measurements:
        seen = [values[column] for column in measurement.columns]
        counts = [replicates[column] for column in measurement.columns]
        present = [count > 0 for count in counts]
        rows, covariance = _linearise(frame, measurement, x, moment, seen, exact_variance)
        factor = factor_present(covariance, present)
        weighted = [
            [where(count > 0, entry * sqrt(count), 0) for entry in row]
            for row, count in zip(rows, counts, strict=True)
        ]
        whitened = algebra.solve(factor, algebra.matrix(weighted))
        for i, reciprocal in enumerate(factor.reciprocals.column()):
            row = [whitened[i, k] for k in range(len(x) + 1)]
            usable = is_finite(sum(row))
            *slope, residual = [where(usable, entry, 0) for entry in row]
            slopes.append(slope)
            residuals.append(residual)
            scale = where(negate(usable), math.nan, scale * reciprocal)
    return LinearObservation(slopes, residuals, scale)


def _linearise(
    frame: Frame,
    measurement: Measurement,
    x: Vector,
    moment: Moment,
    seen: Vector,
    exact_variance: ExactVariance,
) -> tuple[list[Vector], Vector]:
    """For each column its slopes and then its residual; and the columns' covariance."""
    system = frame.system
    raised = [
        maximum(value, _SMALLEST_COUNT) if s in system.species or s in system.counters else value
        for value, s in zip(x, system.states, strict=True)
    ]
    about = x if all(map(system.is_affine, measurement.means)) else raised
    slopes = frame.jacobian(system.slopes(measurement.means), about, moment)
    means = frame.evaluate(measurement.means, about, moment)
    targets = [log(seen[0])] if measurement.family == "lognormal" else seen
    residuals = difference(targets, means)
    if about is not x:
        offset = difference(x, about)
        residuals = difference(residuals, [dot(row, offset) for row in slopes])

    arguments = frame.evaluate(measurement.arguments, raised, moment)
    if measurement.family == "mvnormal":
        covariance = arguments[len(seen) :]
    elif measurement.family == "exact":
        unit = 1 if any(isinstance(s, Value) for s in slopes[0]) else max(map(abs, slopes[0]))
        unit = min(unit, 1) or 1
        covariance = [exact_variance(measurement, seen[0] * (1 / unit)) * unit**2]
    else:
        covariance = [_variance(measurement.family, arguments, means[0], residuals[0])]
    return [[*row, residual] for row, residual in zip(slopes, residuals, strict=True)], covariance


def _variance(family: str, arguments: Vector, mean: Number, residual: Number) -> Number:
    """Chosen so that the stand-in has the true density's slope at the point of linearisation."""
    if family in ("normal", "lognormal"):
        return arguments[1] * arguments[1]
    if family == "student_t":
        df, _, scale = arguments
        return (df * scale * scale + residual * residual) / (df + 1)
    if family == "binomial":
        return maximum(mean * (1 - arguments[1]), _SMALLEST_MEAN)
    mean = maximum(mean, _SMALLEST_MEAN)
    return mean if family == "poisson" else mean + mean * mean / arguments[1]
