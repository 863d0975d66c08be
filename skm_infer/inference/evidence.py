"""The model evidence by importance sampling, with a fresh likelihood estimate for each draw."""

import math

import numpy as np

from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.inference.outcome import Evidence
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.diagnostics import tail_index

_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 200, 6, 100
_SHARE = 1 / 3  # of the cost of sampling, at most
_MOST_EXTRA_PARTICLES = 4  # times: a correlated chain bears more noise than fresh estimates do
_WANTED_ERRORS, _CHEAP = {False: 0.04, True: 0.08}, 2 * SECOND  # by whether more than that is spent
_FEWEST_EFFECTIVE = 50
_HEAVY_TAIL = 0.7  # Pareto k (Vehtari, Simpson, Gelman, Yao and Gabry 2024)


def estimate_evidence(tuning: Tuning, iterations: int, context: RunContext) -> Evidence:
    """From the chains' own mixture, after so many `iterations` in all."""
    likelihood, mixture = tuning.choice.likelihood.unbiased, tuning.proposal.mixture
    more = int(np.clip(tuning.choice.variance, 1, _MOST_EXTRA_PARTICLES))
    if isinstance(likelihood, ParticleFilter):
        likelihood = likelihood.with_up_to(likelihood.particles * more)
    generator, weights = context.generator(Purpose.EVIDENCE), np.zeros(0)
    batches = np.clip(_SHARE * iterations / (more * _BATCH), _FEWEST_BATCHES, _MOST_BATCHES)
    for batch in range(int(batches)):
        points = mixture.draw(generator, _BATCH)
        values = context.log_posterior(likelihood, points, (Purpose.EVIDENCE, batch))
        weights = np.append(weights, values - mixture.log_density(points))
        is_dear = len(weights) * likelihood.cost > _CHEAP
        error = log_mean(weights)[1]
        is_hopeless = is_dear and error**2 * (batch + 1) / batches > 1 / _FEWEST_EFFECTIVE
        if error < _WANTED_ERRORS[is_dear] or is_hopeless:
            break
    return judged(weights)


def judged(weights: np.ndarray) -> Evidence:
    """The log of the mean of some importance weights, given their logs, if that is sound."""
    value, error = log_mean(weights)
    effective = len(weights) / (1 + len(weights) * error**2)
    if effective < _FEWEST_EFFECTIVE:
        found = f"its {len(weights):,} importance draws were worth only {effective:.0f}"
    elif error > _WANTED_ERRORS[True] and (index := tail_index(weights)) > _HEAVY_TAIL:
        found = f"its importance weights are heavy-tailed (Pareto k = {index:.2f})"
    else:
        return Evidence(value, error)
    return Evidence(None, None, f"{found}; a longer run may help")


def log_mean(log_values: np.ndarray) -> tuple[float, float]:
    """The log of the mean of some estimates, and its standard error."""
    if not np.isfinite(log_values).any():
        return -math.inf, math.inf
    values = np.exp(log_values - log_values.max())
    error = values.std(ddof=1) / values.mean() / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(log_values.max() + np.log(values.mean())), float(error)
