"""Checks on a finished run that its draws alone would not reveal."""

from dataclasses import replace

import numpy as np

from skm_infer.filters.approximation import Approximation
from skm_infer.filters.estimator import Estimator
from skm_infer.samplers.batches import Bench
from skm_infer.samplers.chain import BROKEN
from skm_infer.samplers.discretisation import central
from skm_infer.samplers.plan import Plan
from skm_infer.samplers.priors import Priors
from skm_infer.samplers.trace import Trace

STAGE = "checking the weights"

_MORE_PARTICLES = 8
_PLACES, _REPEATS = 16, 4


def count_broken(trace: Trace) -> int:
    return int(sum(chain.tallies[BROKEN] for chain in trace.chains))


def broken_warning(broken: int, estimates: int) -> list[str]:
    """A few are to be expected far out in a heavy-tailed proposal."""
    if broken <= 0.01 * estimates:
        return []
    return [
        f"In {broken:,} of {estimates:,} likelihood estimates some particle exploded or gave a "
        "weight that is not a number, and was given weight zero. Check that every rate and "
        "observation is defined at counts of 0, narrow the priors, or use a smaller --dt."
    ]


def heavy_tail_warning(plan: Plan, trace: Trace, bench: Bench) -> list[str]:
    """A chain on heavy-tailed weights can look healthy and be wrong.

    With well-behaved weights the log estimates fall short of the truth by half their variance.
    A much better estimator shows whether they fall short by more.
    """
    if plan.sampler_name == "mis" or (plan.variance < 0.3 and plan.estimator.filter == "guided"):
        return []
    draws, priors = np.concatenate(trace.points), Priors(plan.estimator.model.priors)
    places = priors.natural(draws[np.linspace(0, len(draws) - 1, _PLACES).astype(int)])
    own = _repeated(plan.estimator, places, 2 * _REPEATS, bench, 0)
    usable = np.isfinite(own).all(axis=1)
    for index, better in enumerate(_better(plan.estimator, priors.natural(central(draws))), 1):
        theirs = _repeated(better, places, _REPEATS // 2, bench, index)
        rows = usable & np.isfinite(theirs).all(axis=1)
        if rows.sum() < 4:
            continue
        excess = (
            theirs[rows].mean(axis=1) - own[rows].mean(axis=1) - own[rows].var(axis=1, ddof=1) / 2
        )
        if excess.mean() > 0.3 + 2 * excess.std(ddof=1) / np.sqrt(len(excess)):
            other = (
                "--filter guided" if better.filter != plan.estimator.filter else "more --particles"
            )
            return [
                f"The {plan.estimator.filter} filter's weights are heavy-tailed: its "
                f"log-likelihood is typically {excess.mean():.1f} lower than its variance accounts "
                f"for. The posterior may be biased although the chains agree. Use {other}."
            ]
    return []


def _better(estimator: Estimator, centre: np.ndarray) -> list[Estimator]:
    found = []
    if estimator.filter != "guided":
        reference = Approximation(estimator.model, estimator.schedule).smoothed(centre)
        particles = max(estimator.particles, 64)
        found.append(replace(estimator, filter="guided", reference=reference, particles=particles))
    if estimator.numbers * _MORE_PARTICLES < 20_000_000:
        found.append(replace(estimator, particles=estimator.particles * _MORE_PARTICLES))
    return found


def _repeated(
    estimator: Estimator, places: np.ndarray, repeats: int, bench: Bench, index: int
) -> np.ndarray:
    found = bench.estimate(estimator, np.repeat(places, repeats, axis=0), STAGE, index)
    return found.values.reshape(len(places), repeats)
