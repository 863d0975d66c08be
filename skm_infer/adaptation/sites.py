"""Fits the sites of a `Transport` to the Kalman filter's likelihood, for all units at once."""

from dataclasses import replace

import numpy as np

from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.mcmc.hierarchy import Hierarchy
from skm_infer.mcmc.transport import Transport

_SHARES = 0.4, 1.0  # of a move; at 2/3, a cloud on a plateau neither grows nor shrinks
_FEWEST_GENERATIONS, _MOST_GENERATIONS = 4, 150  # the former for each own parameter
_SHALLOW = 3.0  # a fall in log density that is still part of a peak
_PAIRS = 4  # of points, for each coefficient of a site
_AT_ONCE = 2_000_000  # numbers in the points of one batch


def unit_likelihoods(kalman: KalmanFilter, hierarchy: Hierarchy, points: np.ndarray) -> np.ndarray:
    """(points, units) log-likelihoods, for points on the sampling scale."""
    firsts, terms = kalman.terms(hierarchy.natural(points))
    totals = np.zeros((len(hierarchy.sources), len(points)))
    np.add.at(totals, hierarchy.unit_of[firsts], terms.T)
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
    kalman: KalmanFilter,
    transport: Transport,
    point: np.ndarray,
    factors: np.ndarray,
    shared_sds: np.ndarray,
) -> Transport:
    """By regression about a point, over the sds and (units, own, own) factors of the posterior."""
    hierarchy = transport.hierarchy
    if not (size := len(hierarchy.own_columns)):
        return replace(transport, anchor=point)
    columns, axes = _axes(transport, factors, shared_sds)
    design, first, second = _design(size, len(columns))
    parts = []
    for some in np.array_split(design, 1 + len(design) * len(point) // _AT_ONCE):
        points = np.tile(point, (len(some), 1))
        points[:, hierarchy.sources[:, columns]] += np.einsum("ka,uac->kuc", some, axes)
        parts.append(unit_likelihoods(kalman, hierarchy, points))
    features = np.column_stack([design[:, first] * design[:, second], design, np.ones(len(design))])
    bends, slopes = np.split(_regressed(features, np.vstack(parts).T), [len(first)], axis=1)

    curvatures = np.zeros(axes.shape)
    curvatures[:, first, second] = -bends
    curvatures += curvatures.mT.copy()
    sizes, ways = np.linalg.eigh(curvatures[:, :size, :size])
    curvatures[:, :size, :size] = (ways * np.abs(sizes)[:, None]) @ ways.mT
    inverses, precisions = np.linalg.inv(axes), np.zeros(transport.precisions.shape)
    precisions[..., columns] = (inverses @ curvatures @ inverses.mT)[:, :size]
    gradients = (inverses @ slopes[:, :-1, None])[:, :size, 0]
    return replace(transport, anchor=point, gradients=gradients, precisions=precisions)


def _design(own: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Opposite pairs of normal points, and the two coordinates of each product to be fitted.

    A point moves one shared coordinate, so that the products of two need not be.
    """
    first, second = np.triu_indices(size)
    is_needed = (first < own) | (first == second)
    count = _PAIRS * (is_needed.sum() + size + 1)
    design = np.random.default_rng(0).standard_normal((count, size))
    design[:, own:] *= np.resize(np.eye(size - own), (count, size - own))
    return np.vstack([design, -design]), first[is_needed], second[is_needed]


def _regressed(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares for each row of (units, points) values, in which the lowest count for little.

    A likelihood may fall off a cliff, as where an event's time passes a row that shows its effect.
    A quadratic that went through those points would say nothing of the peak.
    """
    level, top = np.quantile(values, [0.75, 1], axis=1, keepdims=True, method="higher")
    drops = np.maximum(level - values, 0) / (_SHALLOW + top - level)
    roots = np.nan_to_num(1 / (1 + drops**2))
    heights = np.where(roots > 0, values - top, 0) * roots
    fits = zip(roots, heights, strict=True)
    return np.array([np.linalg.lstsq(features * root[:, None], y)[0] for root, y in fits])


def _axes(transport: Transport, factors: np.ndarray, shared_sds: np.ndarray) -> tuple:
    """The model's parameters that matter, own ones first; and (units, axes, those) steps in them.

    Along a shared parameter's axis the own ones keep to their ridge, where a quadratic holds.
    """
    hierarchy, priors = transport.hierarchy, transport.layout.priors
    owners, size = transport.layout.columns[hierarchy.shared], len(hierarchy.own_columns)
    others = [k for k in np.unique(owners) if priors[k].is_direct]
    sds = np.array([np.median(shared_sds[owners == k]) for k in others])
    axes = np.zeros((len(factors), size + len(others), size + len(others)))
    axes[:, :size, :size], axes[:, size:, size:] = factors.mT, np.diag(sds)
    axes[:, size:, :size] = -(factors @ factors.mT @ transport.precisions[..., others] * sds).mT
    return [*hierarchy.own_columns, *others], axes
