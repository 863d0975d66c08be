"""The likelihood at the model's own values, estimated over and over."""

import math
import time
from dataclasses import replace

import numpy as np

from skm_infer import limits
from skm_infer.adaptation import step_size
from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.interface import Monitor, Request, Workers
from skm_infer.adaptation.pilot import Choice
from skm_infer.adaptation.refusals import check_request, no_survivors
from skm_infer.adaptation.relaxation import relaxed
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.target import choose_target, surrogate_dynamics
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError, listed
from skm_infer.inference.compiling import watching_compiler
from skm_infer.inference.evidence import log_mean
from skm_infer.inference.explanation import reasons_of, target_settings
from skm_infer.inference.health import broken_warning
from skm_infer.inference.outcome import LikelihoodEstimate
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.tracing.values import LANES

_WANTED_VARIANCE = 0.15  # of one log estimate: small enough for the standard error to be sound
_UNSOUND_VARIANCE = 2
_BUDGET = 20 * SECOND  # for all the repeats, when the particle count is ours to choose
_AT_ONCE = 100_000


def estimate_likelihood(
    model: CompiledModel,
    dataset: Dataset,
    request: Request,
    repeats: int,
    workers: Workers,
    monitor: Monitor,
) -> LikelihoodEstimate:
    """The mean of `repeats` independent estimates. Open settings are chosen as for a fit."""
    if repeats > limits.MAX_ESTIMATES:
        cause = f"{repeats:,} repeats are more than the limit of {limits.MAX_ESTIMATES:,}"
        raise InputError(cause, "Use fewer --repeats, with more --particles if need be.")
    if request.filter == "kalman":
        cause = "the Kalman filter gives the likelihood only up to a constant"
        raise InputError(cause, "Leave out --filter kalman.")
    request, point = replace(request, sampler="pmmh"), _values(model)[None]
    context = RunContext(model, dataset, request, workers, monitor, 0, "choosing the filter")
    check_request(context)
    with watching_compiler(monitor):
        context = relaxed(context, point[0])
        here = Sample(context.priors.unconstrained(point), np.ones(1), 1)
        surrogate = step_size.coarsest(context, surrogate_dynamics(context))
        surrogate = replace(surrogate, relaxation=context.relaxation)
        tuning = Tuning(step_size.Steps(context, here).refined(surrogate), here)
        tuning = choose_target(tuning, context)
        likelihood = (
            tuning.choice.likelihood if request.particles else _precise(tuning.choice, repeats)
        )
        context = replace(context, seed=request.seed, stage="estimating the likelihood")
        made, began = repeats if likelihood.is_noisy else 1, time.perf_counter()
        batches = [
            context.estimate(
                likelihood, point.repeat(min(_AT_ONCE, made - done), 0), (Purpose.LIKELIHOOD, done)
            )
            for done in range(0, made, _AT_ONCE)
        ]
    seconds, values = time.perf_counter() - began, np.concatenate([b.values for b in batches])
    alive = values[np.isfinite(values)]
    if not len(alive):
        node = max(batch.death_node for batch in batches)
        raise no_survivors(likelihood, dataset, node, "at the model's values")
    value, error, variance = alive[0], 0.0, 0.0
    if likelihood.is_noisy:
        value, error = log_mean(values)
        variance = float(alive.var(ddof=1)) if len(alive) > 1 else math.nan
    warnings = broken_warning(sum(batch.broken for batch in batches), made)
    warnings += _noise_warnings(made - len(alive), made, variance)
    settings = target_settings(likelihood.schedule) | likelihood.settings
    choices = reasons_of(tuning, request)
    if "particles" in choices:
        choices["particles"] = "enough for a sound standard error, as far as is affordable"
    return LikelihoodEstimate(
        float(value),
        error,
        variance,
        settings["particles"],
        seconds,
        settings | {"repeats": made, "seed": request.seed},
        choices,
        tuple(warnings),
    )


def _values(model: CompiledModel) -> np.ndarray:
    if lacking := [prior.name for prior in model.priors if prior.value is None]:
        subject = listed(f"'{name}'" for name in lacking) + (" have" if lacking[1:] else " has")
        raise InputError(
            f"{subject} no value at which to find the likelihood",
            f"Give one, as with --set {lacking[0]}=0.5.",
        )
    return np.array([prior.value for prior in model.priors], dtype=float)


def _precise(choice: Choice, repeats: int) -> Likelihood:
    """A chain does best on noisy estimates, but their mean is then slow to settle."""
    estimator = choice.likelihood
    if not isinstance(estimator, ParticleFilter):
        return estimator
    wanted = (choice.variance - math.log(choice.alive)) / _WANTED_VARIANCE
    more = min(wanted, _BUDGET / (repeats * estimator.cost))
    return estimator.with_up_to(LANES * math.ceil(estimator.particles * more / LANES))


def _noise_warnings(zeros: int, repeats: int, variance: float) -> list[str]:
    warnings = []
    if zeros:
        warnings.append(
            f"{zeros:,} of {repeats:,} estimates were zero. They count in the mean, but the "
            "variance is that of the others. More --particles will help."
        )
    if variance > _UNSOUND_VARIANCE:
        warnings.append(
            f"the log estimates have a variance of {variance:.3g}, so their mean is probably too "
            "low and its standard error too small. Use more --particles."
        )
    return warnings
