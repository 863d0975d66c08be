"""The model evidence by importance sampling, with a fresh likelihood estimate for each draw."""

import math

import numpy as np

from skm_infer.likelihoods.streams import new_generator
from skm_infer.mcmc.diagnostics import tail_index
from skm_infer.mcmc.priors import Priors
from skm_infer.samplers.batches import Bench, log_mean
from skm_infer.samplers.interface import Evidence
from skm_infer.samplers.plan import Plan

STAGE = "estimating the evidence"

_BATCH = 400
_WANTED_ERROR = 0.04
_FEWEST_EFFECTIVE = 50


def estimate_evidence(plan: Plan, iterations: int, bench: Bench) -> Evidence:
    """From the sampler's own mixture, at the cost of about a third of `iterations` at most."""
    more = int(np.clip(plan.variance, 1, 4))  # a correlated chain bears more noise than this does
    estimator = plan.estimator.with_up_to(plan.estimator.particles * more)
    mixture, priors = plan.moves.mixture, Priors(estimator.model.priors)
    generator, weights = new_generator(bench.seed, STAGE), np.zeros(0)
    for batch in range(int(np.clip(iterations / (3 * more * _BATCH), 3, 50))):
        points = mixture.draw(generator, _BATCH)
        natural, log_prior = priors.evaluate(points)
        log_likelihood = bench.estimate(estimator, natural, STAGE, batch).values
        new = log_prior + log_likelihood - mixture.log_density(points)
        weights = np.append(weights, np.where(np.isfinite(new), new, -np.inf))
        if np.isfinite(weights).any() and log_mean(weights)[1] < _WANTED_ERROR:
            break

    value, error = log_mean(weights) if np.isfinite(weights).any() else (-math.inf, math.inf)
    effective = len(weights) / (1 + len(weights) * error**2)
    if effective < _FEWEST_EFFECTIVE:
        found = f"its {len(weights):,} importance draws were worth only {effective:.0f}"
    elif error > 2 * _WANTED_ERROR and (index := tail_index(weights)) > 0.7:
        found = f"its importance weights are heavy-tailed (Pareto k = {index:.2f})"
    else:
        return Evidence(value, error)
    return Evidence(None, None, f"{found}; a longer run or more particles may help")
