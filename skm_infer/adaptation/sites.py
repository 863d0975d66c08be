"""Fits the sites of a `Transport` to the Kalman filter's likelihood, for all units at once."""

from dataclasses import replace

import numpy as np

from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.mcmc.hierarchy import Hierarchy
from skm_infer.mcmc.transport import Transport

_SHARES = 0.4, 1.0  # of a move; at 2/3, a cloud on a plateau neither grows nor shrinks
_FEWEST_GENERATIONS, _MOST_GENERATIONS = 4, 150  # the former for each own parameter
_SHALLOW = 3.0  # a fall in log density that is still part of a peak
_CLIFF = 10.0  # a miss counts as no more; at 4, a slope and its cliff would get their own variance
_PAIRS = 12  # of opposite points, for each coefficient of a site
_SLOPES = 8  # points at which slopes are taken, for each coefficient of a ridge
_DIFFERENCE = 1e-4  # on the sampling scale, and in sds for an own parameter
_AT_ONCE = 2_000_000  # numbers in the points of one batch


def unit_likelihoods(kalman: KalmanFilter, hierarchy: Hierarchy, points: np.ndarray) -> np.ndarray:
    """(points, units) log-likelihoods, for points on the sampling scale."""
    batches = np.array_split(points, min(1 + points.size // _AT_ONCE, len(points)))
    firsts, terms = zip(*(kalman.terms(hierarchy.natural(some)) for some in batches), strict=True)
    totals = np.zeros((len(hierarchy.sources), len(points)))
    np.add.at(totals, hierarchy.unit_of[firsts[0]], np.vstack(terms).T)
    return totals.T


def evolved(
    kalman: KalmanFilter, hierarchy: Hierarchy, points: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Points that agree in the shared parameters, once each unit's own fill the top of its peak.

    This is differential evolution (Storn and Price 1997), which needs no slopes and no scale. Any
    trial near the top is taken, so that a normal peak ends with about its own covariance.
    """

    def heights(own: np.ndarray) -> np.ndarray:
        points[:, hierarchy.own] = own
        return unit_likelihoods(kalman, hierarchy, points) + hierarchy.by_unit(points)[1]

    points, cloud = points.copy(), points[:, hierarchy.own]
    values, (count, units, size) = heights(cloud), cloud.shape
    for generation in range(_MOST_GENERATIONS):
        floor = values.max(axis=0) - (1 + size / 2)
        if generation >= _FEWEST_GENERATIONS * size and (values >= floor).all():
            break
        best, others = cloud[values.argmax(axis=0), np.arange(units)], generator.permutation(cloud)
        moves = best - cloud + others - np.roll(others, 1, axis=0)
        trials = cloud + generator.uniform(*_SHARES, (count, 1, 1)) * moves
        found = heights(trials)
        is_taken = found > np.minimum(values, floor)
        cloud[is_taken], values[is_taken] = trials[is_taken], found[is_taken]
    points[:, hierarchy.own] = cloud
    return points


def refitted(
    kalman: KalmanFilter, transport: Transport, point: np.ndarray, factors: np.ndarray
) -> Transport:
    """By regression on draws about a point, whose covariances have these (units, own, own) factors.

    The own parameters follow a shared one so that their slopes best cancel its slope. That finds a
    straight ridge exactly, however badly a quadratic fits across it.
    """
    hierarchy, own, size = transport.hierarchy, transport.hierarchy.own, factors.shape[-1]
    if not size:
        return replace(transport, anchor=point)
    first, second = np.triu_indices(size)
    design = np.random.default_rng(0).standard_normal((_PAIRS * (len(first) + size + 1), size))
    design = np.vstack([design, -design])
    points = np.tile(point, (len(design), 1))
    points[:, own] += np.einsum("uij,pj->pui", factors, design)
    values = unit_likelihoods(kalman, hierarchy, points)
    features = np.column_stack([design[:, first] * design[:, second], design])
    fitted = _regressed(features[:, None], values[..., None], weights := _weights(values))[..., 0]
    # A site that ignored a cliff would lie beyond it, and the shared moves would push units over.
    misses = np.nan_to_num(values - features @ fitted.T, nan=-np.inf)
    misses = (misses - np.quantile(misses, 0.6, axis=0, method="higher")).clip(-_CLIFF, _CLIFF)
    fitted += _regressed(features[:, None], misses[..., None], np.ones(values.shape))[..., 0]

    curvatures, inverses = np.zeros(factors.shape), np.linalg.inv(factors)
    curvatures[:, first, second] = -fitted[:, : len(first)]
    sizes, ways = np.linalg.eigh(curvatures + curvatures.mT)
    ways, precisions = inverses.mT @ ways, np.zeros(transport.precisions.shape)
    precisions[..., hierarchy.own_columns] = (ways * np.abs(sizes)[:, None]) @ ways.mT
    gradients = (inverses.mT @ fitted[:, len(first) :, None])[..., 0]
    transport = replace(transport, anchor=point, gradients=gradients, precisions=precisions)

    columns = transport.layout.columns
    if others := sorted({*columns[hierarchy.shared]} - {*columns[hierarchy.remote]}):
        some = slice(_SLOPES * (1 + size))
        steps = np.zeros((size + len(others), 1, len(point)))
        steps[:size, 0, own] = _DIFFERENCE * np.moveaxis(factors, -1, 0)
        steps[size:, 0] = _DIFFERENCE * np.equal.outer(others, columns)
        moved = points[some] + steps
        rises = np.stack([unit_likelihoods(kalman, hierarchy, x) - values[some] for x in moved])
        rises[:size] += hierarchy.by_unit(moved[:size])[1] - hierarchy.by_unit(points[some])[1]
        own_slopes, slopes = np.split(np.moveaxis(rises, 0, -1), [size], axis=-1)
        ridges = factors @ _regressed(own_slopes, slopes, weights[some])
        roots = transport.given(point[hierarchy.shared]).factors
        precisions[..., others] = np.linalg.solve(roots @ roots.mT, ridges)
    return transport


def _weights(values: np.ndarray) -> np.ndarray:
    """For the residuals at (points, units) log-likelihoods, of which the lowest count for little.

    A likelihood may fall off a cliff, as where an event's time passes a row that shows its effect.
    A quadratic that went through those points would say nothing of the peak.
    """
    level, top = np.quantile(values, [0.75, 1], axis=0, method="higher")
    return 1 / (1 + (np.maximum(level - values, 0) / (_SHALLOW + top - level)) ** 2)


def _regressed(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each unit's coefficients, less an intercept, for (points, units, columns) arrays."""
    x = np.broadcast_to(x, (*weights.shape, x.shape[-1]))
    rows = np.dstack([np.ones(weights.shape), x, y]) * weights[..., None]
    rows[~np.isfinite(rows).all(axis=-1)] = 0
    x, y = np.split(rows.swapaxes(0, 1), [1 + x.shape[-1]], axis=-1)
    return (np.linalg.pinv(x) @ y)[:, 1:]
