"""The Kalman filter's reverse-mode gradient, against central differences."""

import numpy as np
import pytest
from inference.cases import CASES
from inference.driving import Measured, estimator_for, fit, load, values_of

from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.schedule import build_schedule
from skm_infer.mcmc.diagnostics import bulk_ess
from skm_infer.mcmc.hamiltonian import Hamiltonian
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.proposal import Proposal

EVERYTHING = """
index g = 1..{groups}
onset[a]: S[a] -> I[a] : beta[a] * sum(I[b] / (1 + abs(a - b)) for b in g)^alpha / 90 for a in g
I[a] -> 0 : gamma * exp(x) * (1 + sin(t + phase) / 2) [noise wobble] for a in g
sde x ~ normal(0, spread) : drift -pull * x, noise spread
species S[g] = 90 - first, I[g] = first
0 -> geometric(first) I[1] : 0.1
at 1.5: S[1] = S[1] * kept, I[2] ~ binomial(I[2], kept)
start 0
param beta[g] = 0.4 ~ gamma(2, 2), alpha = 0.9 ~ beta(2, 2), gamma = 0.5 ~ gamma(2, 2)
param phase = 0.3 ~ normal(0, 1), wobble = 0.2 ~ gamma(2, 2), spread = 0.2 ~ gamma(2, 2)
param pull = 1 ~ gamma(2, 2), first = 9 ~ gamma(2, 1), kept = 0.7 ~ beta(2, 2)
param rho = 0.6 ~ beta(2, 2), size = 8 ~ gamma(2, 1), sd = 0.3 ~ gamma(2, 2)
observe cases ~ negbinomial(rho * count(onset[1]), size)
observe ill ~ lognormal(log(I[2]), sd)
"""
TABLE = "experiment,time,cases,ill 1,1,4,12 1,2,,15 1,2,,11 1,3,7, 2,1,0,9 2,2.5,9,20"


def assert_agrees(model, table, dynamics="cle"):
    compiled, dataset = load(model, table)
    schedule = build_schedule(compiled.structure, dataset, Target(DYNAMICS[dynamics], 0.25))
    kalman, point = KalmanFilter(compiled, schedule), values_of(compiled)
    up, down = (kalman.log_likelihoods(point + h * np.eye(len(point))) for h in (1e-6, -1e-6))
    expected = (up - down) / 2e-6
    assert kalman.has_gradient and np.abs(expected).min() > 0
    for _ in range(2):  # the second call finds the first's scratch space
        assert kalman.gradient(point) == pytest.approx(expected, rel=1e-5, abs=1e-6)
    return kalman, point


@pytest.mark.parametrize("groups", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_every_stage_is_undone(groups):
    kalman, point = assert_agrees(EVERYTHING.format(groups=groups), TABLE)
    calls = kalman.gradient_calls(held_at=point)

    def held(at):
        calls.given[:] = at
        return calls()[0].copy()

    assert held(point)[0] == pytest.approx(kalman.log_likelihoods(point[None])[0])
    elsewhere, steps = 1.05 * point, 1e-6 * np.eye(len(point))
    expected = [(held(elsewhere + h)[0] - held(elsewhere - h)[0]) / 2e-6 for h in steps]
    assert held(elsewhere)[1:] == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "is_held"), [("1", True), ("k^2", False)])
def test_covariances_are_held_unless_the_parameters_move_them(noise, is_held):
    rows = " ".join(f"{t},{t + (-1) ** t}" for t in range(1, 40))
    model, dataset = load(
        f"index i = 1..6\nsde x[i] = 0 : drift k, noise {noise}\nparam k ~ lognormal(0, 1)\n"
        "start 0\nobserve y ~ normal(sum(x[j] for j in i) / 6, 0.2)",
        f"time,y {rows}",
    )
    kernel = Hamiltonian(estimator_for(model, dataset, "cle", "bootstrap", 0.1, 8))
    proposal = Proposal.of(Mixture.single(np.zeros(1), 0.01 * np.eye(1), 5), [1], [1])
    fitted = kernel.fitted(proposal, np.random.default_rng(1).normal(0, 0.1, (64, 1)))
    assert (fitted.held_at is not None) == is_held


def test_a_negative_count_does_not_explain_a_low_reading():
    model = "0 -> X : k\nspecies X = 0\nstart 0\nobserve y ~ normal(X + b, 0.1)\n"
    model += "param k = 2 ~ gamma(2, 1), b = 7 ~ gamma(7, 1)"
    compiled, dataset = load(model, "time,y 1,6")
    schedule = build_schedule(compiled.structure, dataset, Target(DYNAMICS["cle"], 1.0))
    found = KalmanFilter(compiled, schedule).log_likelihoods(np.array([[2.0, 6], [2, 7]]))
    assert found[0] - found[1] == pytest.approx(10**2 / 2, rel=1e-3)  # X is 0, and y 10 sds off
    assert_agrees(model, "time,y 1,6 2,9")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["a curved observable", "extinction seen exactly", "a start from gamma"],
)
@pytest.mark.parametrize("dynamics", ["cle", "binomial"])
def test_designs(name, dynamics):
    assert_agrees(CASES[name].model, CASES[name].table, dynamics)


@pytest.mark.slow
def test_many_rates_on_a_curved_sheet_are_sampled_by_their_slopes():
    """Only their sum is seen, so weighted draws from the prior give the posterior."""
    model, dataset = load(
        "index i = 1..13\nparam k[i] ~ lognormal(0, 0.5)\nstart 0\n"
        "sde x = 0 : drift sum(k[j] for j in i), noise 0.2\nobserve y ~ normal(x, 0.2)",
        "time,y 1,17",
    )
    outcome = fit(model, dataset, jobs=1, dynamics="cle", dt=1.0, draws_only=True, iterations=100)
    assert outcome.settings["moves"] == "hamiltonian"
    drawn = np.random.default_rng(1).normal(0, 0.5, (400_000, 13))
    weights = np.exp(-((np.exp(drawn).sum(axis=1) - 17) ** 2) / (4 * 0.2**2))
    for feature in (lambda z: z.mean(axis=-1), lambda z: (z**2).mean(axis=-1)):
        values = feature(np.log(outcome.draws))
        se = values.std() / np.sqrt(bulk_ess(values[..., None])[0])
        assert se < values.std() / 10
        assert Measured(values.mean(), se).agrees(np.average(feature(drawn), weights=weights))
