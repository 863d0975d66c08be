"""Tuning on the posteriors and settings that could mislead it."""

import numpy as np
import pytest
from inference import driving
from inference.chains import chain_mean
from inference.driving import Measured, fit, load
from scipy import stats

from skm_infer.adaptation import warm_up
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.inference import explanation, health, run
from skm_infer.inference.evidence import log_mean
from skm_infer.inference.stopping import Convergence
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


def warmed_up(monkeypatch, model, table, **settings):
    found, final = [], warm_up.WarmUp.final
    monkeypatch.setattr(warm_up.WarmUp, "final", lambda self: found.append(self) or final(self))
    fit(*load(model, table), chains=1, iterations=20, draws_only=True, **settings)
    return found[-1]


def test_a_walk_is_scaled_to_a_long_tail(monkeypatch):
    """The data say nothing, and the log of this gamma has an sd of 2.2, mostly on one side."""
    model = "X -> 0 : 1\nspecies X = 5\nparam k ~ gamma(0.5, 1)\nobserve y ~ normal(k, 1000)"
    proposal = warmed_up(monkeypatch, model, "time,y 0,1", moves="walk", dynamics="ode").proposal
    assert proposal.factors[0, 0, 0] == pytest.approx(np.pi / np.sqrt(2), rel=0.2)


@pytest.mark.parametrize(("rho", "refreshes"), [(None, True), (0.99, False)])
def test_experiments_are_refreshed_in_turn_unless_rho_is_given(monkeypatch, rho, refreshes):
    model = "0 -> X : k\nspecies X = 0\nparam k ~ gamma(50, 1)\nstart 0\nobserve y ~ normal(X, 2)"
    table = "experiment,time,y " + " ".join(f"{k},1,{40 + 4 * k}" for k in range(6))
    settings = {"dynamics": "cle", "dt": 1, "filter": "bootstrap", "particles": 8, "rho": rho}
    assert bool(warmed_up(monkeypatch, model, table, **settings).kernel.refresh_every) == refreshes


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


class Listener(Monitor):
    def __init__(self):
        self.news, self.checkpoints = [], []

    def announce(self, news):
        self.news.append(news)

    def offer_checkpoint(self, make):
        self.checkpoints.append(make())


def test_stuck_chains_are_tuned_again_with_more_particles_and_resume_alike(monkeypatch):
    monkeypatch.setattr(Convergence, "is_stalled", lambda *_: True)
    monkeypatch.setattr(health, "has_stuck_by_luck", lambda *_: True)
    problem, listener = load(DECAY, DECAY_ROWS), Listener()
    settings = {"dynamics": "cle", "dt": 0.1, "target_ess": 1500}
    outcome = fit(*problem, monitor=listener, **settings)
    assert sum("tuning again" in news for news in listener.news) == 2
    assert outcome.converged
    assert outcome.settings["particles"] >= 9 * 8
    assert "discarded" in outcome.choices["iterations"]
    resumed = fit(*problem, resume=listener.checkpoints[len(listener.checkpoints) // 2], **settings)
    np.testing.assert_array_equal(resumed.draws, outcome.draws)


@pytest.mark.parametrize(("luck", "is_blamed"), [(0, False), (5, True)])
def test_a_long_stay_is_blamed_on_the_filter_only_if_its_estimate_was_high(luck, is_blamed):
    model, dataset = load(DECAY + "param k = 0.5 ~ lognormal(0, 1)", DECAY_ROWS)
    estimator = driving.estimator_for(model, dataset, "cle", "guided", 0.1)
    usual = estimator.estimates(np.array([[0.5]]), driving.stream(1)).values[0]
    draws = np.random.default_rng(1).normal([np.log(0.5), usual], 0.01, (2, 500, 2))
    draws[1, 100:300] = np.log(0.5), usual + luck
    context = RunContext(model, dataset, Request(1), Threads(1), Monitor(), 1)
    assert health.has_stuck_by_luck(context, estimator, draws) == is_blamed


@pytest.mark.slow
def test_hamiltonian_moves_take_over_from_a_mixture_that_crawls_and_resume_alike(monkeypatch):
    for name, value in {"_FAIR_TRIAL": 0, "_FEWEST_TANGLED": 1}.items():
        monkeypatch.setattr(warm_up, name, value)
    for name in ("_USELESS_FIT", "_CRAWLING_ESS"):
        monkeypatch.setattr(warm_up, name, np.inf)
    problem, listener = load(DECAY, DECAY_ROWS), Listener()
    settings = {"dynamics": "cle", "dt": 0.1, "target_ess": 300}
    outcome = fit(*problem, monitor=listener, **settings)
    assert outcome.settings["moves"] == "hamiltonian"
    assert "no mixture fitted" in outcome.choices["moves"]
    assert outcome.converged
    resumed = fit(*problem, resume=listener.checkpoints[-4], **settings)
    np.testing.assert_array_equal(resumed.draws, outcome.draws)


def test_a_quantile_between_the_bulk_and_a_shoulder_asks_for_more_draws():
    generator = np.random.default_rng(1)
    bulk = generator.normal(size=(4, 500, 1))
    shoulder = np.where(generator.random(bulk.shape) < 0.05, bulk - 8, bulk)
    plain, blurred = (Convergence.of(each, ["k"], Request(1)) for each in (bulk, shoulder))
    assert plain.converged
    assert plain.is_sharp
    assert blurred.converged
    assert not blurred.is_sharp
    assert blurred.next_check(500, cost=1e5) > 1000
    assert blurred.next_check(500, cost=1e8) < 600


def test_chains_that_cannot_reach_the_target_stop_early_and_say_why(monkeypatch):
    monkeypatch.setattr(run, "iteration_cap", lambda *_: 300)
    monkeypatch.setattr(run, "first_check", lambda *_: 100)
    outcome = fit(*load(DECAY, DECAY_ROWS), dynamics="cle", dt=0.1, target_ess=1e6)
    assert not outcome.converged
    assert "after 100 iterations, too slow to succeed" in outcome.reason
    assert outcome.evidence.value is None


def test_a_long_run_says_what_makes_it_dear(monkeypatch):
    monkeypatch.setattr(explanation, "_LONG", 0)
    settings, listener = {"dynamics": "cle", "dt": 0.02, "particles": 128}, Listener()
    fit(*load(DECAY, DECAY_ROWS), monitor=listener, iterations=10, draws_only=True, **settings)
    assert "128 particles" in listener.news[-3]
    assert listener.news[-2].startswith("settings: dynamics cle")
    assert "128 particles" in listener.news[-1]
    assert "steps" in listener.news[-1]
