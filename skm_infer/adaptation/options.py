"""The ways of computing or approximating the jump process's likelihood, and their prices.

An option's price is its effort, less an allowance if it is exact, plus a penalty if it is in
doubt or has failed a check. Finding a price takes work, so an option is a generator of rising
lower bounds, and only the one whose bound is least is worked on: a best-first search.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.adaptation import step_size
from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.kinetics import Kinetics
from skm_infer.adaptation.pilot import Choice, Pilot
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.kalman_likelihood import KalmanLikelihood
from skm_infer.likelihoods.master.equation import MasterEquation, project
from skm_infer.likelihoods.master.sketch import sketch
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.tracing.values import LANES

EULER, STABLE, LEAP, EXACT = (DYNAMICS[name] for name in ("cle", "lna", "leap", "exact"))
BINOMIAL = DYNAMICS["binomial"]

# Prices are for one of a fit's few thousand useful iterations, so a millisecond is a few seconds.
_ALLOWANCE = 1e-3 * SECOND  # an exact option is free up to this effort
_EXACT_DISCOUNT = 3  # and beyond it is worth so much more, as it needs no checks or finer steps
_NO_PILOT = 3e-5 * SECOND  # what the master equation saves in having no noise to measure
_DOUBTED = 3e-3 * SECOND
_REFUTED = 0.1 * SECOND
_GAUSSIAN = 1e-3 * SECOND  # particles that cost less are too quick to be worth a further check
_PATH_PARTICLES = 4 * LANES
_LEAST_JUMP_EFFORT = 4  # times the cost of one block: a pilot under jumps seldom finds less
_EQUATION_EFFORT = 2  # times its cost at the centre: paths are extra, and the tails are dearer
_DEEPENING = 4  # times the last limit on its cost, at each try
_LEAST_TERM = 300  # nanoseconds to filter an experiment; identical ones each need their own
_MOST_SHARED_WASTE = 8  # likewise; more may be the fault of the dynamics that were piloted
_REACH = 2  # as `Pilot` takes it: the posterior may lie far from the surrogate's
_SCREENED, _PROMISING = 24, 8  # draws from the surrogate posterior, and the best, to pilot at

_AFFORDABLE = "the jump process itself is affordable"


@dataclass(frozen=True)
class _Tariff:
    dynamics: Dynamics
    penalty: float = 0.0

    def price(self, effort: float) -> float:
        is_exact = self.dynamics == EXACT
        return self.penalty + ((effort - _ALLOWANCE) / _EXACT_DISCOUNT if is_exact else effort)

    def effort_at(self, price: float) -> float:
        price -= self.penalty
        return price * _EXACT_DISCOUNT + _ALLOWANCE if self.dynamics == EXACT else price


class Options:
    """One search. No option counts whose effort and penalty exceed `most_effort`."""

    def __init__(self, tuning: Tuning, context: RunContext, most_effort: float = math.inf) -> None:
        context = replace(context, relaxation=tuning.relaxation)
        self._tuning, self._context, self._most_effort = tuning, context, most_effort
        self._kinetics = Kinetics(context, tuning.surrogate, tuning.sample.centre)
        self._best: tuple[Choice, dict[str, str]] | None = None
        self._lowest, self._waste = math.inf, 1.0
        self._unpiloted: list[Iterator[float]] = []

    def cheapest(
        self,
        filtered: Iterable[Dynamics],
        with_master_equation: bool,
        by_kalman: Iterable[Dynamics] = (),
    ) -> tuple[Choice, dict[str, str]] | None:
        """The choice and its reasons, among particle filters under these dynamics, and the rest."""
        options = [self._master_equation()] if with_master_equation else []
        self._unpiloted = list(map(self._kalman_filter, by_kalman))
        options += [*map(self._particle_filter, filtered), *self._unpiloted]
        queue = [(-math.inf, index) for index in range(len(options))]
        while queue and queue[0][0] < self._lowest:
            index = heapq.heappop(queue)[1]
            if (bound := next(options[index], None)) is not None:
                heapq.heappush(queue, (bound, index))
        return self._best

    def _rival(self, tariff: _Tariff) -> float:
        """The effort to beat."""
        return min(tariff.effort_at(self._lowest), self._most_effort - tariff.penalty)

    def _offer(self, tariff: _Tariff, choice: Choice, reasons: dict[str, str]) -> None:
        if choice.effort < (rival := self._rival(tariff)) or rival == math.inf:
            self._best, self._lowest = (choice, reasons), tariff.price(choice.effort)

    def _master_equation(self) -> Iterator[float]:
        """Its refusal is raised only if it was asked for."""
        context, tariff = self._context.merged, _Tariff(EXACT, -_NO_PILOT)
        model, is_asked = context.model, context.request.filter == "fsp"
        if model.lattice.obstacle and not is_asked:
            return
        schedule = context.schedule(Target(EXACT, math.inf))
        points = context.priors.spanning(self._points_to_cover())
        equation: MasterEquation | None = None
        if is_asked:
            equation = project(model, context.dataset, schedule, points)
        else:  # finding sets takes many solutions, so cheaper options come before dearer tries
            least, limit = sketch(model, schedule, points[0]).cost, 0.0
            while equation is None:
                yield tariff.price(_EQUATION_EFFORT * least)
                most = min(self._rival(tariff) / _EQUATION_EFFORT, _REFUTED)
                if least >= most or limit == _REFUTED:
                    return
                least = min(_DEEPENING * max(least, _ALLOWANCE), most)
                limit = min(_DEEPENING * least, _REFUTED)  # sets are dearer until they are cut back
                with suppress(InputError):
                    equation = project(model, context.dataset, schedule, points, limit)
        found = equation.estimates(points, context.stream(Purpose.PILOT))
        alive = float(np.isfinite(found.values).any())
        why = {"filter": f"the master equation on {equation.states:,} states is exact and cheapest"}
        effort = _EQUATION_EFFORT * equation.cost
        choice = Choice(equation, effort, alive=alive, death_node=found.death_node)
        self._offer(tariff, replace(choice, reasons=why), {"dynamics": _AFFORDABLE})

    def _points_to_cover(self) -> np.ndarray:
        """The centre and some draws; and the points at which earlier sets proved too small."""
        sample, failed = self._tuning.sample, self._tuning.failed
        count = min(_PROMISING, len(sample.points) - 1)
        drawn = sample.resampled(self._context.generator(Purpose.PILOT), count)
        short = [check.points for check in failed if check.subject == "states"]
        return np.vstack([sample.centre, drawn, *short])

    def _particle_filter(self, dynamics: Dynamics) -> Iterator[float]:
        return self._filter(dynamics, *self._judged(dynamics), self._least_effort, self._pilot)

    def _kalman_filter(self, dynamics: Dynamics) -> Iterator[float]:
        """Once refuted, it yields only to particles that would finish at the chains' own pace."""
        (tariff, reasons), penalty = self._judged(dynamics), _GAUSSIAN
        why = "it costs a fraction of a particle filter"
        if self._context.request.filter == "kalman":  # so jumps were never weighed
            reasons["dynamics"] = "the Kalman filter needs a diffusion, and this is the cheapest"
        if any(check.subject == "kalman" for check in self._tuning.failed):
            penalty = max(_REFUTED * self._tuning.efficiency, penalty)

        def chosen(block: ParticleFilter, tariff: _Tariff = tariff) -> Choice:
            likelihood = KalmanLikelihood.beside(replace(block, particles=_PATH_PARTICLES))
            return Choice(likelihood, likelihood.cost, reasons={"filter": why})

        tariff = replace(tariff, penalty=tariff.penalty + penalty)
        return self._filter(dynamics, tariff, reasons, lambda block: chosen(block).effort, chosen)

    def _filter(
        self,
        dynamics: Dynamics,
        tariff: _Tariff,
        reasons: dict[str, str],
        least_effort: Callable[[ParticleFilter], float],
        choose: Callable[[ParticleFilter, _Tariff], Choice],
    ) -> Iterator[float]:
        """At the longest step that will do. The functions take one block of particles at a step."""
        context, failed = self._context, self._tuning.failed
        yield tariff.price(_LEAST_TERM * len(context.dataset.experiments))
        if dynamics == EXACT:
            target, reasons["dt"] = self._kinetics.paced(EXACT), "it only paces the proposals"
        else:
            target = Target(
                dynamics, context.request.dt or step_size.coarsest(context, dynamics).dt
            )
        if dynamics.depends_on_step(context.model.structure):
            reasons["dt"] = "the longest halving of the usual gap that a finer step agrees with"
        steps = step_size.Steps(context, self._tuning.sample)
        too_long = [
            c.target.dt for c in failed if c.subject == "step" and c.target.dynamics == dynamics
        ]
        while True:
            block = self._one_block(target)
            yield tariff.price(least_effort(block))
            least = least_effort(block)  # others may have been piloted meanwhile
            if least >= self._rival(tariff):
                return
            if target.dt < min(too_long, default=math.inf) and steps.is_fine(target):
                break
            if (shorter := step_size.halved(context, target)) == target:
                tariff = replace(tariff, penalty=tariff.penalty + _REFUTED)
                yield tariff.price(least)
                break
            target = shorter
        if least < self._rival(tariff):
            self._offer(tariff, choose(block, tariff), reasons)

    def _least_effort(self, block: ParticleFilter) -> float:
        """Stepped dynamics share a guide, so the noise that one pilot found awaits the others."""
        dynamics = block.schedule.dynamics
        own = _LEAST_JUMP_EFFORT if dynamics.is_discrete else 1
        return block.cost * max(own, 1 if dynamics == EXACT else self._waste)

    def _judged(self, dynamics: Dynamics) -> tuple[_Tariff, dict[str, str]]:
        """What is held against these dynamics, and why they would have been chosen."""
        doubt, penalty = self._kinetics.doubt(), _DOUBTED
        if any(check.subject == "diffusion" for check in self._tuning.failed):
            doubt, penalty = "a diffusion moved the posterior", _REFUTED
        if dynamics == EXACT:
            penalty, reason = 0, _AFFORDABLE
        elif dynamics.is_discrete and self._context.model.structure.noisy_reactions:
            penalty, reason = 0, "a rate has noise, which the exact dynamics cannot follow"
        elif dynamics.is_discrete:
            penalty, reason = 0, f"{doubt or 'it is cheap'}, and the exact dynamics would be slow"
        elif doubt:
            reason = f"{doubt}, but jumps would be too slow to follow"
        else:
            penalty, reason = 0, "counts and firings are many, and this diffusion is the cheapest"
        return _Tariff(dynamics, penalty), {"dynamics": reason}

    def _one_block(self, target: Target) -> ParticleFilter:
        context, centre = self._context, self._tuning.sample.centre
        schedule, filter = context.schedule(target), context.request.filter
        filter = "guided" if filter in (None, "kalman") else filter
        reference = KalmanFilter(context.model, schedule).filtered(context.priors.natural(centre))
        return ParticleFilter(
            context.model, schedule, reference, filter, LANES, widens=target.dynamics.is_discrete
        )

    def _pilot(self, block: ParticleFilter, tariff: _Tariff) -> Choice:
        """At low counts the surrogate can be far off, so a filter picks among its draws."""
        context, sample = self._context, self._tuning.sample
        points = sample.points
        if len(points) > 1:
            drawn = sample.resampled(context.generator(Purpose.PILOT), _SCREENED)
            points = np.vstack([sample.centre, context.priors.given_or(sample.centre), drawn])
            screen = replace(block, particles=2 * LANES)
            scores = context.log_posterior(screen, points, (Purpose.PILOT, 0))
            points = points[np.argsort(-scores, kind="stable")[:_PROMISING]]
        pilot = Pilot(context, block.schedule, context.priors.natural(points), reach=_REACH)
        for option in self._unpiloted[:1]:  # its price bounds what a hopeless filter may spend
            list(option)
        choice = pilot.choose(self._rival(tariff))
        self._waste = min(choice.effort / block.cost, _MOST_SHARED_WASTE)
        return choice
