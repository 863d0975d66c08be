"""Whole fits of small models, with nothing tuned by hand, against exact posteriors."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from inference import lattice
from inference.cases import CASES, DT
from inference.chains import LEVELS, chain_mean, has_quantiles
from inference.driving import DYNAMICS, FILTERS, Measured, fit, load, read_rows
from scipy import integrate, interpolate, stats

PRIORS = {
    "normal(-3, 20)": stats.norm(-3, 20),
    "student_t(3, 1, 0.1)": stats.t(3, 1, 0.1),
    "lognormal(0, 10)": stats.lognorm(10),
    "halfnormal(2)": stats.halfnorm(scale=2),
    "exponential(0.2)": stats.expon(scale=5),
    "gamma(0.1, 0.1)": stats.gamma(0.1, scale=10),
    "beta(0.5, 3)": stats.beta(0.5, 3),
    "uniform(-2, 7)": stats.uniform(-2, 9),
    "loguniform(0.001, 50)": stats.loguniform(0.001, 50),
}
UNINFORMED = "".join(f"param p{i} ~ {prior}\n" for i, prior in enumerate(PRIORS)) + (
    "0 -> X : 4\nX -> 0 : 0.5\nspecies X = 6\nstart 0\nobserve y ~ normal(X, 1.5)\n"
    f"observe unseen ~ normal({' + '.join(f'p{i}' for i in range(len(PRIORS)))}, 1)"
)


@pytest.mark.parametrize("moves", ["mixed", pytest.param("walk", marks=pytest.mark.slow)])
def test_a_fit_to_no_informative_data_returns_the_prior(moves):
    model, dataset = load(UNINFORMED, "time,y,unseen 1,8,")
    outcome = fit(model, dataset, moves=moves, dynamics="leap", dt=DT, target_ess=3000)
    assert outcome.converged
    for i, prior in enumerate(PRIORS.values()):
        assert has_quantiles(outcome.draws[..., i], prior.ppf(LEVELS)), prior.dist.name
    assert not has_quantiles(outcome.draws[..., 4], stats.expon(scale=6).ppf(LEVELS))


def test_with_every_value_missing_the_evidence_is_one():
    outcome = fit(*load(UNINFORMED, "time,y,unseen 1,, 2,,"))
    assert Measured(outcome.evidence.value, outcome.evidence.se).agrees(0)


@cache
def exact_posterior(name, dynamics):
    """Of the rate k, by quadrature in log k: quantiles, log evidence, and the mean of X(1)."""
    case, knots = CASES[name], np.linspace(-5.5, 1.3, 18)
    rows, likelihoods, means = read_rows(case.table), [], []
    for k in np.exp(knots):
        process = replace(
            case.process, hazards=lambda x, t, row, k=k: [4, k * x[0]], spacing=1 / 16
        )
        likelihoods.append(lattice.log_likelihood(process, rows, dynamics, DT))
        means.append(lattice.smoothed_mean(process, rows, dynamics, DT, 1, lambda x: x[0]))
    grid = np.linspace(knots[0], knots[-1], 2000)
    density = np.exp(interpolate.CubicSpline(knots, likelihoods)(grid)) * stats.norm.pdf(grid)
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    mean = np.average(interpolate.CubicSpline(knots, means)(grid), weights=density)
    return np.exp(np.interp(LEVELS, cdf / cdf[-1], grid)), np.log(cdf[-1]), mean


def assert_exact(outcome, name, dynamics):
    quantiles, evidence, mean = exact_posterior(name, dynamics)
    assert outcome.converged
    assert has_quantiles(outcome.draws, quantiles)
    assert not has_quantiles(outcome.draws, 1.1 * quantiles)
    assert Measured(outcome.evidence.value, outcome.evidence.se).agrees(evidence, 0.004)
    paths = outcome.paths[0]
    assert chain_mean(paths.states[:, :, list(paths.times).index(1), 0]).agrees(mean, 0.004)


@pytest.mark.parametrize(
    ("dynamics", "filter"),
    [
        pytest.param(
            dynamics,
            filter,
            marks=() if (dynamics, filter) == ("leap", "guided") else pytest.mark.slow,
        )
        for dynamics in DYNAMICS
        for filter in FILTERS
    ],
)
def test_the_posterior_evidence_and_paths_are_exact(dynamics, filter):
    case = CASES["timed events"]
    settings = {"dynamics": dynamics, "filter": filter, "dt": DT, "target_ess": 8000}
    assert_exact(fit(*load(case.model, case.table), **settings), "timed events", dynamics)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pmmh", "cpmmh", "mis"])
def test_every_sampler_has_the_same_target(sampler):
    case = CASES["timed events"]
    settings = {"dynamics": "cle", "sampler": sampler, "dt": DT, "target_ess": 8000}
    assert_exact(fit(*load(case.model, case.table), **settings), "timed events", "cle")
