"""The one place that chooses the target, and the likelihood that will compute it.

Unless `--dynamics` is given the user has asked about the jump process. Every way of computing
or approximating it is an option, and the one with the least price wins. An option's price is its
effort, less an allowance if it is exact, plus a penalty if it is in doubt or has failed a check.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from skm_infer.adaptation import step_size
from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.pilot import Choice, Pilot
from skm_infer.adaptation.refusals import dynamics_refusal, no_survivors
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.shift import Check
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.master.equation import project
from skm_infer.likelihoods.master.sketch import sketch
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.streams import Purpose
from skm_infer.tracing.values import LANES

EULER, STABLE, LEAP, EXACT = (DYNAMICS[name] for name in ("cle", "lna", "leap", "exact"))

# Prices are for one of a fit's few thousand useful iterations, so a millisecond is a few seconds.
_ALLOWANCE = 1e-3 * SECOND  # an exact option is free up to this effort
_EXACT_DISCOUNT = 3  # and beyond it is worth so much more, as it needs no checks or finer steps
_DOUBTED = 3e-3 * SECOND
_REFUTED = 0.1 * SECOND
_LEAST_JUMP_EFFORT = 4  # times the cost of one block: a pilot under jumps seldom finds less

_LOW_COUNT, _LOW_SHARE = 10, 0.05  # a count that is below this for this share of the time
_FEW_FIRINGS = 10  # of a reaction, in the median span between two nodes
_JUMPS_A_STEP = 4  # under the exact dynamics, fewer would not repay renewing the guide
_SCREENED, _PROMISING = 24, 8  # draws from the surrogate posterior, and the best, to pilot at

_AFFORDABLE = "the jump process itself is affordable"


@dataclass(frozen=True, eq=False)
class _Option:
    schedule: Schedule
    least_effort: float
    attempt: Callable[[float], Choice | None]  # given the effort to beat
    reasons: dict[str, str]
    penalty: float = 0.0

    def price(self, effort: float) -> float:
        is_exact = self.schedule.dynamics == EXACT
        return self.penalty + ((effort - _ALLOWANCE) / _EXACT_DISCOUNT if is_exact else effort)

    def effort_at(self, price: float) -> float:
        is_exact, price = self.schedule.dynamics == EXACT, price - self.penalty
        return price * _EXACT_DISCOUNT + _ALLOWANCE if is_exact else price


def allowed_dynamics(context: RunContext) -> list[Dynamics]:
    """Those that the request, the model and the data permit. Raises if there is none."""
    request = context.request
    if request.dynamics:
        candidates = [DYNAMICS[request.dynamics]]
    elif request.sampler == "mis" or request.filter == "fsp":
        candidates = [EULER if request.sampler == "mis" else EXACT]
    else:  # a given step is that of the paper's Euler schemes
        candidates = [EULER, LEAP, EXACT] if request.dt else [STABLE, EULER, LEAP, EXACT]
    refusals = {dynamics: dynamics_refusal(context, dynamics) for dynamics in candidates}
    if all(refusals.values()):
        raise next(refusal for refusal in refusals.values() if refusal)
    return [dynamics for dynamics, refusal in refusals.items() if refusal is None]


def surrogate_dynamics(context: RunContext) -> Dynamics:
    """The one whose linearised step the Kalman filter takes, before a target is chosen."""
    first, request = allowed_dynamics(context)[0], context.request
    return (
        first
        if (request.dt or request.kernel == "mis" or request.dynamics) and first != EXACT
        else STABLE
    )


def choose_target(tuning: Tuning, context: RunContext) -> Tuning:
    request, allowed = context.request, allowed_dynamics(context)
    options = [] if request.filter == "fsp" else filter_options(tuning, context, allowed)
    wants_particles = request.filter or request.particles or request.rho or request.dt
    if request.filter == "fsp" or (EXACT in allowed and not wants_particles):
        options = chain(projection_options(tuning, context), options)
    found = cheapest(options)
    assert found is not None
    choice, reasons = found
    if not choice.alive:
        where = "at the likeliest parameter values" if tuning.laplace else "at the model's values"
        raise no_survivors(choice.likelihood, context.dataset, choice.death_node, where)
    return tuning.updated({"choice": choice}, reasons)


def cheapest(
    options: Iterable[_Option], most_effort: float = math.inf
) -> tuple[Choice, dict[str, str]] | None:
    """Options are tried in order of their least possible price, until none can beat the best."""
    best, lowest = None, math.inf
    for option in sorted(options, key=lambda option: option.price(option.least_effort)):
        rival = min(option.effort_at(lowest), most_effort - option.penalty)
        choice = option.attempt(rival) if option.least_effort < rival else None
        if choice and (choice.effort < rival or rival == math.inf):
            best, lowest = (choice, option.reasons), option.price(choice.effort)
    return best


def projection_options(tuning: Tuning, context: RunContext) -> Iterator[_Option]:
    """The master equation, if the model allows it. Only if it was asked for is a refusal raised."""
    model, is_asked = context.model, context.request.filter == "fsp"
    schedule = context.schedule(Target(EXACT, math.inf))
    points = context.priors.natural(points_to_cover(tuning, context))

    def attempt(rival: float) -> Choice | None:
        try:
            equation = project(
                model,
                context.dataset,
                schedule,
                points,
                rival if is_asked else min(rival, _REFUTED),
            )
        except InputError:
            if is_asked:
                raise
            return None
        found = equation.estimates(points, context.stream(Purpose.PILOT))
        reasons = {
            "filter": f"the master equation on {equation.states:,} states is exact and cheapest"
        }
        alive = float(np.isfinite(found.values).any())
        return Choice(
            equation, equation.cost, alive=alive, death_node=found.death_node, reasons=reasons
        )

    if is_asked or not model.lattice.obstacle:
        least = 0 if is_asked else sketch(model, schedule, points[0]).cost
        yield _Option(schedule, least, attempt, {"dynamics": _AFFORDABLE})


def points_to_cover(tuning: Tuning, context: RunContext) -> np.ndarray:
    """The centre and some draws; and the points at which earlier sets proved too small."""
    sample = tuning.sample
    drawn = sample.resampled(
        context.generator(Purpose.PILOT), min(_PROMISING, len(sample.points) - 1)
    )
    return np.vstack(
        [sample.centre, drawn, *(c.points for c in tuning.failed if c.points is not None)]
    )


def doubt_in_diffusion(context: RunContext, surrogate: Target, point: np.ndarray) -> str | None:
    """Why a diffusion may be a poor picture of the jumps along the path at a point, if so."""
    structure, schedule = context.model.structure, context.schedule(surrogate)
    reference = KalmanFilter(context.model, schedule).filtered(context.priors.natural(point))
    counted = structure.is_species & structure.is_active & structure.changes.any(axis=1)
    counts = reference.states[schedule.step_points][:, counted]
    if (np.quantile(counts, _LOW_SHARE, axis=0) < _LOW_COUNT).any():
        return f"some counts fall below {_LOW_COUNT}"
    spans = schedule.nodes[schedule.nodes["is_start"] == 0]
    firings = (
        reference.hazards[spans["last_point"]]
        * (spans["last_point"] - spans["first_point"])[:, None]
        * spans["dt"][:, None]
    )
    firings = firings[:, structure.changes[structure.is_active].any(axis=0)]
    if firings.size and ((np.median(firings, axis=0) < _FEW_FIRINGS) & firings.any(axis=0)).any():
        return "some reaction fires only a few times between two rows"
    return None


def _paced(context: RunContext, surrogate: Target, point: np.ndarray) -> Target:
    """The jump process, with a step that follows the fastest turnover if jumps are that many."""
    structure, schedule = context.model.structure, context.schedule(surrogate)
    if context.request.dt or EXACT.depends_on_step(structure):
        return Target(EXACT, context.request.dt or surrogate.dt / step_size.FINER)
    reference = KalmanFilter(context.model, schedule).filtered(context.priors.natural(point))
    hazards, states = (
        reference.hazards[schedule.step_points],
        reference.states[schedule.step_points],
    )
    turnover = (hazards @ np.abs(structure.changes.T) / (np.abs(states) + 1)).max(axis=1)
    wanted = min(4 * np.quantile(turnover, 0.9), hazards.sum(axis=1).mean() / _JUMPS_A_STEP)
    target = Target(EXACT, step_size.usual_gap(context) / step_size.FINER)
    while target.dt * wanted > 1 and (finer := step_size.halved(context, target)) != target:
        target = finer
    return target


def _one_block(context: RunContext, target: Target, point: np.ndarray) -> ParticleFilter:
    filter = context.request.filter or "guided"
    schedule, natural = context.schedule(target), context.priors.natural(point)
    reference = KalmanFilter(context.model, schedule).filtered(natural)
    return ParticleFilter(context.model, schedule, reference, filter, LANES)


def filter_options(
    tuning: Tuning, context: RunContext, allowed: list[Dynamics]
) -> Iterator[_Option]:
    centre = tuning.sample.centre
    doubt = doubt_in_diffusion(context, tuning.surrogate, centre)
    if refuted := any(check.subject == "diffusion" for check in tuning.failed):
        doubt = "a diffusion moved the posterior"
    for dynamics in allowed:
        penalty, reasons = 0.0, {}
        if dynamics == EXACT:
            target = _paced(context, tuning.surrogate, centre)
            reasons["dynamics"] = _AFFORDABLE
            reasons["dt"] = "it only paces the proposals: the exact dynamics have no step"
        else:
            target = step_size.coarsest(context, dynamics)
            target = Target(dynamics, context.request.dt or target.dt)
            target, shift = step_size.refine(context, target, tuning.sample)
            penalty += _REFUTED * shift.is_large
            reasons["dynamics"] = f"{doubt or 'it is cheap'}, and the exact dynamics would be slow"
        if doubt and not dynamics.is_discrete:
            penalty += _REFUTED if refuted else _DOUBTED
            reasons["dynamics"] = f"{doubt}, but jumps would be too slow to follow"
        elif not dynamics.is_discrete:
            reasons["dynamics"] = "counts and firings are many, and this diffusion is the cheapest"
        if dynamics.depends_on_step(context.model.structure):
            target, is_mended = _mended(context, target, tuning.failed)
            penalty += 0 if is_mended else _REFUTED
            reasons["dt"] = "the longest halving of the usual gap that a finer step agrees with"
        if len(allowed) == 1:
            is_mis = context.request.sampler == "mis"
            reasons["dynamics"] = "mis needs it" if is_mis else "the model and data allow no other"
        block = _one_block(context, target, centre)
        least = block.cost * (_LEAST_JUMP_EFFORT if dynamics.is_discrete else 1)
        attempt = partial(_pilot, context, block, tuning.sample)
        yield _Option(block.schedule, least, attempt, reasons, penalty)


def _mended(context: RunContext, target: Target, failed: tuple[Check, ...]) -> tuple[Target, bool]:
    """With a step shorter than any that has failed under these dynamics, if that can be had."""
    for check in failed:
        if check.subject == "step" and check.target.dynamics == target.dynamics:
            while target.dt >= check.target.dt:
                if (finer := step_size.halved(context, target)) == target:
                    return target, False
                target = finer
    return target, True


def _pilot(context: RunContext, block: ParticleFilter, sample: Sample, rival: float) -> Choice:
    """At low counts the surrogate can be far off, so a particle filter picks among its draws."""
    points = sample.points
    if len(points) > 1:
        drawn = sample.resampled(context.generator(Purpose.PILOT), _SCREENED)
        points = np.vstack([sample.centre, context.priors.given_or(sample.centre), drawn])
        scores = context.log_posterior(
            replace(block, particles=2 * LANES), points, (Purpose.PILOT, 0)
        )
        points = points[np.argsort(-scores, kind="stable")[:_PROMISING]]
    return Pilot(context, block.schedule, context.priors.natural(points)).choose(rival)
