import numpy as np
import pytest

from skm_infer.simulation.observe import draw_observations


@pytest.fixture
def observe(read):
    def draw(statement, count):
        network = read(f"r: X -> 0 : 1; observe {statement}")
        states, firings = np.full((20_000, 1), count), {"count(r)": 1.2 * count}
        return draw_observations(network, states, [], 0, None, firings, np.random.default_rng(1))

    return draw


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        ("normal(2 * X, 3)", 20, 9),
        ("poisson(count(r) / 2)", 6, 6),
        ("negbinomial(X, 4)", 10, 35),
        ("binomial(X / 3, 0.2)", 0.6, 0.48),
        ("student_t(10, X, 2)", 10, 5),
        ("lognormal(log(X), 0.2)", 10 * np.exp(0.02), 100 * np.exp(0.04) * np.expm1(0.04)),
    ],
)
def test_each_family_has_its_moments(observe, agrees, law, mean, variance):
    assert agrees(observe(f"y ~ {law}", 10), mean, variance)


def test_mvnormal_has_its_covariance(observe, agrees):
    drawn = observe("(a, b) ~ mvnormal([X, 2 * X], [[4, 1], [1, 9]])", 10)
    assert agrees(drawn @ [[1, 0, 1], [0, 1, 1]], np.array([10, 20, 30]), np.array([4, 9, 15]))


def test_counts_see_a_negative_species_as_none_and_a_negative_sd_has_no_draw(observe):
    assert (observe("y ~ poisson(X^2)", -3) == 0).all()
    assert (observe("y ~ poisson(count(r)^2)", -3) == 0).all()
    assert (observe("y = X", -3) == -3).all()
    assert (observe("y ~ normal(5, X)", 0) == 5).all()
    assert np.isnan(observe("y ~ normal(5, X)", -3)).all()
