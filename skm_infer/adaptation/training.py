"""Fits a noisy particle filter to its data, from the weights of a few trial estimates.

What is learned is then fixed, so the estimate stays unbiased.
"""

from dataclasses import dataclass, replace

import numpy as np

from skm_infer.likelihoods.particle.filter import ParticleFilter

_RIDGE = 0.01  # of each state's variance, since conservation laws tie some states together
_WORTH_TILTING = 0.1  # the share of the variance that tilts must promise to remove
_CLEARLY = 2 / 3  # and that of the estimates that they must raise, as less noise does
_RESAMPLED_AFTER = 0.15  # so much relative variance: well before the weights would call for it

# A node's particles also carry the state to later ones, which its own weights do not show.
_CARRIED = 0.5  # of the next node's need
_LEAST_NEED = 0.1  # of the mean
_MOST_SHARE = 16
_WORTH_SHARING = 1.25  # times less variance, since each change of count forces a resampling
_RESAMPLING = 250  # nanoseconds for a block, which counts where a node has few and cheap steps


@dataclass(frozen=True)
class _Weights:
    """How the particles' weights change on the way to each node."""

    values: np.ndarray  # (points,) the log estimates
    variances: np.ndarray  # (nodes,) relative to their squared mean
    slopes: np.ndarray  # (nodes, states) in the state from which they set out
    explained: float  # by those slopes, over all nodes


def trained(estimator: ParticleFilter, points: np.ndarray, stream: np.ndarray) -> ParticleFilter:
    """With tilts for its guide, nodes at which to resample, and shares of its particles.

    Under a perfect guide, a particle's new weight would not depend on where it set out from. So
    any slope in that is what the guide lacks: a step of iterated twisting (Guarniero, Johansen and
    Lee 2017). Estimates that resample at the same nodes stay far better correlated.
    """
    seen = _rehearse(estimator, points, stream)
    if estimator.filter == "guided" and seen.explained > _WORTH_TILTING * seen.variances.sum():
        tilts = seen.slopes / estimator.tempering
        tilts += 0 if estimator.tilts is None else estimator.tilts
        after = _rehearse(tilted := replace(estimator, tilts=tilts), points, stream)
        if (after.values > seen.values).mean() > _CLEARLY:
            estimator, seen = tilted, after
    appointed = np.diff(np.cumsum(seen.variances) // _RESAMPLED_AFTER, prepend=0) > 0
    shares = _shares(estimator, seen.variances, appointed)
    return replace(estimator, appointed=appointed, shares=shares)


def _rehearse(estimator: ParticleFilter, points: np.ndarray, stream: np.ndarray) -> _Weights:
    structure, sizes = estimator.model.structure, estimator.sizes_with(estimator.particles)
    is_start = estimator.schedule.nodes["is_start"] > 0
    is_used = np.arange(estimator.width) < sizes[:, None]
    tilted = np.flatnonzero(structure.is_active[: structure.states - len(structure.counters)])
    values, pulls, spreads = [], [], np.zeros((len(sizes), len(tilted), len(tilted)))
    squares, visits = np.zeros((2, len(sizes)))
    for value, states, weights in estimator.rehearsals(points, stream):
        is_passed = weights.sum(axis=1) > 0
        is_fatal = ~is_passed & (np.roll(is_passed, 1) | is_start)  # as bad as a single survivor
        gains = (weights * sizes[:, None] - 1) * (is_used & is_passed[:, None])
        squares += (gains * gains).sum(axis=1) / sizes + is_fatal * (sizes - 1)
        visits += is_passed | is_fatal
        is_seen = (is_used & (is_passed & ~is_start)[:, None])[:, None]
        states = np.where(is_seen, states[:, tilted], 0)
        states -= is_seen * states.sum(axis=2, keepdims=True) / sizes[:, None, None]
        spreads += states @ states.mT
        pulls.append(states @ gains[..., None])
        values.append(value)
    slopes = np.zeros((len(sizes), structure.states))
    slopes[:, tilted], explained = _regressed(spreads, np.concatenate(pulls, axis=2))
    variances = squares / np.maximum(visits, 1)
    variances[visits == 0] = variances.max()
    return _Weights(
        np.array(values), variances, slopes, float(explained @ (1 / sizes)) / len(values)
    )


def _regressed(spreads: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's slopes, shrunk by how far the estimates disagree, and the squares they explain.

    Given are X'X (nodes, states, states), and each estimate's X'y (nodes, states, estimates).
    """
    ridge = (_RIDGE * spreads + 1e-12) * np.eye(spreads.shape[1])
    parts = np.linalg.solve(spreads + ridge, pulls)
    signal = (parts.sum(axis=2) * pulls.sum(axis=2)).sum(axis=1)
    explained = np.maximum(signal - (parts * pulls).sum(axis=(1, 2)), 0)
    return parts.sum(axis=2) * (explained / np.maximum(signal, 1e-300))[:, None], explained


def _shares(
    estimator: ParticleFilter, variances: np.ndarray, appointed: np.ndarray
) -> np.ndarray | None:
    """With n particles a node adds v / n to the variance and c n to the cost.

    So n should go as the root of v / c (Lee and Whiteley 2018).
    """
    schedule, costs = estimator.schedule, estimator.costs[1]
    needs = variances + _LEAST_NEED * variances.mean() + 1e-9
    for node in np.flatnonzero(schedule.nodes["is_end"] == 0)[::-1]:
        needs[node] = max(needs[node], _CARRIED * needs[node + 1])
    shares = np.sqrt(needs / costs)
    shares = np.minimum(shares / np.average(shares, weights=costs), _MOST_SHARE)
    starts = schedule.bounds[:-1]  # their particles are all alike, or are the next node's
    shares[starts] = shares[np.minimum(starts + 1, len(shares) - 1)]
    dearer = 1 + _RESAMPLING * np.count_nonzero(~appointed) / costs.sum()
    return shares if needs.sum() > _WORTH_SHARING * dearer * (needs / shares).sum() else None
