"""Checks on a finished run that its draws alone would not reveal."""

from dataclasses import replace

import numpy as np

from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.mcmc.chain import BROKEN
from skm_infer.mcmc.priors import Priors
from skm_infer.samplers.batches import Bench
from skm_infer.samplers.discretisation import central
from skm_infer.samplers.plan import Plan
from skm_infer.samplers.trace import Trace

STAGE = "checking the weights"

_MORE_PARTICLES = 8
_PLACES, _REPEATS = 24, 8


def count_broken(trace: Trace) -> int:
    return int(sum(chain.tallies[BROKEN] for chain in trace.chains))


def broken_warning(broken: int, estimates: int) -> list[str]:
    if broken <= 0.01 * estimates:
        return []
    return [
        f"in {broken:,} of {estimates:,} likelihood estimates some particle exploded or gave a "
        "weight that is not a number, and was given weight zero. Check that every rate and "
        "observation is defined at counts of 0, narrow the priors, or use a smaller --dt."
    ]


def broken_chain_warning(plan: Plan, trace: Trace, bench: Bench) -> list[str]:
    """Far out in a heavy-tailed proposal some are harmless. At the draws themselves none is."""
    broken, iterations = count_broken(trace), trace.iterations * len(trace.chains)
    if 0.01 * iterations < broken < 0.1 * iterations:
        places = _places(plan.estimator, trace, 200)
        return broken_warning(bench.estimate(plan.estimator, places, STAGE, 9).broken, len(places))
    return broken_warning(broken, iterations)


def heavy_tail_warning(plan: Plan, trace: Trace, bench: Bench) -> list[str]:
    """A chain on heavy-tailed weights can look healthy and be wrong, so ask a better estimator."""
    estimator = plan.estimator
    if plan.sampler_name == "mis" or (plan.variance < 0.3 and estimator.filter == "guided"):
        return []
    places = _places(estimator, trace, _PLACES)
    own = bench.estimate(estimator, np.repeat(places, _REPEATS, axis=0), STAGE).values
    centre = Priors(estimator.model.priors).natural(central(np.concatenate(trace.points)))
    for index, better in enumerate(_better(estimator, centre), 1):
        theirs = bench.estimate(better, places, STAGE, index).values
        if gap := _unexplained_gap(own.reshape(_PLACES, _REPEATS), theirs):
            other = "more --particles" if better.filter == estimator.filter else "--filter guided"
            return [
                f"the {estimator.filter} filter's weights are heavy-tailed: its log-likelihood is "
                f"typically {gap:.1f} too low, and that is not plain noise. The posterior may be "
                f"biased even if the chains agree. Use {other}."
            ]
    return []


def _unexplained_gap(own: np.ndarray, better: np.ndarray) -> float | None:
    """From log estimates at some places: ours (places, repeats), and a better one at each.

    Log-normal noise puts them low by half their variance, which a chain corrects. It may never
    correct a gap that is larger than that, or a wide one that differs from place to place.
    """
    usable = np.isfinite(own).all(axis=1) & np.isfinite(better)
    if usable.sum() < 6:
        return None
    gaps, variances = better[usable] - own[usable].mean(axis=1), own[usable].var(axis=1, ddof=1)
    excess = gaps - variances / 2
    is_excessive = excess.mean() > 0.3 + 2 * excess.std(ddof=1) / np.sqrt(len(excess))
    by_chance = np.median(variances) * (1 / _REPEATS + 1 / _MORE_PARTICLES)
    is_uneven = np.median(gaps) > 1.5 and gaps.var(ddof=1) > 2 * by_chance
    return float(np.median(gaps)) if is_excessive or is_uneven else None


def _places(estimator: ParticleFilter, trace: Trace, count: int) -> np.ndarray:
    draws = np.concatenate(trace.points)
    chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    return Priors(estimator.model.priors).natural(chosen)


def _better(estimator: ParticleFilter, centre: np.ndarray) -> list[ParticleFilter]:
    found = []
    if estimator.filter != "guided":
        reference = KalmanFilter(estimator.model, estimator.schedule).smoothed(centre)
        found.append(replace(estimator, filter="guided", reference=reference).with_up_to(64))
    larger = estimator.with_up_to(estimator.particles * _MORE_PARTICLES)
    return [*found, larger] if larger.particles >= 2 * estimator.particles else found
