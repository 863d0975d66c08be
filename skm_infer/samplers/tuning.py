"""From a request to a plan: every choice that the user left open, made and explained."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.filters.estimator import Estimator
from skm_infer.filters.innovations import new_stream
from skm_infer.filters.schedule import Schedule, build_schedule
from skm_infer.samplers import discretisation as steps
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.chain import LONGEST_STAY, Chain, Sampler
from skm_infer.samplers.failures import no_survivors, unused_by_mis
from skm_infer.samplers.interface import Request
from skm_infer.samplers.moves import Moves
from skm_infer.samplers.pilot import Choice, Pilot, most_particles, pilot_points
from skm_infer.samplers.priors import Priors
from skm_infer.samplers.pseudo_marginal import PseudoMarginal
from skm_infer.samplers.start import Landscape, Mode
from skm_infer.samplers.trace import Trace
from skm_infer.samplers.warm_up import WarmUp

_DEAREST_EXACT = 0.03 * SECOND  # a useful iteration; past this the leap is tried


@dataclass(frozen=True, eq=False)
class Plan:
    """All that stays fixed while the kept draws are made."""

    estimator: Estimator
    sampler_name: str
    rho: float
    moves: Moves
    variance: float  # of the log-likelihood estimates, in the pilot
    warm_up: int  # the iterations that each chain spent on it
    choices: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    retunings: int = 0

    @cached_property
    def sampler(self) -> Sampler:
        return make_sampler(self.sampler_name, self.estimator, self.rho)


def make_sampler(name: str, estimator: Estimator, rho: float) -> Sampler:
    if name == "mis":
        from skm_infer.samplers.innovation_scheme import InnovationScheme  # few fits need it

        return InnovationScheme(estimator)
    return PseudoMarginal(estimator, rho)


def iteration_cap(request: Request, cost: float) -> int:
    """A chain's limit: about ten minutes of modelled CPU time for each 1000 effective draws."""
    if request.max_iterations is not None:
        return request.max_iterations
    thousands = max(request.target_ess / 1000, 1)
    in_all = np.clip(600 * SECOND / cost, 100_000, 1_000_000) * thousands
    return int(float(f"{in_all / request.chains:.2g}"))


class Tuner:
    """Goes from cheap approximations to the real chain, settling one thing at a time."""

    def __init__(
        self, model: CompiledModel, dataset: Dataset, request: Request, bench: Bench
    ) -> None:
        self._model, self._dataset, self._request, self._bench = model, dataset, request, bench
        self._priors = Priors(model.priors)
        self._choices: dict[str, str] = {}
        self._warnings: list[str] = []

    def tune(self) -> tuple[Plan, list[Chain]]:
        request = self._request
        given = "cle" if request.sampler == "mis" else request.dynamics
        allowed = steps.allowed_dynamics(self._model, self._dataset, given)
        landscape, modes = self._find_modes(allowed[0])
        choice = self._choose_dynamics(landscape, modes, allowed)

        only_walk = request.moves == "walk" or request.sampler == "mis"
        warm_up = WarmUp(modes, request.chains, only_walk, self._bench)
        self._warm(warm_up, choice, thoroughness=0.25)
        choice = self._pilot_at_draws(choice.estimator.schedule, warm_up)
        self._warm(warm_up, choice, thoroughness=1)
        choice = self._settle_step(choice, warm_up)

        name = request.sampler or "cpmmh"
        self._explain(choice, name)
        plan = Plan(
            choice.estimator,
            name,
            choice.rho,
            warm_up.moves,
            choice.noise.variance,
            warm_up.iterations,
            self._choices,
            tuple(self._warnings),
        )
        return plan, [chain.recounted() for chain in warm_up.chains]

    def _schedule(self, dynamics: str, dt: float) -> Schedule:
        return build_schedule(self._model.shape, self._dataset, dynamics, dt)

    def _find_modes(self, dynamics: str) -> tuple[Landscape, list[Mode]]:
        """With the step halved until that no longer moves the best mode, unless one is given."""
        dt, modes = self._request.dt or steps.first_step(self._dataset), list[Mode]()
        is_free = self._request.dt is None
        landscape = Landscape(self._model, self._schedule(dynamics, dt))
        for _ in range(steps.MOST_HALVINGS):
            modes = modes or landscape.search(self._bench.seed, self._bench.monitor)
            if not is_free or not steps.can_halve(self._model, landscape.approximation.schedule):
                break
            self._bench.monitor.progress("choosing the step", None)
            finer = Landscape(self._model, self._schedule(dynamics, dt / 2))
            moved = finer.refind(modes) if modes else []
            if moved and _shift(modes[0], moved) < 0.8 * steps.LARGEST_SHIFT:
                break
            landscape, modes, dt = finer, moved, dt / 2
        if not modes:
            raise InputError(
                "no parameter values were found at which the model's path and likelihood are finite",
                "Check the rates and observations for a division by zero or the log of zero, give "
                "starting values ('param k = 0.5 ~ lognormal(0, 2)'), or try a smaller --dt.",
            )
        return landscape, modes

    def _choose_dynamics(
        self, landscape: Landscape, modes: list[Mode], allowed: list[str]
    ) -> Choice:
        """The first of the ranked dynamics that a pilot at the mode finds workable."""
        model, request = self._model, self._request
        centre, grid = self._priors.natural(modes[0].point), landscape.approximation.schedule
        reference = landscape.approximation.filtered(centre)
        tried = []
        for dynamics, reason in steps.rank_dynamics(model, grid, reference, allowed):
            dt = grid.dt
            if request.dt is None and not steps.depends_on_step(model, dynamics):
                dt = steps.step_for_guide(model, self._dataset, grid, reference)
            choice = self._pilot(self._schedule(dynamics, dt), centre[None])
            tried.append((choice, reason))
            if choice.effort < math.log(_DEAREST_EXACT):
                break
        choice, reason = min(tried, key=lambda trial: trial[0].effort)
        if not choice.noise.alive:
            where = "at the likeliest parameter values"
            raise no_survivors(choice.estimator, self._dataset, choice.noise.death_node, where)
        if request.dynamics is None:
            self._choices["dynamics"] = "mis needs it" if request.sampler == "mis" else reason
        return choice

    def _pilot(self, schedule: Schedule, points: np.ndarray) -> Choice:
        pilot = Pilot(self._model, schedule, points, self._request, self._bench)
        choice, self._rivals = pilot.choose()
        return choice

    def _pilot_at_draws(self, schedule: Schedule, warm_up: WarmUp) -> Choice:
        points = pilot_points(np.concatenate(warm_up.draws), warm_up.moves.mixture)
        return self._pilot(schedule, self._priors.natural(points))

    def _warm(self, warm_up: WarmUp, choice: Choice, thoroughness: float) -> None:
        request = self._request
        sampler = make_sampler(request.sampler or "cpmmh", choice.estimator, choice.rho)
        longest = max(0.2 * iteration_cap(request, sampler.cost), 1000)
        if request.iterations is not None:
            longest = min(longest, max(request.iterations, 2000))
        warm_up.use(sampler, 1.0 if request.sampler == "mis" else choice.best_acceptance)
        warm_up.run(thoroughness, int(longest * thoroughness))

    def _settle_step(self, choice: Choice, warm_up: WarmUp) -> Choice:
        """Check the step with the real filter. Halve it if it is ours, else warn."""
        model, request = self._model, self._request
        if not steps.depends_on_step(model, choice.estimator.schedule.dynamics):
            if request.dt is None:
                self._choices["dt"] = steps.ONLY_PACES
            return choice
        if request.draws_only and request.dt is not None:
            return choice
        for attempt in range(4):
            schedule, draws = choice.estimator.schedule, np.concatenate(warm_up.draws)
            shift = steps.measure_shift(choice.estimator, self._dataset, draws, self._bench)
            may_halve = request.dt is None and attempt < 3 and steps.can_halve(model, schedule)
            if not shift.is_large or not may_halve:
                break
            choice = self._pilot_at_draws(
                self._schedule(schedule.dynamics, schedule.dt / 2), warm_up
            )
            self._warm(warm_up, choice, thoroughness=1)
        name = model.priors[shift.parameter].name
        effect = f"halving it moves the median of {name} by about {shift.sds:.2f} posterior sd"
        if request.dt is None:
            self._choices["dt"] = f"{effect}, and no other by more"
        if shift.is_large:
            advice = "Use a smaller --dt" + (", or leave it to be chosen." if request.dt else ".")
            self._warnings.append(f"The step dt = {schedule.dt:g} is coarse: {effect}. {advice}")
        return choice

    def _explain(self, choice: Choice, sampler: str) -> None:
        request = self._request
        if sampler == "mis":
            self._warnings += unused_by_mis(request)
            return
        reasons = {
            "filter": explain_filter(choice, self._rivals),
            "particles": f"they give the log-likelihood a variance of {choice.noise.variance:.2g}",
            "rho": f"it leaves a variance of {choice.noise.jitter[choice.rho]:.2g} in the log "
            "acceptance ratio",
            "sampler": "correlated estimates need fewer particles, and stick less",
        }
        if sampler == "pmmh":
            del reasons["rho"]
        self._choices |= {k: why for k, why in reasons.items() if getattr(request, k) is None}


def retune(plan: Plan, trace: Trace, request: Request, bench: Bench) -> tuple[Plan, list[Chain]]:
    """For chains that do far worse than in warm-up: their draws become more warm-up.

    A long stay at one point is the mark of a rare, huge estimate, which more particles cure.
    """
    estimator, choices, variance = plan.estimator, dict(plan.choices), plan.variance
    longest = max(chain.tallies[LONGEST_STAY] for chain in trace.chains)
    may_grow = request.particles is None and 3 * estimator.particles <= most_particles(estimator)
    is_filtered = plan.sampler_name != "mis"
    if is_filtered and may_grow and longest > max(100, trace.iterations / 50):
        choices["particles"] = f"a chain stuck with {estimator.particles}, so sampling began again"
        estimator, variance = replace(estimator, particles=3 * estimator.particles), variance / 3
    bench = replace(bench, seed=int(new_stream(bench.seed, "retuning", plan.retunings)[0]))
    warm_up = WarmUp.from_draws(trace.points, plan.moves, bench)
    best_acceptance = math.erfc(variance**0.5 / 2) if is_filtered else 1.0
    warm_up.use(make_sampler(plan.sampler_name, estimator, plan.rho), best_acceptance)
    warm_up.run(1, trace.iterations // 2)
    plan = replace(plan, estimator=estimator, moves=warm_up.moves, variance=variance)
    plan = replace(plan, warm_up=trace.iterations, choices=choices, retunings=plan.retunings + 1)
    return plan, [chain.recounted() for chain in warm_up.chains]


def explain_filter(choice: Choice, rivals: dict[str, Choice]) -> str:
    others = [name for name in rivals if name != choice.estimator.filter]
    if not others:
        return "it needs only the fewest particles, so no other can be much faster"
    return f"it was more efficient than the {' and '.join(others)} filters in a pilot run"


def _shift(mode: Mode, moved: list[Mode]) -> float:
    """In sds of the most affected parameter, to the nearest of the moved modes."""
    sds = np.sqrt(np.diag(mode.covariance))
    return min(float(np.max(np.abs(other.point - mode.point) / sds)) for other in moved)
