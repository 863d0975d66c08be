"""How the guide's width changes with the state, which a Gaussian about one path cannot show.

A particle with more molecules than the reference path has more noise ahead of it, in its reactions
and often in its observations, so the later data hold it less tightly. The backward pass therefore
carries the `widening`: the gradient of the log of the guide's variance. Each source of noise enters
it by its share of that variance, which is exact for one state.
"""

from collections.abc import Iterator

from skm_infer.codegen.frame import Frame, Moment, Node, Step, Vector, total
from skm_infer.codegen.system import Measurement
from skm_infer.dynamics import events
from skm_infer.dynamics.gaussian import Quadratic
from skm_infer.tracing.matrices import Matrix, Rows
from skm_infer.tracing.values import Number, dot, is_finite, is_zero, maximum, where

_LEAST_VARIANCE = 0.3  # added to that of an observed count, whose mean may be 0
_MOST_COLUMNS, _MOST_DIMENSIONS = 2, 6


def is_one_width(frame: Frame) -> bool:
    """Not where data hold many directions, as in age groups: no one width suits them all."""
    columns, rank = len(frame.system.network.columns), frame.structure.rank
    return frame.widens and (columns <= _MOST_COLUMNS or rank <= _MOST_DIMENSIONS)


def before_step(
    frame: Frame, x: Vector, step: Step, slopes: Rows | Matrix, psi: Quadratic, later: Vector
) -> Vector:
    """The widening at x, where a step with these slopes begins and the guide is psi."""
    share, added = 0, [0] * len(x)
    for way, variance, rise in _sources(frame, x, step.begins):
        weight = maximum(psi.curvature(way), 0) * step.dt
        share, added = share + weight * variance, total(added, [weight * r for r in rise])
    scale, pairs = 1 / maximum(share, 1), zip(pulled_back(frame, slopes, later), added, strict=True)
    return [(1 - share * scale) * old + scale * new for old, new in pairs]


def on_arrival(
    frame: Frame, node: Node, x: Vector, seen: list[Vector], psi: Quadratic, later: Vector
) -> Vector:
    """After a node's events, where its data have the whitened slopes `seen` and the guide is psi.

    A column's share is that of its precision, in the directions in which noise moves the state.
    """
    system, moment = frame.system, events.moment_of(node)
    sources = list(_sources(frame, x, moment))
    whole, found = sum(size * psi.curvature(way) for way, size, _ in sources), later
    for measurement in (*system.measurements, *system.censored):
        own = of_observation(frame, measurement, x, moment)
        for row in (seen[column] for column in measurement.columns):
            precision = sum(size * dot(way, row) * dot(way, row) for way, size, _ in sources)
            share = 0 if is_zero(whole) else where(whole > 0, precision / whole, 0)
            found = [w + share * (new - old) for w, new, old in zip(found, own, later, strict=True)]
    return found


def pulled_back(frame: Frame, slopes: Rows | Matrix, widening: Vector) -> Vector:
    """As a gradient in e, where the state moves by slopes e."""
    algebra = frame.algebra
    if isinstance(slopes, Matrix):
        return algebra.inner(slopes, algebra.vector(widening)).column()
    return [dot(column, widening) for column in zip(*slopes, strict=True)]


def _sources(frame: Frame, x: Vector, moment: Moment) -> Iterator[tuple[Vector, Number, Vector]]:
    """Each noise's direction, its variance in a unit of time, and the gradient of that."""
    system, rates, noises = frame.system, frame.rates(x, moment), frame.rate_noises(moment)
    for j, row in enumerate(frame.jacobian(system.hazard_slopes, x, moment)):
        (way, variance), s = rates.shocks[j], noises.get(j, 0)
        factor = 1 + 2 * s * s * rates.hazards[j]
        if not frame.structure.is_jump[j]:  # the variance of a burst's size is 1 + b times its flow
            factor = where(rates.hazards[j] > 0, variance / rates.hazards[j], 1)
        yield way, variance, [factor * r for r in row]
    rows = frame.jacobian(system.slopes(system.noises.values()), x, moment)
    for state, row in zip(system.noises, rows, strict=True):
        noise, way = rates.noises[system.position[state]], [int(s == state) for s in system.states]
        yield way, noise * noise, [2 * noise * r for r in row]


def of_observation(frame: Frame, measurement: Measurement, x: Vector, moment: Moment) -> Vector:
    """The gradient of the log of a column's variance, on the scale of the states."""
    system, noise = frame.system, measurement.noise
    if noise is None or system.informative_spread(measurement) is not None:
        return [0] * len(x)
    if noise.centre_is_log:
        scale, followed = 2, noise.centre
    else:
        followed = noise.variance
        (variance,) = frame.evaluate([followed], x, moment)
        scale = 1 / (variance + _LEAST_VARIANCE * noise.is_discrete)
    slopes = (scale * slope for slope in frame.jacobian(system.slopes([followed]), x, moment)[0])
    return [where(is_finite(slope), slope, 0) for slope in slopes]
