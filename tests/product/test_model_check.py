"""One-step-ahead predictions against exact ones, and the warning that rests on them."""

import numpy as np
import pytest
from product.driving import DATA, MODEL
from product.handmade import handmade_run
from scipy import stats

import skm_infer
from skm_infer.results import one_step

PREDICTIONS = 16 * 128
EPIDEMIC = """
infection: S + I -> 2 I : beta * {} / 10000
I -> 0 : gamma
species S = 9990, I = 10
param beta = 0.6 ~ lognormal(-0.5, 1), gamma = 0.25 ~ lognormal(-1.5, 1)
start 0
observe y ~ poisson(I)
"""


def statistic(run, name):
    (column,) = run.to_xarray()["one_step_ahead"].data_vars.values()
    return column.sel(statistic=name).values


def is_warned_of(run):
    return any("does not follow the data" in warning for warning in run.warnings)


def test_ranks_are_those_of_the_kalman_filter():
    """A random walk seen with noise. A particle filter's error is about twice that of draws."""
    model = "sde x = 0 : drift 0, noise s\nstart 0\nparam s = 1 ~ lognormal(0, 1)\n"
    values, mean, variance, ranks = [0.5, -1.0, 1.5, 2.0, 0.2, 1.1], 0, 0, []
    for y in values:
        variance += 1
        ranks.append(stats.norm.cdf(y, mean, np.sqrt(variance + 4)))
        mean, variance = (
            mean + (y - mean) * variance / (variance + 4),
            4 * variance / (variance + 4),
        )
    data = {"time": np.arange(1, 7), "y": values}
    run = handmade_run(model + "observe y ~ normal(x, 2)", data, spread=0)
    assert statistic(run, "pit") == pytest.approx(ranks, abs=4 * 2 * np.sqrt(0.25 / PREDICTIONS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [{"filter": "fsp"}, {"dynamics": "ode"}, {"sampler": "mis", "dt": 0.5}, {"dynamics": "lna"}],
    ids=str,
)
def test_every_likelihood_passes_true_data_and_finds_a_slip(flags):
    slipped = DATA | {"X": [*DATA["X"][:6], 160, *DATA["X"][7:]]}
    model = MODEL.replace("normal(X, 4)", "normal(X, 6)")
    brief = {"seed": 1, "chains": 2, "iterations": 150, "jobs": 1, "quiet": True} | flags
    assert not is_warned_of(skm_infer.fit(model, DATA, **brief))
    tails = statistic(skm_infer.fit(model, slipped, **brief), "tail")
    assert tails[6] == tails.min() < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(("contact", "warned"), [("1", (0, 1)), ("ifelse(t < 16, 1, 0.5)", (5,))])
def test_a_contact_rate_that_halves_is_warned_of_and_a_constant_one_is_not(contact, warned):
    brief = {"dynamics": "lna", "dt": 0.5, "filter": "guided", "particles": 16, "iterations": 150}
    runs = []
    for seed in range(5):
        data = skm_infer.simulate(
            EPIDEMIC.format(contact), until=40, every=1, observe=True, seed=seed
        )
        runs.append(skm_infer.fit(EPIDEMIC.format(1), data, seed=1, chains=2, quiet=True, **brief))
    assert sum(map(is_warned_of, runs)) in warned


def test_a_check_that_would_cost_too_much_stops_early_and_says_so(monkeypatch):
    monkeypatch.setattr(one_step, "_NODE_COST", 2.4e8)
    run = handmade_run(MODEL, DATA)
    assert np.isfinite(statistic(run, "pit")).tolist() == [True] * 4 + [False] * 6
    assert "of 4 values lie in their 90% bands; 6 more were left out" in str(run)
