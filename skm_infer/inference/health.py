"""Checks on a finished run that its draws alone would not reveal."""

from dataclasses import replace

import numpy as np

from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.pilot import Choice
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.verification import missing_masses
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.master.equation import MasterEquation
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.streams import Purpose

_BROKEN_DRAWS, _BROKEN_PROPOSALS = 0.01, 0.1  # the shares that are too many
_RECOUNTED = 200  # draws at which broken estimates are counted afresh
_QUIET = 0.3  # a guided filter with less variance has nothing in its tails
_MORE_PARTICLES, _GUIDED_PARTICLES = 8, 64  # times as many, and how many, in a better estimator
_PLACES, _REPEATS, _FEWEST_PLACES = 24, 8, 6
_EXCESS, _WIDE_GAP = 0.3, 1.5  # in a log-likelihood


def broken_warning(broken: int, estimates: int) -> list[str]:
    if broken <= _BROKEN_DRAWS * estimates:
        return []
    return [
        f"in {broken:,} of {estimates:,} likelihood estimates some particle exploded or gave a "
        "weight that is not a number, and was given weight zero. Check that every rate and "
        "observation is defined at counts of 0, or narrow the priors."
    ]


def broken_chain_warning(
    context: RunContext, likelihood: Likelihood, sample: Sample, broken: int, iterations: int
) -> list[str]:
    """Far out in a heavy-tailed proposal some are harmless. At the draws themselves none is."""
    if _BROKEN_DRAWS < broken / iterations < _BROKEN_PROPOSALS:
        places, iterations = _places(context, sample, _RECOUNTED), _RECOUNTED
        broken = context.estimate(likelihood, places, (Purpose.WEIGHT_CHECK, 9)).broken
    return broken_warning(broken, iterations)


def missing_states(context: RunContext, likelihood: Likelihood, sample: Sample) -> np.ndarray:
    """The chains may have gone further than the sample on which the states were checked."""
    if not isinstance(likelihood, MasterEquation):
        return np.zeros(0)
    return missing_masses(context, likelihood, sample)


def has_stuck_by_luck(context: RunContext, likelihood: Likelihood, draws: np.ndarray) -> bool:
    """Whether the longest stay owed more to a high estimate than to a place seldom proposed.

    The draws are (chains, draws, parameters + 1), each ending with its log-likelihood.
    """
    stays = Sample.of_chains(draws, 1)
    longest, stay = stays.points[stays.weights.argmax()], stays.weights.max() * draws[..., 0].size
    again = context.priors.natural(np.tile(longest[:-1], (_REPEATS, 1)))
    usual = context.estimate(likelihood, again, (Purpose.WEIGHT_CHECK, 8)).values.mean()
    return bool(longest[-1] - usual > np.log(stay) / 2)


def heavy_tail_warning(
    context: RunContext, choice: Choice, sample: Sample, has_mixed: bool
) -> list[str]:
    """A chain on heavy-tailed weights can look healthy and be wrong, so ask a better estimator."""
    used = choice.likelihood
    if not isinstance(used, ParticleFilter) or not used.is_noisy:
        return []
    if choice.variance < _QUIET and used.filter == "guided":
        return []
    places, rivals = _places(context, sample, _PLACES), []
    own = context.estimate(used, np.repeat(places, _REPEATS, axis=0), (Purpose.WEIGHT_CHECK, 0))
    if used.filter != "guided":
        centre = context.priors.natural(sample.centre)
        reference = KalmanFilter(used.model, used.schedule).smoothed(centre)
        guided = replace(used, filter="guided", reference=reference)
        rivals.append((guided.with_up_to(_GUIDED_PARTICLES), "--filter guided"))
    if (
        larger := used.with_up_to(used.particles * _MORE_PARTICLES)
    ).particles >= 2 * used.particles:
        rivals.append((larger, f"--particles {larger.particles}"))
    for index, (better, flags) in enumerate(rivals, 1):
        theirs = context.estimate(better, places, (Purpose.WEIGHT_CHECK, index)).values
        if gap := _unexplained_gap(own.values.reshape(_PLACES, _REPEATS), theirs, has_mixed):
            return [
                f"the {used.filter} filter's weights are heavy-tailed: its log-likelihood is "
                f"typically {gap:.1f} too low, and that is not plain noise. The posterior may be "
                f"biased even if the chains agree. Use {flags}."
            ]
    return []


def _unexplained_gap(own: np.ndarray, better: np.ndarray, has_mixed: bool) -> float | None:
    """From log estimates at some places: ours (places, repeats), and a better one at each.

    Log-normal noise puts them low by half their variance, which a chain corrects if it mixes.
    It may never correct a gap that is larger than that, or a wide one that differs from place to
    place.
    """
    usable = np.isfinite(own).all(axis=1) & np.isfinite(better)
    if usable.sum() < _FEWEST_PLACES:
        return None
    gaps, variances = better[usable] - own[usable].mean(axis=1), own[usable].var(axis=1, ddof=1)
    excess = gaps - variances / 2
    is_excessive = excess.mean() > _EXCESS + 2 * excess.std(ddof=1) / np.sqrt(len(excess))
    by_chance = np.median(variances) * (1 / _REPEATS + 1 / _MORE_PARTICLES)
    is_uncorrected = gaps.var(ddof=1) > 2 * by_chance or not has_mixed
    gap = float(np.median(gaps))
    return gap if is_excessive or (gap > _WIDE_GAP and is_uncorrected) else None


def _places(context: RunContext, sample: Sample, count: int) -> np.ndarray:
    return context.priors.natural(sample.resampled(context.generator(Purpose.WEIGHT_CHECK), count))
