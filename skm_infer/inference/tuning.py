"""Tuning, as a short list of stages that can be stopped and resumed between any two rounds.

The stages that settle the target use a fixed seed, so that two seeds never fit two models.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from skm_infer.adaptation.base import Adapter, Tuning
from skm_infer.adaptation.blocked_warm_up import BlockedWarmUp, RoughBlockedWarmUp
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.importance import ImportanceAdapter
from skm_infer.adaptation.initialisation import initialise
from skm_infer.adaptation.pilot import Pilot
from skm_infer.adaptation.population import initialise_population
from skm_infer.adaptation.relaxation import with_relaxation
from skm_infer.adaptation.target import choose_target
from skm_infer.adaptation.verification import verify
from skm_infer.adaptation.warm_up import RoughWarmUp, WarmUp
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.transport import Collapsed
from skm_infer.tracing.values import LANES

_MOST_TARGETS = 5
_PILOT_POINTS, _OUTLYING_SHARE = 64, 0.04


class Stage(IntEnum):
    TARGET, IMPORTANCE, LOCATION, VERIFICATION, PARTICLES, WARM_UP, SAMPLING = range(7)


_WORDS = dict.fromkeys(Stage, "finding the posterior") | {
    Stage.TARGET: "choosing the dynamics and the filter",
    Stage.VERIFICATION: "checking the approximations",
    Stage.PARTICLES: "choosing the particles",
    Stage.WARM_UP: "warming up",
}
_ADAPTERS: dict[int, type[Adapter]] = {
    Stage.IMPORTANCE: ImportanceAdapter,
    Stage.LOCATION: RoughWarmUp,
    Stage.WARM_UP: WarmUp,
}
_BLOCKED_ADAPTERS: dict[int, type[Adapter]] = {
    Stage.LOCATION: RoughBlockedWarmUp,
    Stage.WARM_UP: BlockedWarmUp,
}


@dataclass(frozen=True, eq=False)
class Tuner:
    """Tuning between two rounds."""

    tuning: Tuning
    stage: int = Stage.TARGET
    adapter: Adapter | None = None
    retunings: int = 0
    fewest_particles: int = LANES

    @classmethod
    def begin(cls, context: RunContext) -> "Tuner":
        first = initialise_population if context.layout.is_hierarchical else initialise
        return cls(with_relaxation(first, replace(context.merged, seed=0, stage="finding a start")))

    def run_to(
        self, goal: Stage, context: RunContext, pause: Callable[["Tuner"], None] = lambda _: None
    ) -> "Tuner":
        """`pause` sees every state from which the work could be resumed."""
        while self.stage < goal:
            pause(self)
            seed = context.seed if self.stage > Stage.VERIFICATION else 0
            attempt = len(self.tuning.failed) + _MOST_TARGETS * self.retunings
            words = _WORDS[Stage(self.stage)]
            self = self._advanced(replace(context, seed=seed, attempt=attempt, stage=words))
        return self

    def _advanced(self, context: RunContext) -> "Tuner":
        tuning, adapter = self.tuning, self.adapter
        adapters = _BLOCKED_ADAPTERS if tuning.transport else _ADAPTERS
        context = replace(context, scale=Collapsed(tuning.transport) if tuning.transport else None)
        context = replace(context, relaxation=tuning.relaxation)
        context.report()
        if self.stage == Stage.TARGET:
            tuning = choose_target(tuning, context)
        elif self.stage == Stage.VERIFICATION:
            return self._verified(context)
        elif self.stage == Stage.PARTICLES:
            tuning = _with_particles(tuning, context, self.fewest_particles)
        elif self.stage in adapters:
            adapter = adapter or adapters[self.stage].init(tuning, context)
            if not adapter.is_done:
                return replace(self, adapter=adapter.update(adapter.probe(context), context))
            tuning = tuning.updated(*adapter.final())
        return replace(self, tuning=tuning, stage=self.stage + 1, adapter=None)

    def _verified(self, context: RunContext) -> "Tuner":
        """A failed check goes back to the choice of target, unless that has nothing better."""
        request, used = context.request, self.tuning.choice.likelihood
        target = used.schedule.target
        is_given = request.dynamics is not None and request.dt is not None
        if request.draws_only and is_given:
            return replace(self, stage=self.stage + 1)
        tuning, failed = verify(self.tuning, context)
        if (
            failed
            and (failed.subject in ("states", "relaxation", "kalman") or not is_given)
            and len(tuning.failed) + 1 < _MOST_TARGETS
        ):
            again = choose_target(replace(tuning, failed=(*tuning.failed, failed)), context)
            new = again.choice.likelihood
            is_new = type(new) is not type(used)
            is_new |= new.schedule.target != target and failed.subject != "kalman"
            if failed.subject == "states" or is_new:
                # The Kalman likelihood's own check comes last, whichever one failed.
                is_last = used.unbiased is used or failed.subject == "kalman"
                check = tuning.checked[-1 if is_last else -2]
                context.monitor.announce(f"checked {check}; trying a truer likelihood")
                return replace(self, tuning=again, stage=Stage.IMPORTANCE)
        return replace(self, tuning=tuning, stage=self.stage + 1)


def _with_particles(tuning: Tuning, context: RunContext, fewest: int) -> Tuning:
    """A pilot at the central draw, at typical ones and at outlying ones, where chains stick."""
    likelihood, sample = tuning.choice.likelihood, tuning.sample
    if not likelihood.is_noisy:
        return tuning
    generator = context.generator(Purpose.PILOT)
    order = np.argsort(tuning.proposal.mixture.log_density(sample.points))
    outlying = order[: np.searchsorted(sample.weights[order].cumsum(), _OUTLYING_SHARE) + 1]
    points = sample.resampled(generator, _PILOT_POINTS)
    points[3::3] = sample.part(outlying).resampled(generator, len(points[3::3]))
    points[0] = sample.centre
    choice = Pilot(context, likelihood.schedule, context.priors.natural(points), fewest).choose()
    return replace(tuning, choice=choice) if choice.alive else tuning
