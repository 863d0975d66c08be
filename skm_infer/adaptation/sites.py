"""Fits the sites of a `Transport` to the Kalman filter's likelihood, for all units at once."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.mcmc.hierarchy import Hierarchy
from skm_infer.mcmc.transport import Transport

_LINE = np.array([0, 2, 1, 0.6, 0.3, 0.1, 0.03, 0.005])  # shares of a Newton step to try
_MOST_STEPS = 15
_SETTLED = 0.2  # a gain in log density that no unit exceeds
_CLIFF = 10.0  # stands for the fall to a likelihood of 0, so that the site shies away from it
_AT_ONCE = 2_000_000  # numbers in the points of one batch


def unit_likelihoods(kalman: KalmanFilter, hierarchy: Hierarchy, points: np.ndarray) -> np.ndarray:
    """(points, units) log-likelihoods, for points on the sampling scale."""
    firsts, terms = kalman.terms(hierarchy.natural(points))
    totals = np.zeros((len(hierarchy.sources), len(points)))
    np.add.at(totals, hierarchy.unit_of[firsts], terms.T)
    return totals.T


def best_by_unit(kalman: KalmanFilter, hierarchy: Hierarchy, points: np.ndarray) -> tuple:
    """Each unit's best values among points that agree in the shared ones; and the largest gain.

    A gain is over the first point.
    """
    values = unit_likelihoods(kalman, hierarchy, points) + hierarchy.by_unit(points)[1]
    best = points[0].copy()
    best[hierarchy.own] = points[values.argmax(axis=0)[:, None], hierarchy.own]
    return best, np.nan_to_num(values.max(axis=0) - values[0]).max()


def climbed(
    kalman: KalmanFilter, transport: Transport, point: np.ndarray, shared_sds: np.ndarray
) -> Transport:
    """Refitted where each unit's own parameters are likeliest, by Newton's method from a point."""
    hierarchy = transport.hierarchy
    for _ in range(_MOST_STEPS):
        transport, shared = refitted(kalman, transport, point, shared_sds), point[hierarchy.shared]
        step = transport.joined(shared, transport.given(shared).means) - point
        point, gain = best_by_unit(kalman, hierarchy, point + _LINE[:, None] * step)
        if gain < _SETTLED:
            break
    return transport


def refitted(
    kalman: KalmanFilter, transport: Transport, point: np.ndarray, shared_sds: np.ndarray
) -> Transport:
    """By differences about a point, over one sd, so that a site describes its peak as a whole."""
    hierarchy = transport.hierarchy
    if not (size := len(hierarchy.own_columns)):
        return replace(transport, anchor=point)
    columns, axes = _axes(transport, point, shared_sds)
    pairs = [pair for pair in combinations(range(len(columns)), 2) if pair[0] < size]
    (first, second), unit = np.array(pairs, int).reshape(-1, 2).T, np.eye(len(columns))
    ways = np.vstack([unit, unit[first] + unit[second]])
    stencil, entries = np.vstack([0 * unit[:1], ways, -ways]), hierarchy.sources[:, columns]
    parts = []
    for some in np.array_split(stencil, 1 + len(stencil) * len(point) // _AT_ONCE):
        points = np.tile(point, (len(some), 1))
        points[:, entries] += np.einsum("ka,uac->kuc", some, axes)
        parts.append(unit_likelihoods(kalman, hierarchy, points))
    values = np.vstack(parts).T
    values = np.where(np.isfinite(values[:, :1]), values[:, 1:] - values[:, :1], 0)
    forth, back = np.split(np.where(np.isfinite(values), values, -_CLIFF), 2, axis=1)

    bends, curvatures = -(forth + back), np.zeros(axes.shape)
    diagonal = np.arange(len(columns))
    curvatures[:, diagonal, diagonal] = bends[:, : len(columns)]
    mixed = (bends[:, len(columns) :] - bends[:, first] - bends[:, second]) / 2
    curvatures[:, first, second] = curvatures[:, second, first] = mixed
    sizes, ways = np.linalg.eigh(curvatures[:, :size, :size])
    curvatures[:, :size, :size] = (ways * np.abs(sizes)[:, None]) @ ways.mT
    inverses, precisions = np.linalg.inv(axes), np.zeros(transport.precisions.shape)
    precisions[..., columns] = (inverses @ curvatures @ inverses.mT)[:, :size]
    gradients = (inverses @ (forth - back)[:, : len(columns), None])[:, :size, 0] / 2
    return replace(transport, anchor=point, gradients=gradients, precisions=precisions)


def _axes(transport: Transport, point: np.ndarray, shared_sds: np.ndarray) -> tuple:
    """The model's parameters that matter, own ones first; and (units, axes, those) steps in them.

    Along a shared parameter's axis the own ones keep to their ridge, where a quadratic holds.
    """
    hierarchy, priors = transport.hierarchy, transport.layout.priors
    owners, size = transport.layout.columns[hierarchy.shared], len(hierarchy.own_columns)
    others = [k for k in np.unique(owners) if priors[k].is_direct]
    sds = np.array([np.median(shared_sds[owners == k]) for k in others])
    factors = transport.given(point[hierarchy.shared]).factors
    axes = np.zeros((len(factors), size + len(others), size + len(others)))
    axes[:, :size, :size], axes[:, size:, size:] = factors.mT, np.diag(sds)
    axes[:, size:, :size] = -(factors @ factors.mT @ transport.precisions[..., others] * sds).mT
    return [*hierarchy.own_columns, *others], axes
