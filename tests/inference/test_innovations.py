"""The random numbers are standard normals, and successive ones have the correlation asked for."""

import numpy as np
import pytest
from inference import driving
from inference.cases import CASES, DT
from inference.driving import DYNAMICS, STANDARD_ERRORS, estimator_for, load, values_of
from scipy import stats

from skm_infer.likelihoods.streams import Purpose, new_stream, normal, refresh, uniform

SHAPE = (25_000, 24)


def refreshed(old, rho, by_stretches, stream):
    new = np.empty_like(old)
    refresh(new, old, rho, uniform(stream) if by_stretches else -1.0, stream)
    return new


def is_standard_normal(z):
    z = z.ravel().astype(float)
    edges = np.array([-np.inf, -4, -3.5, *np.linspace(-3, 3, 61), 3.5, 4, np.inf])
    expected = len(z) * np.diff(stats.norm.cdf(edges))
    is_shaped = stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > 1e-4
    return is_shaped and abs(z.var() - 1) < STANDARD_ERRORS * np.sqrt(2 / len(z))


def is_uncorrelated(a, b):
    return abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < STANDARD_ERRORS / np.sqrt(a.size)


@pytest.mark.parametrize("by_stretches", [False, True])
def test_fresh_innovations_are_independent_standard_normals(by_stretches):
    stream = driving.stream(1)
    z, following = (
        refreshed(np.ones(SHAPE, np.float32), 0.0, by_stretches, stream) for _ in range(2)
    )
    assert is_standard_normal(z)
    assert not is_standard_normal(1.02 * z)
    pairs = [
        (z, following),
        (z[1:], z[:-1]),
        (z[:, 1:], z[:, :-1]),
        np.split(z, 2),
        np.hsplit(z, 2),
    ]
    assert all(is_uncorrelated(a, b) and is_uncorrelated(a**2, b**2) for a, b in pairs)


@pytest.mark.parametrize("by_stretches", [False, True])
@pytest.mark.parametrize("rho", [0.5, 0.99])
def test_a_refresh_has_correlation_rho_and_keeps_the_distribution(rho, by_stretches):
    stream = driving.stream(2)
    z = np.random.default_rng(1).standard_normal(SHAPE, np.float32)
    by_row = (z * (refreshed(z, rho, by_stretches, stream) - rho * z)).mean(axis=1)
    assert abs(by_row.mean()) < STANDARD_ERRORS * stats.sem(by_row)
    for _ in range(150):  # long enough for rounding to build up, if it did
        z = refreshed(z, rho, by_stretches, stream)
    assert is_standard_normal(z)


@pytest.mark.parametrize(("start", "redrawn"), [(0.2, [2, 3, 4]), (0.8, [0, 8, 9])])
def test_a_stretch_is_one_run_of_rows_on_a_ring(start, redrawn):
    old, new = np.ones((2, 10, 8), np.float32)
    refresh(new, old, 0.7, start, driving.stream(1))
    assert np.flatnonzero((new != old).any(axis=1)).tolist() == redrawn


def test_single_draws():
    stream = driving.stream(3)
    assert stats.kstest([uniform(stream) for _ in range(20_000)], "uniform").pvalue > 1e-3
    assert stats.kstest([normal(stream) for _ in range(20_000)], "norm").pvalue > 1e-3


def test_streams_differ_by_seed_purpose_and_index():
    a, b = Purpose.PILOT, Purpose.CHAINS
    keys = [(1, a), (2, a), (1, b), (1, a, 0), (1, a, 1), (1, a, 0, 1), (1, a, 1, 0)]
    assert len({int(new_stream(*key)[0]) for key in keys}) == len(keys)


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_correlated_innovations_give_correlated_estimates(dynamics):
    case = CASES["normal"]
    estimator = estimator_for(*load(case.model, case.table), dynamics, "bootstrap", DT)
    points, stream = np.tile(values_of(estimator.model), (4000, 1)), driving.stream(1)
    fresh, linked = (
        estimator.estimates(points, stream, np.resize([0, rho], 4000)).values for rho in (0, 0.99)
    )
    assert is_uncorrelated(fresh[::2], fresh[1::2])
    assert np.corrcoef(linked[::2], linked[1::2])[0, 1] > 0.6
