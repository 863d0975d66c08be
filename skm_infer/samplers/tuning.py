"""From a request to a plan: every choice that the user left open, made and explained."""

import math
from dataclasses import replace

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.streams import new_stream
from skm_infer.mcmc.chain import LONGEST_STAY, Chain
from skm_infer.mcmc.priors import Priors
from skm_infer.samplers import discretisation as steps
from skm_infer.samplers.batches import Bench
from skm_infer.samplers.failures import check_memory, unused_by_mis
from skm_infer.samplers.groundwork import lay_groundwork
from skm_infer.samplers.interface import Request
from skm_infer.samplers.named import build_schedule
from skm_infer.samplers.pilot import Choice, Pilot, explain_filter, most_particles, pilot_points
from skm_infer.samplers.plan import Plan, iteration_cap, make_sampler
from skm_infer.samplers.trace import Trace
from skm_infer.samplers.warm_up import WarmUp


class Tuner:
    """Goes from cheap approximations to the real chain, settling one thing at a time."""

    def __init__(
        self, model: CompiledModel, dataset: Dataset, request: Request, bench: Bench
    ) -> None:
        self._model, self._dataset, self._request, self._bench = model, dataset, request, bench
        self._choices: dict[str, str] = {}
        self._warnings: list[str] = []
        self._rivals: dict[str, Choice] = {}  # the best of each filter, in the latest pilot

    def tune(self) -> tuple[Plan, list[Chain]]:
        request = self._request
        groundwork = lay_groundwork(self._model, self._dataset, request, self._bench)
        if request.dynamics is None:
            is_mis = request.sampler == "mis"
            self._choices["dynamics"] = "mis needs it" if is_mis else groundwork.reason

        only_walk = request.moves == "walk" or request.sampler == "mis"
        warm_up = WarmUp(
            groundwork.mode, groundwork.outline, request.chains, only_walk, self._bench
        )
        estimator = groundwork.choice.estimator
        is_smooth = estimator.schedule.dynamics.name == "cle" and not self._model.structure.triggers
        warm_up.may_glide = is_smooth and not only_walk and len(self._model.priors) >= 6
        self._warm(warm_up, groundwork.choice, thoroughness=0.25)
        choice = self._pilot_at_draws(estimator.schedule, warm_up)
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
            glides=warm_up.glides,
        )
        return plan, [chain.recounted() for chain in warm_up.chains]

    def _pilot_at_draws(self, schedule: Schedule, warm_up: WarmUp) -> Choice:
        points = pilot_points(np.concatenate(warm_up.draws), warm_up.moves.mixture)
        natural = Priors(self._model.priors).natural(points)
        pilot = Pilot(self._model, schedule, natural, self._request, self._bench)
        choice, self._rivals = pilot.choose()
        return choice

    def _warm(self, warm_up: WarmUp, choice: Choice, thoroughness: float) -> None:
        request = self._request
        check_memory(choice.estimator, request.chains)
        name = request.sampler or "cpmmh"
        sampler = make_sampler(name, choice.estimator, choice.rho, warm_up.glides)
        longest = max(0.2 * iteration_cap(request, sampler.cost), 1000)
        if request.iterations is not None:
            longest = min(longest, max(request.iterations, 2000))
        warm_up.use(sampler, 1.0 if request.sampler == "mis" else choice.best_acceptance)
        warm_up.run(thoroughness, int(longest * thoroughness))
        if warm_up.should_glide:
            self._choices["moves"] = "with Hamiltonian moves, as no mixture fitted the posterior"
            warm_up.begin_gliding()
            self._warm(warm_up, choice, thoroughness)

    def _settle_step(self, choice: Choice, warm_up: WarmUp) -> Choice:
        """Check the step with the real filter. Halve it if it is ours, else warn."""
        model, request = self._model, self._request
        if not steps.depends_on_step(model, choice.estimator.schedule.dynamics.name):
            if request.dt is None:
                self._choices["dt"] = steps.ONLY_PACES
            return choice
        if request.draws_only and request.dt is not None:
            return choice
        for attempt in range(4):
            schedule, draws = choice.estimator.schedule, np.concatenate(warm_up.draws)
            try:
                shift = steps.measure_shift(choice.estimator, self._dataset, draws, self._bench)
            except InputError:
                self._warnings.append("the step was not checked: half of it would pass a limit.")
                return choice
            may_halve = request.dt is None and attempt < 3 and steps.can_halve(model, schedule)
            if not shift.is_large or not may_halve:
                break
            finer = build_schedule(
                model.structure, self._dataset, schedule.dynamics.name, steps.halved(schedule)
            )
            choice = self._pilot_at_draws(finer, warm_up)
            self._warm(warm_up, choice, thoroughness=1)
        name = model.priors[shift.parameter].name
        effect = f"halving it moves the median of {name} by about {shift.sds:.2f} posterior sd"
        if request.dt is None:
            self._choices["dt"] = f"{effect}, and no other by more"
        if shift.is_large:
            advice = "Use a smaller --dt" + (", or leave it to be chosen." if request.dt else ".")
            self._warnings.append(f"the step dt = {schedule.dt:g} is coarse: {effect}. {advice}")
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
    choices["moves"] = f"refitted to {trace.iterations:,} slow iterations, which were discarded"
    may_grow = request.particles is None and 3 * estimator.particles <= most_particles(estimator)
    is_filtered = plan.sampler_name != "mis"
    if is_filtered and may_grow and longest > max(100, trace.iterations / 50):
        choices["particles"] = f"a chain stuck with {estimator.particles}, so sampling began again"
        estimator, variance = replace(estimator, particles=3 * estimator.particles), variance / 3
    bench = replace(bench, seed=int(new_stream(bench.seed, "retuning", plan.retunings)[0]))
    warm_up = WarmUp.from_draws(trace.points, plan.moves, bench)
    best_acceptance = math.erfc(variance**0.5 / 2) if is_filtered else 1.0
    warm_up.glides = plan.glides
    warm_up.use(make_sampler(plan.sampler_name, estimator, plan.rho, plan.glides), best_acceptance)
    warm_up.run(1, trace.iterations // 2)
    plan = replace(plan, estimator=estimator, moves=warm_up.moves, variance=variance)
    plan = replace(plan, warm_up=trace.iterations, choices=choices, retunings=plan.retunings + 1)
    return plan, [chain.recounted() for chain in warm_up.chains]
