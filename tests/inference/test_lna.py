"""The locally linearised step, against closed forms and an accurate ODE solution."""

import numpy as np
import pytest
from inference.driving import FILTERS, estimator_for, load, measure_likelihood, values_of
from scipy import integrate, linalg, stats

from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.schedule import build_schedule


def kalman(model, table, dt):
    model, dataset = load(model, table)
    return KalmanFilter(
        model, build_schedule(model.structure, dataset, Target(DYNAMICS["lna"], dt))
    )


def last_mean(model, end, dt):
    filter = kalman(model, f"time,y {end},1", dt)
    return filter.filtered(values_of(filter.model)).states[-2, filter.model.structure.positions]


def linear_log_likelihood(slopes, diffusion, mean, seen, variances, rows):
    """Of dx = slopes x dt + noise, seen at times 1, 2, ..., by Van Loan's matrix exponential."""
    size, total = len(mean), 0.0
    block = linalg.expm(np.block([[-slopes, diffusion], [0 * slopes, slopes.T]]))
    growth = block[size:, size:].T
    covariance, noise = 0 * growth, growth @ block[:size, size:]
    for row in rows:
        mean, covariance = growth @ mean, growth @ covariance @ growth.T + noise
        spread = seen @ covariance @ seen.T + np.diag(variances)
        total += stats.multivariate_normal.logpdf(row, seen @ mean, spread)
        gain = covariance @ seen.T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ (row - seen @ mean), covariance - gain @ spread @ gain.T
    return total


EXCHANGE = """
A <-> B : k, k
species A = 2000, B = 0
start 0
observe y ~ normal(B, 30)
param k = 10000 ~ loguniform(0.1, 1e9)
"""
EXCHANGED = [1008, 1017, 1070]
AT_REST = stats.norm.logpdf(EXCHANGED, 1000, np.sqrt(2000 / 4 + 30**2)).sum()
EXCHANGE_TABLE = "time,y " + " ".join(f"{t},{y}" for t, y in enumerate(EXCHANGED, 1))


@pytest.mark.parametrize("filter", FILTERS)
def test_a_fast_exchange_comes_to_rest_with_its_binomial_variance(filter):
    estimator = estimator_for(*load(EXCHANGE, EXCHANGE_TABLE), "lna", filter, 1)
    assert measure_likelihood(estimator).agrees(AT_REST, 1e-3)


def test_the_kalman_filter_is_right_at_any_stiffness():
    found = kalman(EXCHANGE, EXCHANGE_TABLE, 1).log_likelihoods(np.logspace(1, 9, 9)[:, None])
    assert found - 1.5 * np.log(2 * np.pi) == pytest.approx(AT_REST, abs=1e-3)


@pytest.mark.parametrize("size", [2, pytest.param(9, marks=pytest.mark.slow)])
@pytest.mark.parametrize("filter", FILTERS)
def test_a_linear_sde_is_exact_at_any_step(size, filter):
    """The variable seen exactly has no noise of its own. Nine are too many to unroll."""
    model = "".join(
        f"sde v{i} = {i % 3} : drift k * (v{(i + 1) % size} - 2 * v{i}), noise {min(i, 1)}\n"
        for i in range(size)
    )
    model += "param k = 0.8 ~ gamma(2, 2)\nstart 0\nobserve a = v0\nobserve b ~ normal(v1, 0.5)"
    identity, rows = np.eye(size), np.array([[0.3, 0.5], [0.1, -0.4]])
    slopes = 0.8 * (np.roll(identity, 1, axis=1) - 2 * identity)
    diffusion, start = np.diag(np.arange(size) > 0), np.arange(size) % 3.0
    exact = linear_log_likelihood(slopes, diffusion, start, identity[:2], [0, 0.25], rows)
    estimator = estimator_for(*load(model, "time,a,b 1,0.3,0.5 2,0.1,-0.4"), "lna", filter, 0.5)
    assert measure_likelihood(estimator).agrees(exact, 1e-3)


def test_the_variance_of_a_counted_reaction_converges_at_second_order():
    model = """
    leave: X -> 0 : k
    species X = 10000
    param k = 1 ~ gamma(2, 2)
    start 0
    observe y ~ normal(count(leave), 1)
    """
    gone = 1 - np.exp(-1)
    exact = -0.5 * np.log(1e4 * gone * (1 - gone) + 1)
    table = f"time,y 1,{1e4 * gone}"
    errors = [
        kalman(model, table, dt).log_likelihoods(np.ones((1, 1))) - exact for dt in (0.5, 0.25)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_the_mean_of_a_seasonal_cycle_converges_at_second_order():
    model = """
    X -> 2 X : k * (1 + 0.5 * sin(t))
    X + Y -> 2 Y : 1e-5
    Y -> 0 : 0.8
    species X = 100000, Y = 40000
    param k = 0.6 ~ gamma(2, 2)
    start 0
    observe y ~ normal(X, 1)
    """

    def drift(t, x):
        eaten = 1e-5 * x[0] * x[1]
        return [0.6 * (1 + 0.5 * np.sin(t)) * x[0] - eaten, eaten - 0.8 * x[1]]

    exact = integrate.solve_ivp(drift, (0, 8), [1e5, 4e4], rtol=1e-10).y[:, -1]
    errors = [np.abs(last_mean(model, 8, dt) / exact - 1).max() for dt in (1 / 8, 1 / 16)]
    assert errors[0] < 2e-3
    assert errors[0] / errors[1] > 3.5


@pytest.mark.parametrize("speed", [1, 100, 10000])
def test_one_step_holds_a_whole_epidemic(speed):
    model = f"""
    S + I -> 2 I : 2e-5 * k
    I -> R : k
    species S = 100000, I = 10, R = 0
    param k = {speed} ~ lognormal(0, 5)
    start 0
    observe y ~ normal(R, 1)
    """
    spared, infected, recovered = last_mean(model, 50, 50)
    assert spared == pytest.approx(1e5 * np.exp(-2e-5 * recovered), rel=0.02)  # the final size
    assert recovered > 7e4
    assert spared + infected + recovered == pytest.approx(100010, abs=1)


def test_a_stiff_enzyme_has_a_likelihood_at_wild_rates():
    model = """
    E + S <-> C : kon, koff
    C -> E + P : kcat
    species E = 100, S = 1000, C = 0, P = 0
    param kon ~ lognormal(0, 2), koff ~ lognormal(6, 2), kcat ~ lognormal(0, 2)
    start 0
    observe y ~ normal(P, 10)
    """
    points = np.exp(np.random.default_rng(1).normal([0, 6, 0], 3, (200, 3)))
    filter = kalman(model, "time,y 1,71 2,142 3,183 10,580 20,910", 1)
    assert np.isfinite(filter.log_likelihoods(points)).all()


def test_a_random_walk_without_drift_has_its_exact_likelihood():
    model = "sde x = 0 : drift 0, noise s\nparam s ~ halfnormal(3)\nobserve y ~ normal(x, 1)"
    filter = kalman(f"{model}\nstart 0", "time,y 1,1 2,3", 1)
    low, high = filter.log_likelihoods(np.array([[1.0], [2.0]]))
    spreads = ([[v + 1, v], [v, 2 * v + 1]] for v in (1, 4))
    exact = [stats.multivariate_normal.logpdf([1, 3], cov=spread) for spread in spreads]
    assert high - low == pytest.approx(exact[1] - exact[0], abs=1e-4)
