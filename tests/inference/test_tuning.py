"""Tuning on the posteriors and settings that could mislead it."""

import numpy as np
import pytest
from inference import driving
from inference.chains import chain_mean
from inference.driving import Measured, fit, load
from scipy import stats

from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.inference.evidence import log_mean
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import build_schedule

DOSES = np.array([1.0, 1.3, 1.6, 2.0])
RESPONSES = np.array([10.05, 10.0, 10.0, 9.85])
SATURATING = """
X -> 0 : 1
species X = 100
input dose
param top ~ lognormal(0, 10)
param half ~ lognormal(0, 10)
observe y ~ normal(top * half^2 / (half^2 + dose^2), 0.05)
"""
DECAY = "X -> 0 : k\nspecies X = 500\nobserve X ~ normal(X, 3)\n"
DECAY_ROWS = "time,X 0,500 1,301 2,180 3,115 4,66"


def test_a_plateau_far_from_the_mode_gets_its_share():
    rows = " ".join(f"{i},{x},{y}" for i, (x, y) in enumerate(zip(DOSES, RESPONSES, strict=True)))
    outcome = fit(*load(SATURATING, f"time,dose,y {rows}"), dynamics="cle", dt=1)
    log_top, log_half = np.meshgrid(np.linspace(2.2, 2.45, 500), np.linspace(1, 45, 4000))
    means = np.exp(log_top)[..., None] / (1 + DOSES**2 / np.exp(2 * log_half)[..., None])
    density = stats.norm.pdf(RESPONSES, means, 0.05).prod(axis=-1)
    density *= stats.norm.pdf(log_top, 0, 10) * stats.norm.pdf(log_half, 0, 10)
    share = density[log_half > 4].sum() / density.sum()
    assert 0.1 < share < 0.9
    assert outcome.converged
    assert chain_mean(outcome.unconstrained[..., 1] > 4).agrees(share)


def test_a_step_longer_than_the_gaps_is_still_checked():
    outcome = fit(*load(DECAY, DECAY_ROWS), dynamics="cle", dt=5)
    assert any("coarse" in warning for warning in outcome.warnings)


def test_a_prior_whose_draws_all_underflow_can_be_fitted():
    outcome = fit(*load(DECAY + "param k ~ gamma(0.0001, 0.0001)", DECAY_ROWS))
    assert outcome.converged
    assert 0.45 < np.median(outcome.draws) < 0.55


@pytest.mark.parametrize(("target", "converged"), [(None, True), (50_000, False)])
def test_a_target_given_with_the_iterations_is_obeyed(target, converged):
    outcome = fit(*load(DECAY, DECAY_ROWS), iterations=500, target_ess=target)
    assert outcome.converged == converged


def test_the_guided_filter_holds_where_the_linearised_step_is_unstable():
    model, dataset = load(
        "0 -> A : 9\n0 -> B : 0.1\nA -> 0 : fast\nB -> 0 : 0.7\nA + B -> 2 B : 1.6\n"
        "species A = 5, B = 5\nparam fast = 20 ~ lognormal(0, 2)\nobserve B = B",
        "time,B " + " ".join(f"{t},{b}" for t, b in enumerate([5, 5, 1, *[0] * 12, 1, 3, 6, 4, 0])),
    )
    schedule = build_schedule(model.structure, dataset, Target(DYNAMICS["leap"], 0.2))
    reference = KalmanFilter(model, schedule).smoothed(np.array([1.0]))
    points, stream = np.full((400, 1), 20.0), driving.stream(1)
    guided = ParticleFilter(model, schedule, reference, "guided", 64).estimates(points, stream)
    plain = ParticleFilter(model, schedule, reference, "bootstrap", 1000).estimates(points, stream)
    (ours, our_error), (theirs, their_error) = log_mean(guided.values), log_mean(plain.values)
    assert our_error < 0.1
    assert Measured(ours - theirs, np.hypot(our_error, their_error)).agrees(0)
