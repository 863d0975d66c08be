"""Fits a proposal mixture to a sample: by EM, with each choice made on held-out points."""

from dataclasses import replace

import numpy as np

from skm_infer.adaptation.sample import Sample
from skm_infer.mcmc.mixture import Mixture, factor

_BLOCKS = 16  # runs of neighbouring points, fitted and held out by turns
_SHRINKAGES = (0, 0.4, 0.7, 0.9)  # shares of the guess's shape to keep
_MOST_SPLITS = 4  # each doubles the components
_DRAWS_A_PARAMETER = 4  # the effective draws that a component needs for each
_WORTHWHILE_GAIN = 0.02  # in held-out log density, which is about the gain in acceptance
_ONE_STEPS, _SPLIT_STEPS = 4, 16  # of EM
_SPLIT_OFFSET = 0.6  # sds
_SPLIT_DEGREES = 7

# Defensive components (Hesterberg 1995) bound the weights where the sample was too small to tell.
_WIDER = 0.3  # shared among the parameters; tails that are proposed more often are sooner left
_BROAD_SHARE, _BROAD_DEGREES, _BROAD_SCALE = 0.04, 3, 1.5
_TAIL_SHARE, _MOST_TAILS, _SKEWED, _TAIL_MASS = 0.06, 4, 0.35, 0.05
_PATCH_SHARE, _MOST_PATCHES, _HEAVY, _NEIGHBOURS = 0.02, 4, 15, 10
_LOCAL_DEGREES = 4  # of tails and patches


def fit_mixture(sample: Sample, guess: Mixture, generator: np.random.Generator) -> Mixture:
    """`guess` has one component, whose shape is kept as far as that helps."""
    count, size = sample.points.shape
    if count < _BLOCKS:
        return refined(guess, sample, 1)
    blocks = np.arange(count) * _BLOCKS // count
    fitted, held = sample.part(blocks % 2 == 0), sample.part(blocks % 2 == 1)
    # Neighbouring blocks of a slow chain are too alike to show a shape that is overfitted.
    early, late = sample.part(blocks < _BLOCKS / 2), sample.part(blocks >= _BLOCKS / 2)

    def score(mixture: Mixture, on: Sample = held) -> float:
        return float(mixture.log_density(on.points) @ on.weights)

    def one(on: Sample, degrees: int) -> Mixture:
        return refined(replace(guess, degrees=np.array([degrees])), on, _ONE_STEPS)

    def shrunk(found: Mixture, share: float) -> Mixture:
        return replace(found, factors=factor(share * guess.scale + (1 - share) * found.scale)[None])

    plain = one(early, 10 + size)
    share = max(_SHRINKAGES, key=lambda share: score(shrunk(plain, share), late))
    heavy_to_light = (4, 7 + size // 2, 12 + 2 * size)
    best = max((shrunk(one(fitted, degrees), share) for degrees in heavy_to_light), key=score)
    for _ in range(_MOST_SPLITS if share < 0.5 else 0):
        if sample.effective < 2 * len(best.weights) * _DRAWS_A_PARAMETER * (size + 2):
            break
        trial = refined(_split(best, generator), fitted, _SPLIT_STEPS)
        if score(trial) < score(best) + _WORTHWHILE_GAIN:
            break
        best = trial
    if len(best.weights) == 1:
        return shrunk(one(sample, best.degrees[0]), share)
    return refined(best, sample, _SPLIT_STEPS // 2)


def refined(mixture: Mixture, sample: Sample, steps: int = _ONE_STEPS) -> Mixture:
    """Steps of EM (Peel and McLachlan 2000). A component's old shape counts as size + 2 draws."""
    points, size, degrees = sample.points, sample.points.shape[1], mixture.degrees[:, None]
    for _ in range(steps):
        distances = mixture.distances(points)
        parts = mixture.log_parts(distances)
        shares = np.exp(parts - parts.max(axis=0))
        shares = (shares / shares.sum(axis=0) + 1e-12) * sample.weights
        pulls, weights = shares * (degrees + size) / (degrees + distances), shares.sum(axis=1)
        means = pulls @ points / pulls.sum(axis=1, keepdims=True)
        gaps, draws = points - means[:, None], sample.effective * weights[:, None, None]
        new = sample.effective * (gaps * pulls[:, :, None]).mT @ gaps
        old = (size + 2) * mixture.factors @ mixture.factors.mT
        mixture = Mixture(weights, means, factor((new + old) / (draws + size + 2)), mixture.degrees)
    return mixture


def defended(mixture: Mixture, sample: Sample, bends: bool = True) -> Mixture:
    """A little wider, with a broad component, and with more where the sample shows it thin.

    A small sample cannot show where a tail `bends`, so it may be taken to run straight.
    """
    size, gaps = sample.points.shape[1], sample.points - sample.mean
    spread = sample.covariance + mixture.scale / 10
    mixture = replace(mixture, factors=mixture.factors * (1 + _WIDER / size))
    broad = Mixture.single(sample.mean, _BROAD_SCALE * spread, _BROAD_DEGREES)
    mixture = mixture.joined(broad, _BROAD_SHARE)

    # The log of a rate that may be zero has one long tail, along which a broad draw seldom lies.
    skews = sample.weights @ gaps**3 / np.diag(spread) ** 1.5
    for k in np.argsort(-np.abs(skews))[: min(_MOST_TAILS, (np.abs(skews) > _SKEWED).sum())]:
        order = np.argsort(-skews[k] * gaps[:, k])
        tail = order[: np.searchsorted(sample.weights[order].cumsum(), _TAIL_MASS) + 1]
        reach = np.average(gaps[tail], axis=0, weights=sample.weights[tail])
        reach = reach if bends else spread[k] * reach[k] / spread[k, k]
        scale = spread + np.outer(reach, reach) / 2
        mixture = mixture.joined(
            Mixture.single(sample.mean + reach, scale, _LOCAL_DEGREES), _TAIL_SHARE
        )

    # A heavy point, where a chain lingered, marks a place that was proposed too seldom.
    weights, neighbours = sample.weights.copy(), _NEIGHBOURS * (size + 1)
    whitened = gaps @ np.linalg.inv(factor(spread)).T
    for _ in range(min(_MOST_PATCHES, len(gaps) // (4 * neighbours))):
        if weights[heaviest := weights.argmax()] < _HEAVY / len(weights):
            break
        near = np.argsort(((whitened - whitened[heaviest]) ** 2).sum(axis=1))[:neighbours]
        offsets, weights[near] = gaps[near] - gaps[heaviest], 0
        scale = offsets.T @ offsets / neighbours
        patch = Mixture.single(sample.points[heaviest], scale, _LOCAL_DEGREES)
        mixture = mixture.joined(patch, _PATCH_SHARE)
    return mixture


def _split(mixture: Mixture, generator: np.random.Generator) -> Mixture:
    """Each component in two, a little apart."""
    directions = generator.normal(size=mixture.means.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = _SPLIT_OFFSET * np.einsum("kij,kj->ki", mixture.factors, directions)
    degrees = np.maximum(mixture.degrees, _SPLIT_DEGREES)
    left = replace(mixture, means=mixture.means - offsets, degrees=degrees)
    return left.joined(replace(left, means=mixture.means + offsets), 0.5)
