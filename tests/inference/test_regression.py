"""A normal fitted to noisy values of a log density, and the tuning that rests on it."""

import numpy as np
import pytest
from inference.chains import chain_mean
from inference.driving import fit, load
from scipy import special, stats

from skm_infer.adaptation import importance, verification
from skm_infer.adaptation.regression import regressed
from skm_infer.adaptation.sample import Sample
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.priors import Priors

GUESS = Mixture.single(np.zeros(4), np.diag([1.0, 4, 0.25, 1]), 10)
NOISE = 2.0


def noisy_values(log_density):
    generator = np.random.default_rng(1)
    points = GUESS.draw(generator, 400)
    return points, log_density(points) + generator.normal(0, np.sqrt(NOISE), len(points))


def test_it_finds_a_normal_through_noise_that_would_ruin_importance_weights():
    covariance = np.diag([1.0, 2, 0.25, 0.6])
    covariance[0, 1] = covariance[1, 0] = 0.7
    truth = stats.multivariate_normal([1, -1, 0.3, 0], covariance)
    points, values = noisy_values(truth.logpdf)
    values[:3] = -np.inf, values[1] - 40, values[2] - 60
    found = regressed(points, values, np.zeros(len(points)), GUESS)
    fitted = stats.multivariate_normal(found.normal.means[0], found.normal.scale)
    draws = truth.rvs(2000, random_state=1)
    assert np.var(truth.logpdf(draws) - fitted.logpdf(draws)) < 0.5
    assert abs(found.residual - NOISE) < 4.5 * NOISE * np.sqrt(2 / len(found.used))


def test_noise_that_a_run_of_points_shares_does_no_harm():
    truth, runs = (
        stats.multivariate_normal([1, -1, 0.3, 0], [1, 2, 0.25, 0.6]),
        np.arange(400) // 16,
    )
    points = GUESS.draw(np.random.default_rng(1), len(runs))
    shared = np.random.default_rng(2).normal(0, 3, len(runs))[runs]
    found = regressed(points, truth.logpdf(points) + shared, runs, GUESS)
    assert found.normal.means[0] == pytest.approx(truth.mean, abs=0.01)
    assert found.normal.scale == pytest.approx(truth.cov, abs=0.01)


def test_its_residual_shows_a_shape_that_is_not_normal():
    points, values = noisy_values(lambda x: -(x**2).sum(axis=1) / 2 - (x[:, 1] - x[:, 0] ** 2) ** 2)
    found = regressed(points, values, np.zeros(len(points)), GUESS)
    assert found is None or found.residual > 2 * NOISE


def test_a_proposal_near_a_bound_is_half_made_normal_on_the_natural_scale():
    model, _ = load("0 -> X : k\nspecies X = 0\nparam k ~ beta(2, 2)\nobserve X = X", "time,X 0,0")
    priors, points = Priors(model.priors), np.array([[-2.0], [1], [2], [0], [4]])
    bent = importance._bent(Sample.of(points, np.ones(5), 5), priors).points
    centre, moved, kept = special.expit(1), [0, 2], [1, 3, 4]  # the last would pass the bound
    tangent = centre + centre * (1 - centre) * (points[moved] - 1)
    assert priors.natural(bent[moved]) == pytest.approx(tangent, abs=1e-3)
    assert (bent[kept] == points[kept]).all()


def test_a_dear_fit_rests_on_it_and_checks_its_step_by_the_kalman_filter(monkeypatch):
    monkeypatch.setattr(importance, "_PERSISTENCE", 0)
    monkeypatch.setattr(verification, "_DEAREST_STEP_CHECK", 0)
    seen = []
    monkeypatch.setattr(importance, "regressed", lambda *a: seen.append(regressed(*a)) or seen[-1])
    model = "0 -> X : k\nspecies X = 0\nparam k ~ gamma(2, 0.1)\nobserve X = X"
    outcome = fit(*load(model, "time,X 0,0 1,31 2,58 3,90"), dynamics="leap", dt=0.5)
    assert len(seen) == 1
    assert "in the Kalman filter" in outcome.checked[0]
    assert chain_mean(outcome.draws[..., 0]).agrees((2 + 90) / (0.1 + 3))
