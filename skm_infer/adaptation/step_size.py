"""The one rule for dt: halve it until a step of a quarter the length changes little."""

from dataclasses import replace
from functools import cache

import numpy as np

from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.shift import HARMLESS, Design, Shift
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.schedule import most_steps
from skm_infer.likelihoods.streams import Purpose

FINER = 4  # one halving can change little while the step is still far too long

_AIM = 0.75 * HARMLESS  # on the surrogate, so that the true likelihood seldom asks for more
_EVIDENCE_AIM = 0.3  # in the log evidence
_MOST_HALVINGS = 9
_DRAWS = 40


def usual_gap(context: RunContext) -> float:
    """Between data times. A few long gaps raise it, since they would hold most of the steps."""
    experiments = context.dataset.experiments
    gaps = np.concatenate([np.diff(np.unique([e.start, *e.times])) for e in experiments])
    return float(f"{max(np.median(gaps), gaps.mean() / 4):.12g}") if len(gaps) else 1.0


def coarsest(context: RunContext, dynamics: Dynamics) -> Target:
    return Target(dynamics, max(usual_gap(context) / 2, context.request.dt or 0))


def halved(context: RunContext, target: Target) -> Target:
    """No finer than a given step, or than leaves room to check it: else the same target."""
    dt, given = target.dt / 2, context.request.dt
    if given:
        return replace(target, dt=given if dt < 2 * given else dt)
    steps = 2 * FINER * context.schedule(target).steps.sum()
    is_possible = steps <= most_steps(context.model.structure)
    return replace(target, dt=dt) if is_possible and dt >= _finest(context) else target


def finer(context: RunContext, target: Target) -> Target:
    """A quarter of the longest step taken, which is less than dt where data are closer."""
    longest = float(context.schedule(target).nodes["dt"].max())
    return replace(target, dt=(target.dt if longest > target.dt / 2 else longest or 1) / FINER)


def refine(context: RunContext, target: Target, sample: Sample) -> tuple[Target, Shift]:
    """The first of its halvings that the Kalman filter finds harmless, or else the last."""
    design = Design.of(sample, context.generator(Purpose.DESIGN), _DRAWS)
    log_posterior = cache(lambda target: kalman_log_posterior(context, target, design))
    if not target.dynamics.depends_on_step(context.model.structure):
        return target, Shift(0, 0, 0, 0)
    while target.dt != context.request.dt:
        context.report()
        shift = design.shift(log_posterior(target), log_posterior(finer(context, target)))
        if (shift.sds < _AIM and abs(shift.gap) < _EVIDENCE_AIM) or halved(
            context, target
        ) == target:
            return target, shift
        target = halved(context, target)
    return target, Shift(0, 0, 0, 0)


def kalman_log_posterior(context: RunContext, target: Target, design: Design) -> np.ndarray:
    natural, log_prior = context.priors.evaluate(design.points)
    kalman = KalmanFilter(context.model, context.schedule(target))
    return kalman.log_likelihoods(natural) + log_prior


def _finest(context: RunContext) -> float:
    return usual_gap(context) / 2 ** (_MOST_HALVINGS + 1)
