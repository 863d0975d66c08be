"""The likelihood at the model's own values, estimated over and over."""

import math
import time
from dataclasses import replace

import numpy as np

from skm_infer import limits
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError, listed
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.samplers import discretisation as steps
from skm_infer.samplers.batches import SECOND, Bench, log_mean
from skm_infer.samplers.failures import check_size, no_survivors
from skm_infer.samplers.first_use import compile_shared_loops
from skm_infer.samplers.health import broken_warning
from skm_infer.samplers.interface import LikelihoodEstimate, Monitor, Request, Workers
from skm_infer.samplers.named import build_schedule
from skm_infer.samplers.pilot import Choice, Pilot, explain_filter
from skm_infer.tracing.values import LANES

STAGE = "estimating the likelihood"

_WANTED_VARIANCE = 0.15  # of one log estimate: small enough for the standard error to be sound
_LARGEST_CHANGE = 0.1  # in the approximate log-likelihood, when a chosen step is halved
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
    check_size(request, model, dataset)
    point, bench = _values(model), Bench(request.seed, workers, monitor)
    compile_shared_loops(model, dataset, monitor, with_chain=False)
    choices: dict[str, str] = {}
    schedule = _choose_schedule(model, dataset, request, point, choices)
    pilot = Pilot(model, schedule, point[None], replace(request, sampler="pmmh"), bench)
    if request.filter and request.particles:
        estimator = pilot.estimator(request.filter)
    else:
        choice, rivals = pilot.choose()
        estimator = choice.estimator if request.particles else _precise(choice, repeats)
        if request.filter is None:
            choices["filter"] = explain_filter(choice, rivals)
        if request.particles is None:
            choices["particles"] = "enough for a sound standard error, as far as is affordable"

    bench.estimate(estimator, point[None], STAGE)  # so that compiling is not timed
    began = time.perf_counter()
    batches = [
        bench.estimate(
            estimator, np.tile(point, (min(_AT_ONCE, repeats - done), 1)), STAGE, done + 1
        )
        for done in range(0, repeats, _AT_ONCE)
    ]
    seconds = time.perf_counter() - began
    values = np.concatenate([batch.values for batch in batches])
    alive = values[np.isfinite(values)]
    if not len(alive):
        node = max(batch.death_node for batch in batches)
        raise no_survivors(estimator, dataset, node, "at the model's values")
    value, error = log_mean(values)
    variance = float(alive.var(ddof=1)) if len(alive) > 1 else math.nan
    warnings = broken_warning(sum(batch.broken for batch in batches), repeats)
    settings = {
        "dynamics": schedule.dynamics.name,
        "filter": estimator.filter,
        "dt": schedule.dt,
        "particles": estimator.particles,
        "repeats": repeats,
        "seed": request.seed,
    }
    warnings += _noise_warnings(repeats - len(alive), repeats, variance)
    return LikelihoodEstimate(
        value, error, variance, estimator.particles, seconds, settings, choices, tuple(warnings)
    )


def _values(model: CompiledModel) -> np.ndarray:
    if lacking := [prior.name for prior in model.priors if prior.value is None]:
        subject = listed(f"'{name}'" for name in lacking) + (" have" if lacking[1:] else " has")
        raise InputError(
            f"{subject} no value at which to find the likelihood",
            f"Give one, as with --set {lacking[0]}=0.5 or 'param {lacking[0]} = 0.5'.",
        )
    return np.array([prior.value for prior in model.priors], dtype=float)


def _choose_schedule(
    model: CompiledModel, dataset: Dataset, request: Request, point: np.ndarray, choices: dict
) -> Schedule:
    def approximation(dynamics: str, dt: float) -> KalmanFilter:
        return KalmanFilter(model, build_schedule(model.structure, dataset, dynamics, dt))

    allowed = steps.allowed_dynamics(model, dataset, request.dynamics)
    rough = approximation(allowed[0], request.dt or steps.first_step(dataset))
    change = math.inf
    for _ in range(0 if request.dt else steps.MOST_HALVINGS):
        if not steps.can_halve(model, rough.schedule):
            break
        finer = approximation(allowed[0], rough.schedule.dt / 2)
        before, after = (float(a.log_likelihoods(point[None])[0]) for a in (rough, finer))
        if (change := abs(after - before)) < _LARGEST_CHANGE:
            break
        rough, change = finer, math.inf

    reference, dt = rough.filtered(point), rough.schedule.dt
    dynamics, reason = steps.rank_dynamics(model, rough.schedule, reference, allowed)[0]
    if request.dynamics is None:
        choices["dynamics"] = reason
    if request.dt is None:
        choices["dt"] = f"halving it changes an approximate log-likelihood by {change:.2g}"
        if not math.isfinite(change):
            choices["dt"] = "the smallest that was tried, and perhaps still too coarse"
        if not steps.depends_on_step(model, dynamics):
            dt = steps.step_for_guide(model, dataset, rough.schedule, reference)
            choices["dt"] = steps.ONLY_PACES
    return build_schedule(model.structure, dataset, dynamics, dt)


def _precise(choice: Choice, repeats: int) -> ParticleFilter:
    """A chain does best on noisy estimates, but their mean is then slow to settle."""
    estimator, noise = choice.estimator, choice.noise
    if not noise.alive:
        return estimator
    wanted = (min(noise.variance, 100) - math.log(noise.alive)) / _WANTED_VARIANCE
    affordable = min(20 * SECOND / (repeats * estimator.cost), 30_000_000 / estimator.numbers)
    blocks = math.ceil(estimator.particles * max(min(wanted, affordable), 1) / LANES)
    return replace(estimator, particles=blocks * LANES)


def _noise_warnings(zeros: int, repeats: int, variance: float) -> list[str]:
    warnings = []
    if zeros:
        warnings.append(
            f"{zeros:,} of {repeats:,} estimates were zero. They count in the mean, but the "
            "variance is that of the others. More --particles will help."
        )
    if variance > 2:
        warnings.append(
            f"the log estimates have a variance of {variance:.3g}, so their mean is probably too "
            "low and its standard error too small. Use more --particles, or --filter guided."
        )
    return warnings
