"""All that can be settled before a chain runs: a start, the step, the dynamics and a filter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.streams import new_generator
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.priors import Priors
from skm_infer.samplers import discretisation as steps
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.failures import no_survivors
from skm_infer.samplers.interface import Request
from skm_infer.samplers.named import build_schedule
from skm_infer.samplers.pilot import Choice, Pilot, pilot_points
from skm_infer.samplers.start import STAGE, Landscape, Mode, as_mixture
from skm_infer.samplers.survey import survey

_DEAREST_EXACT = 0.03 * SECOND  # a useful iteration; past this the leap is tried


@dataclass(frozen=True)
class Groundwork:
    """The choice holds the schedule. `reason` is for its dynamics."""

    mode: Mode
    outline: Mixture  # of the whole posterior
    choice: Choice
    reason: str


def lay_groundwork(
    model: CompiledModel, dataset: Dataset, request: Request, bench: Bench
) -> Groundwork:
    """With the first of the ranked dynamics that a pilot at the best mode finds workable."""
    given = "cle" if request.sampler == "mis" else request.dynamics
    allowed = steps.allowed_dynamics(model, dataset, given)
    landscape, modes = _find_modes(model, dataset, allowed[0], request.dt, bench)
    priors, grid = landscape.priors, landscape.approximation.schedule
    reference = landscape.approximation.filtered(priors.natural(modes[0].point))
    surveyed = survey(landscape, modes, bench)
    tried = []
    for dynamics, reason in steps.rank_dynamics(model, grid, reference, allowed):
        dt = request.dt or grid.dt
        if request.dt is None and not steps.depends_on_step(model, dynamics):
            dt = steps.step_for_guide(model, dataset, grid, reference)
        schedule = build_schedule(model.structure, dataset, dynamics, dt)
        best = modes[0] if dynamics == "cle" else _corrected(modes[0], model, schedule, bench)
        outline, points = as_mixture([best, *modes[1:]]), best.point[None]
        if surveyed is not None:  # at low counts it may stray where no chain will
            outline = surveyed.mixture.joined(outline, 0.1 if dynamics == "cle" else 0.5)
            points = pilot_points(surveyed.draws, outline) if dynamics == "cle" else points
        choice, _ = Pilot(model, schedule, priors.natural(points), request, bench).choose()
        tried.append(Groundwork(best, outline, choice, reason))
        if choice.effort < math.log(_DEAREST_EXACT):
            break
    found = min(tried, key=lambda trial: trial.choice.effort)
    if not (noise := found.choice.noise).alive:
        where = "at the likeliest parameter values"
        raise no_survivors(noise.estimator, dataset, noise.death_node, where)
    return found


def _find_modes(
    model: CompiledModel, dataset: Dataset, dynamics: str, given_dt: float | None, bench: Bench
) -> tuple[Landscape, list[Mode]]:
    """With the step halved until that no longer moves the best mode, or is the one given."""
    least = given_dt or 0.0
    dt, modes = max(steps.first_step(dataset), least), list[Mode]()
    landscape = Landscape(model, build_schedule(model.structure, dataset, dynamics, dt))
    for _ in range(steps.MOST_HALVINGS):
        modes = modes or landscape.search(bench.seed, bench.monitor)
        if dt <= least or not steps.can_halve(model, landscape.approximation.schedule):
            break
        bench.monitor.progress("choosing the step", None)
        dt = dt / 2 if dt / 4 >= least else least
        finer = Landscape(model, build_schedule(model.structure, dataset, dynamics, dt))
        moved = finer.refind(modes) if modes else []
        if moved and _shift(modes[0], moved) < 0.8 * steps.LARGEST_SHIFT:
            break
        landscape, modes = finer, moved
    modes = modes or landscape.search(bench.seed, bench.monitor)
    if not modes:
        raise InputError(
            "no parameter values were found at which the model's path and likelihood are finite",
            "Check the rates and observations for a division by zero or the log of zero, give "
            "starting values ('param k = 0.5 ~ lognormal(0, 2)'), or try a smaller --dt.",
        )
    return landscape, modes


def _shift(mode: Mode, moved: list[Mode]) -> float:
    """In sds of the most affected parameter, to the nearest of the moved modes."""
    sds = np.sqrt(np.diag(mode.covariance))
    return min(float(np.max(np.abs(other.point - mode.point) / sds)) for other in moved)


def _corrected(mode: Mode, model: CompiledModel, schedule: Schedule, bench: Bench) -> Mode:
    """At a count of 0 or 1 the Kalman filter can be far off, so a particle filter looks around."""
    priors, generator = Priors(model.priors), new_generator(bench.seed, STAGE, 1)
    reference = KalmanFilter(model, schedule).filtered(priors.natural(mode.point))
    estimator = ParticleFilter(model, schedule, reference, "bridge", 32)
    count = int(np.clip(0.2 * SECOND / estimator.cost, 0, 48))
    for attempt in range(4 if count >= 16 else 0):
        points = generator.multivariate_normal(mode.point, 2 * mode.covariance, count)
        points[:4], points[4] = mode.point, priors.given_or(mode.point)
        natural, log_prior = priors.evaluate(points)
        scores = bench.estimate(estimator, natural, STAGE, attempt).values + log_prior
        if not scores.max() > scores[:4].max() + 3:
            break
        mode = replace(mode, point=points[scores.argmax()])
    return mode
