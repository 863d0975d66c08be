"""The guide where one Gaussian about one path is a poor picture of the later data."""

from dataclasses import replace

import numpy as np
from inference.driving import estimator_for, load, measure_likelihood, stream, values_of
from scipy import stats

from skm_infer.likelihoods.kalman import KalmanFilter


def log_estimates(estimator, repeats):
    points = np.tile(values_of(estimator.model), (repeats, 1))
    return estimator.estimates(points, stream(1)).values


def test_growth_from_one_individual_to_an_overdispersed_count():
    """A Yule process is geometric. The log estimates of a guide that is too narrow fall short."""
    model = (
        "N -> 2 N : 1\nspecies N = 1\nparam size = 3 ~ lognormal(1, 1)\nstart 0\n"
        "observe y ~ negbinomial(N, size)"
    )
    counts = np.arange(1, 3000)
    seen = stats.nbinom.pmf(30, 3, 3 / (3 + counts))
    exact = np.log(stats.geom.pmf(counts, np.exp(-3)) @ seen)
    estimator = estimator_for(*load(model, "time,y 3,30"), "exact", "guided", 0.25, 8)
    assert measure_likelihood(estimator).agrees(exact)
    assert exact - log_estimates(estimator, 2000).mean() < 0.04


def test_a_low_report_does_not_drag_the_guide_if_the_sd_moves_with_the_mean():
    model = (
        "arrive: 0 -> X : 50\nspecies X = 0\nparam cv = 0.3 ~ lognormal(-1, 1)\nstart 0\n"
        "let n = count(arrive)\nobserve y ~ normal(n, sqrt(1 + (cv * n)^2))"
    )
    counts = np.arange(200)
    seen = stats.norm.pdf(0, counts, np.sqrt(1 + (0.3 * counts) ** 2))
    exact = np.log(stats.poisson.pmf(counts, 50) @ seen)
    estimator = estimator_for(*load(model, "time,y 1,0"), "leap", "guided", 0.25, 8)
    assert measure_likelihood(estimator).agrees(exact)
    assert log_estimates(estimator, 2000).var() < 0.005


def test_sweeps_bring_the_reference_to_parameters_far_from_its_own():
    model, dataset = load(
        "S + I -> 2 I : 2 / N\nend: I -> 0 : 1\nspecies S = N, I = 20\nstart 0\n"
        "param N = 2000 ~ lognormal(8, 2)\nobserve y ~ poisson(1000 / N * count(end))",
        "time,y 1,17 2,40 3,88 4,139 5,158 6,135 7,90 8,57",
    )
    estimator = estimator_for(model, dataset, "leap", "guided", 0.25, 16)
    far = np.full((400, 1), 500.0)
    at_home = replace(estimator, reference=KalmanFilter(model, estimator.schedule).smoothed(far[0]))
    held, swept, best = (
        each.estimates(far, stream(1)).values
        for each in (estimator, replace(estimator, sweeps=8), at_home)
    )
    assert swept.var() < 1.2 * best.var()
    assert held.var() > 3 * best.var()


def test_the_guidance_of_thousands_of_jumps_in_one_step_does_not_overflow():
    """Each hazard is about doubled, and two to the power of 2,000 is no double."""
    model = "0 -> X : k\nspecies X = 0\nparam k = 1000 ~ gamma(1, 1)\nstart 0\nobserve X = X"
    estimator = estimator_for(*load(model, "time,X 1,2000"), "exact", "bridge", 1, 64)
    measured = measure_likelihood(estimator, se=0.05)
    assert measured.agrees(stats.poisson.logpmf(2000, 1000))
