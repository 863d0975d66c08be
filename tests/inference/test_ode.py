"""The likelihood under the rate equations, against closed forms and the ODE simulator."""

import numpy as np
import pytest
from inference.driving import (
    FILTERS,
    estimator_for,
    load,
    measure_likelihood,
    study_of,
    values_of,
)
from scipy import integrate, stats

from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import Purpose, new_stream
from skm_infer.simulation.run import simulate_paths

K = "param k = 0.7 ~ lognormal(0, 1)\nstart 0\n"
TIMES = [0.5, 2, 7]
SD = 1e-3  # relative, and the data are one sd off: so an error of 1e-5 shows as 0.01

MODELS = {
    "nanomolar": "2 X -> D @ k * 1e9 * X^2; D -> 0 : 0.1; species X = 3e-9, D = 0",
    "stiff": """A -> B : 0.04 * k; 2 B -> B + X @ 3e7 * B^2; B + X -> A + X : 1e4
        species A = 1, B = 0, X = 0""",
    "a net rate that changes sign": "X -> Y @ k * (X - 2 * Y) * cos(t); species X = 3, Y = 0",
    "a long chain from zero": ";".join(
        f"S{i} -> S{i + 1} : 9 * k; species S{i + 1} = 0" for i in range(8)
    )
    + "; S8 -> X : 1; species S0 = 1e-20, X = 0",
    "an estimated pulse": "0 -> X @ ifelse(t > k and t < k + 1e-4, 1e4, 0.1); species X = 1",
    "a switch at a row": "0 -> X @ ifelse(t >= 2, 3, k); X -> 0 : 1; species X = 1",
    "timed events": "X -> 0 : 1; species X = 1; at k: X = X + 2; at 2: X = X / 3",
    "a threshold": "X -> 2 X : k; species X = 1; when X > 2.5: X = X / 2",
    "a variable": "0 -> X @ v^2; sde v = 1 : drift -k * v * X, noise 5; species X = 0",
}


def log_likelihood(model, table, dt):
    estimator = estimator_for(*load(model, table), "ode", "bootstrap", dt, particles=1)
    return estimator.estimates(
        values_of(estimator.model)[None], new_stream(1, Purpose.PILOT)
    ).values[0]


@pytest.mark.parametrize("name", MODELS)
def test_the_path_is_the_simulators_at_any_step(name):
    model = MODELS[name].replace(";", "\n") + f"\n{K}observe y ~ lognormal(log(X), {SD})"
    network = study_of(model, "time,y 1,1").network
    states = simulate_paths(network, TIMES, dynamics="ode", runs=1, seed=0).states[0]
    x = states[:, [state.name for state in network.states].index("X")]
    y = x * np.exp(SD)
    table = "time,y " + " ".join(f"{t},{value:.17g}" for t, value in zip(TIMES, y, strict=True))
    exact = stats.lognorm.logpdf(y, SD, scale=x).sum()
    for dt in (np.inf, 0.3):
        assert log_likelihood(model, table, dt) == pytest.approx(exact, abs=2e-3)


def test_counters_and_inputs():
    model = f"leave: X -> 0 : k * u\nspecies X = 50\ninput u\n{K}observe y ~ poisson(count(leave))"
    left = 50 * np.exp(-0.7 * np.array([0, 1, 1 + 2]))
    exact = stats.poisson.logpmf([22, 20], -np.diff(left)).sum()
    found = log_likelihood(model, "time,u,y 0,1, 1,2,22 2,2,20", np.inf)
    assert found == pytest.approx(exact, abs=1e-5)


def test_a_path_that_explodes_has_no_likelihood():
    model = f"0 -> X @ k * X^2\nspecies X = 1\n{K}observe y ~ normal(X, 1)"
    assert log_likelihood(model, "time,y 2,1", np.inf) == -np.inf


UNCERTAIN = f"""{K}
X -> 0 @ k * 1e9 * X^2
species X ~ lognormal(-21, 0.5)
observe y ~ lognormal(log(X), 0.1)
"""
SEEN = np.array([6e-10, 4e-10])


@pytest.mark.parametrize("filter", FILTERS)
def test_an_uncertain_concentration_is_integrated_out(filter):
    def density(z):
        x = 1 / (np.exp(21 - 0.5 * z) + 0.7e9 * np.array([1, 2]))
        return stats.norm.pdf(z) * stats.lognorm.pdf(SEEN, 0.1, scale=x).prod()

    estimator = estimator_for(*load(UNCERTAIN, "time,y 1,6e-10 2,4e-10"), "ode", filter, np.inf)
    assert measure_likelihood(estimator).agrees(np.log(integrate.quad(density, -8, 8)[0]))


def test_the_kalman_filter_sees_tiny_amounts():
    model = f"X -> 0 : k\nspecies X = 1e-9\n{K}observe y ~ lognormal(log(X), 0.1)"
    estimator = estimator_for(*load(model, "time,y 1,5e-10 2,2e-10"), "ode", "bootstrap", np.inf)
    rates = np.array([[0.5], [0.9]])
    found = KalmanFilter(estimator.model, estimator.schedule).log_likelihoods(rates)
    exact = stats.norm.logpdf(np.log([0.5, 0.2]), -rates * [1, 2], 0.1).sum(axis=1)
    assert np.diff(found) == pytest.approx(np.diff(exact), abs=1e-2)


def test_exact_data_are_refused():
    model, _ = load(f"X -> 0 : k\nspecies X = 5\n{K}observe y = X", "time,y 1,3")
    assert "without error" in str(DYNAMICS["ode"].refusal(model))
