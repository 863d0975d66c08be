"""The one rule for dt: halve it until a step of a quarter the length changes little."""

from dataclasses import replace
from functools import cache

import numpy as np

from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.shift import HARMLESS, Design, Shift
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.schedule import most_steps
from skm_infer.likelihoods.streams import Purpose

FINER = 4  # one halving can change little while the step is still far too long

_AIM = 0.75 * HARMLESS  # on the surrogate, so that the true likelihood seldom asks for more
# In the log evidence. That is a by-product, and not worth doubling a fit that takes minutes.
_EVIDENCE_AIMS = {False: 0.3, True: 1.0}
_DEAR = 4e-4 * SECOND  # for the Kalman filter, which a particle filter exceeds some twentyfold
_MOST_HALVINGS = 9
_DRAWS = 160  # fewer overstate the largest of many shifts, and halve the step for nothing


def usual_gap(context: RunContext) -> float:
    """Between data times. A few long gaps raise it, since they would hold most of the steps."""
    experiments, before = context.dataset.merged.experiments, context.relaxation
    gaps = np.concatenate([np.diff(np.unique([e.start - before, *e.times])) for e in experiments])
    return float(f"{max(np.median(gaps), gaps.mean() / 4):.12g}") if len(gaps) else 1.0


def coarsest(context: RunContext, dynamics: Dynamics) -> Target:
    """Half the usual gap; a whole one if the step is second order, or a population's is dear."""
    longest = usual_gap(context) / (1 if dynamics.order > 1 or len(context.layout.units) > 1 else 2)
    return Target(dynamics, max(longest, context.request.dt or 0))


def halved(context: RunContext, target: Target) -> Target:
    """No finer than a given step, or than leaves room to check it: else the same target."""
    dt, given = target.dt / 2, context.request.dt
    if given:
        return replace(target, dt=given if dt < 2 * given else dt)
    steps = 2 * FINER * context.merged.schedule(target).steps.sum()
    is_possible = steps <= most_steps(context.model.structure)
    return replace(target, dt=dt) if is_possible and dt >= _finest(context) else target


def finer(context: RunContext, target: Target) -> Target:
    """A quarter of the longest step taken, which is less than dt where data are closer."""
    longest = float(context.merged.schedule(target).nodes["dt"].max())
    return replace(target, dt=(target.dt if longest > target.dt / 2 else longest or 1) / FINER)


def evidence_aim(context: RunContext, target: Target) -> float:
    """The most by which a finer step should move the log evidence."""
    kalman = KalmanFilter(context.model, context.merged.schedule(target))
    return _EVIDENCE_AIMS[bool(kalman.cost > _DEAR)]


class Steps:
    """Judges steps by the Kalman filter, which has no noise, across a sample and beyond it."""

    def __init__(self, context: RunContext, sample: Sample) -> None:
        self._context = context
        self._design = Design.of(sample, context.generator(Purpose.DESIGN), _DRAWS)
        self._log_posterior = cache(self._evaluated)

    def shift(self, target: Target) -> Shift:
        """That a finer step would cause."""
        truer = finer(self._context, target)
        return self._design.shift(self._log_posterior(target), self._log_posterior(truer))

    def is_fine(self, target: Target) -> bool:
        """A step that was given is, here: it is for verification to warn."""
        context = self._context
        has_step = target.dynamics.depends_on_step(context.model.structure)
        if not has_step or target.dt == context.request.dt:
            return True
        context.report()
        shift = self.shift(target)
        return shift.sds < _AIM and abs(shift.gap) < evidence_aim(context, target)

    def refined(self, target: Target) -> Target:
        """The first of its halvings that is fine, or else the last."""
        while not self.is_fine(target) and (shorter := halved(self._context, target)) != target:
            target = shorter
        return target

    def _evaluated(self, target: Target) -> np.ndarray:
        natural, log_prior = self._context.priors.evaluate(self._design.points)
        kalman = KalmanFilter(self._context.model, self._context.merged.schedule(target))
        return kalman.log_likelihoods(natural) + log_prior


def _finest(context: RunContext) -> float:
    return usual_gap(context) / 2 ** (_MOST_HALVINGS + 1)
