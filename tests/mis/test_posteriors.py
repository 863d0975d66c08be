"""The modified innovation scheme against posteriors that are known by other means."""

import json

import numpy as np
import pytest
from mis.fitting import NA, errors_apart, fit, moments
from scipy import stats

from skm_infer.inference import trace

# Constant hazards make the CLE a Brownian motion, whose likelihood is a normal density.
# A + B + C is conserved, and its total depends on the parameter.
BROWNIAN = """
first: A -> B @ k
B -> C @ 3
C -> A @ 2
species A ~ normal(100, 3)
species B = 50 + k, C = 40
param k ~ lognormal(1.5, 0.7)
at 2: B = B + 2 * k
start 0
observe total = A + 2 * B
observe third ~ normal(C, 1.5)
observe fired ~ normal(count(first), 2)
"""
BROWNIAN_DATA = {
    "experiment": ["a", "a", "a", "a", "b", "b"],
    "time": [1, 1.5, 3, 4, 2, 3],
    "total": [213, NA, 242, 240, 236, 239],
    "third": [42, 41, NA, 46, NA, 40],
    "fired": [7, 2, 9, NA, 14, 5],
}


def brownian_log_likelihood(k, rows):
    """Each column is a sum over A's start and the three reactions' firings."""
    times, rates = rows[:, 0], np.array([k, 3, 2])
    effects = np.array([[1, -2, 1], [0, 1, -1], [1, 0, 0]])  # columns by reactions
    since = np.stack([0 * times, 0 * times, np.append(0, times[:-1])]).ravel()
    until, effects = np.tile(times, 3), effects.repeat(len(times), axis=0)
    is_total = np.arange(len(until)) < len(times)
    starts = np.concatenate([200 + 2 * k + 4 * k * (times >= 2), 40 + 0 * times, 0 * times])
    overlap = np.maximum(np.minimum.outer(until, until) - np.maximum.outer(since, since), 0)
    covariance = overlap * ((effects * rates) @ effects.T) + 9 * np.outer(is_total, is_total)
    covariance += np.diag(np.repeat([0, 1.5**2, 2**2], len(times)))
    values, mean = rows[:, 1:].T.ravel(), starts + effects @ rates * (until - since)
    seen = np.isfinite(values)
    return stats.multivariate_normal.logpdf(values[seen], mean[seen], covariance[seen][:, seen])


def test_matches_a_closed_form_with_exact_sums_gaps_counts_events_and_experiments():
    rows = np.array([BROWNIAN_DATA[c] for c in ("time", "total", "third", "fired")]).T
    grid = np.linspace(0.5, 3, 400)
    density = stats.norm.logpdf(grid, 1.5, 0.7)
    for experiment in (rows[:4], rows[4:]):
        density += [brownian_log_likelihood(k, experiment) for k in np.exp(grid)]
    weights = np.exp(density - density.max())
    mean = np.average(grid, weights=weights)
    exact = np.array([mean, np.average((grid - mean) ** 2, weights=weights)])

    outcome = fit(BROWNIAN, BROWNIAN_DATA, target_ess=6000)

    assert outcome.converged
    assert errors_apart(moments(outcome.unconstrained), (exact, 0)) < 4
    assert errors_apart(moments(outcome.unconstrained), (exact * 1.02, 0)) > 4
    a, b = np.moveaxis(outcome.paths[1].states[..., 1:, :2], -1, 0)
    assert np.allclose(a + 2 * b, [236, 239], rtol=1e-9)


@pytest.mark.slow
def test_a_species_that_dies_out_has_its_exact_posterior(monkeypatch):
    """Seven paths in ten end at or below zero, where no noise reaches the pins.

    A chain now and then stays among such paths for long, which its own ESS does not show. So the
    standard errors come from the spread of many chains.
    """
    seen = [7, 2.5, 2, -1, 0.5, 0.3]
    generator = np.random.default_rng(1)
    log_k = generator.normal(-0.5, 0.5, 400_000)
    x, weights = np.full(len(log_k), 12.0), 1
    for value in seen:
        for _ in range(4):
            expected = np.exp(log_k) * np.maximum(x, 0) / 4
            x -= expected + np.sqrt(expected) * generator.standard_normal(len(x))
        weights = weights * stats.norm.pdf(value, x, 2)
    weights /= weights.sum()
    quantities = np.stack([log_k, x <= 0, x], axis=1)
    means = weights @ quantities
    errors = np.sqrt(weights**2 @ (quantities - means) ** 2)

    text = "X -> 0 : k\nspecies X = 12\nparam k ~ lognormal(-0.5, 0.5)\nstart 0\n"
    data = {"time": np.arange(1, 7), "y": seen}
    monkeypatch.setattr(trace, "_MOST_PATHS", 150_000)  # for the chance of dying out, to 0.005
    outcome = fit(text + "observe y ~ normal(X, 2)", data, jobs=2, chains=96, iterations=100_000)

    last = outcome.paths[0].states[:, :, -1]
    found = np.hstack([each.mean(axis=1) for each in (outcome.unconstrained, last <= 0, last)])
    assert 0.5 < means[1] < 0.9
    assert stats.sem(found)[1] < 0.005
    assert errors_apart((found.mean(axis=0), stats.sem(found)), (means, errors)) < 4


EPIDEMIC = """
infection: S + I -> 2 I : b
I -> R : g
param g ~ lognormal(-0.7, 0.4)
start 0
"""
LARGE = EPIDEMIC + "species S = 500, R = 0\nparam b ~ lognormal(-6.2, 0.4)\n"
CASES = {
    "a hidden species runs out": (
        EPIDEMIC + "species S = 30, I = 3, R = 0\nparam b ~ lognormal(-2.5, 0.4)\nobserve y = I",
        {"y": [12, 17, 12, 7, 4, 2]},
    ),
    "an exact column reaches zero": (
        "X -> 0 : k\nspecies X = 12\nparam k ~ lognormal(-0.5, 0.5)\nstart 0\nobserve y = X",
        {"y": [7, 4, 1, 0, 0, 0]},
    ),
    "redundant exact columns": (
        LARGE + "species I = 20\nobserve s = S\nobserve i = I\nobserve r = R",
        {
            "s": [475, 437, NA, 325, 267, NA],
            "i": [33, 51, NA, 95, NA, NA],
            "r": [12, 32, 62, 100, 150, 200],
        },
    ),
    "exact incidence with a gap": (
        LARGE + "species I = 20\nobserve y = count(infection)",
        {"y": [25, 38, NA, 62, 58, 49]},
    ),
    "counts and a discrete start": (
        LARGE + "species I ~ poisson(20)\nobserve y ~ negbinomial(count(infection), 30)\n"
        "observe z ~ binomial(I, 0.5)\nobserve w ~ poisson(R)",
        {"y": [25, 38, NA, 62, 58, 49], "z": [15, 27, 35, NA, 55, 50], "w": [9, 35, *[NA] * 4]},
    ),
    "events and a lognormal": (
        "0 -> X : a\nX -> 0 : 0.5\nspecies X ~ gamma(25, 0.5)\nparam a ~ lognormal(3, 0.4)\n"
        "param d ~ lognormal(3.5, 0.4)\nparam s ~ lognormal(-2, 0.3)\nat 2.5: X = X + d\n"
        "at 5: X = X / 2\nstart 0\nobserve y ~ lognormal(log(X), s)",
        {"y": [45, 42, 70, 61, 25, 33]},
    ),
    "sde states with and without noise": (
        "0 -> X @ exp(v)\nX -> 0 : 0.5\nspecies X = 50\nsde v = 3 : drift 3 - v, noise s\n"
        "sde w = 0 : drift X - k * w, noise 0\nparam s ~ lognormal(-1, 0.4)\n"
        "param k ~ lognormal(0, 0.4)\nstart 0\nobserve y ~ student_t(4, X, 3)\n"
        "observe z ~ normal(w, 4)",
        {"y": [45, 42, 60, 61, 45, 38], "z": [30, 42, 45, 55, 50, NA]},
    ),
    "too many states to unroll": (
        "".join(f"X{i} -> X{(i + 1) % 11} : 0.4\nspecies X{i} = {30 + 9 * i}\n" for i in range(11))
        + "X0 -> X1 : k\nparam k ~ lognormal(-3, 0.5)\nstart 0\n"
        + "observe y = X0\nobserve z ~ normal(X1, 3)",
        {"y": [55, 70, 80, NA, 90, 88], "z": [42, 50, NA, 66, 72, 80]},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_matches_the_particle_sampler(case):
    text, columns = CASES[case]
    data = {"time": np.arange(1, 7), **columns}
    found = fit(text, data, target_ess=1000, max_iterations=400_000, draws_only=True)
    expected = fit(text, data, sampler="cpmmh", particles=64, target_ess=8000, draws_only=True)

    assert found.converged
    assert expected.converged
    assert errors_apart(moments(found.unconstrained), moments(expected.unconstrained)) < 4


@pytest.mark.parametrize(
    "case",
    [
        "immigration_death_cle",
        *(pytest.param(f"lv_sigma{sd}", marks=pytest.mark.slow) for sd in (1, 5, 10)),
    ],
)
def test_agrees_with_the_reference_posterior(shared, case):
    folder = shared / "reference"
    answer = json.loads((folder / "answers.json").read_text())[case]
    text = (folder / answer["model"]).read_text()

    outcome = fit(text, folder / answer["data"], dt=answer["dt"], target_ess=4000)

    draws = np.log(np.concatenate(outcome.draws))
    expected = np.log([answer["quantiles"][name] for name in outcome.names]).T
    gaps = (np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0) - expected) / draws.std(0)
    assert outcome.converged
    assert np.all(np.abs(gaps).T < [0.3, 0.2, 0.2, 0.2, 0.3])
    assert outcome.evidence.value == pytest.approx(answer["log_evidence"]["value"], abs=0.25)
