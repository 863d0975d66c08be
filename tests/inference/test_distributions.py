"""Each family against scipy, as NumPy and as machine code."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from inference.test_tracing import traced
from scipy import integrate, special, stats

from skm_infer.distributions.families import FAMILIES, distribution
from skm_infer.distributions.prior import Prior
from skm_infer.mcmc.priors import Priors
from skm_infer.tracing.values import equal, where

INF = np.inf


def tabulated(law, low=0, high=400, zeros=0.0):
    """A count distribution by its table, so that each tail is a plain sum."""

    class Table:
        counts = np.arange(low, high + 1.0)
        chances = (1 - zeros) * law.pmf(counts) / law.pmf(counts).sum() + zeros * (counts == 0)

        def logpmf(self, x):
            return np.log((x[:, None] == self.counts) @ self.chances)

        def logcdf(self, x):
            return np.log((x[:, None] >= self.counts) @ self.chances)

        def logsf(self, x):
            return np.log((x[:, None] < self.counts) @ self.chances)

        def stats(self):
            mean = self.counts @ self.chances
            return mean, (self.counts - mean) ** 2 @ self.chances

    return Table()


CASES = {
    "normal": ((1.5, 2), stats.norm(1.5, 2)),
    "lognormal": ((0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
    "halfnormal": ((2,), stats.halfnorm(scale=2)),
    "student_t": ((7, 1, 2), stats.t(7, 1, 2)),
    "cauchy": ((1, 2), stats.cauchy(1, 2)),
    "laplace": ((1, 2), stats.laplace(1, 2)),
    "exponential": ((4,), stats.expon(scale=0.25)),
    "gamma": ((2.5, 4), stats.gamma(2.5, scale=0.25)),
    "beta": ((2, 5), stats.beta(2, 5)),
    "uniform": ((-1, 3), stats.uniform(-1, 4)),
    "loguniform": ((0.1, 30), stats.loguniform(0.1, 30)),
    "poisson": ((3.5,), stats.poisson(3.5)),
    "binomial": ((60, 0.3), stats.binom(60, 0.3)),
    "negbinomial": ((6, 2), stats.nbinom(2, 0.25)),
    "betabinomial": ((60, 0.2, 150), tabulated(stats.betabinom(60, 30, 120), high=60)),
    "truncated normal": ((1, 0.5, 0, INF), stats.truncnorm(-2, INF, 1, 0.5)),
    "truncated normal, far out": ((-60, 1, 0, 0.9), stats.truncnorm(60, 60.9, -60)),
    "truncated normal, above": ((1, 2, -INF, 2.5), stats.truncnorm(-INF, 0.75, 1, 2)),
    "truncated exponential": ((2, -1, 6), stats.truncexpon(12, scale=0.5)),
    "truncated poisson": ((3.5, 0.5, 40), tabulated(stats.poisson(3.5), 1, 40)),
    "zero_inflated negbinomial": ((6, 20, 0.3), tabulated(stats.nbinom(20, 20 / 26), zeros=0.3)),
    "zero_inflated truncated poisson": (
        (3.5, 1, INF, 0.2),
        tabulated(type("", (), {"pmf": lambda k: (k > 0) * stats.poisson.pmf(k, 3.5)}), zeros=0.2),
    ),
}
X = np.array([-900, -30, -2, 0, 1e-30, 1e-4, 0.2, 0.9, 0.999, 1, 2.5, 6, 7, 18, 40, 59, 60, 70.0])
Z = np.array([-25, -9, -5.5, -2, -0.7, -0.1, 0.3, 1, 3, 6, 9, 25])
METHODS = ("log_density", "log_cdf", "log_survival", "from_normal")

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def member(case, arguments=None):
    return distribution(case.split(",")[0], arguments or CASES[case][0])


@cache
def both_ways(case):
    """(2, methods, points): by NumPy, and by one piece of machine code with traced arguments."""
    points = np.array([X, X, X, np.resize(Z, len(X))])

    def chosen(which, x, *arguments):
        results = [getattr(member(case, arguments), method)(x) for method in METHODS]
        return sum(where(equal(which, k), result, 0) for k, result in enumerate(results))

    plain = [getattr(member(case), method)(x) for method, x in zip(METHODS, points, strict=True)]
    return np.array([plain, traced(chosen, np.c_[:4], points, *CASES[case][0])])


def test_every_family_has_a_case():
    assert {word.strip(",") for case in CASES for word in case.split()} >= {*FAMILIES}


@pytest.mark.parametrize("case", CASES)
def test_the_density_and_both_tails_match_scipy(case):
    exact = CASES[case][1]
    density = exact.logpmf(X) if member(case).is_discrete else exact.logpdf(X)
    for found in both_ways(case):
        np.testing.assert_allclose(found[0], density, rtol=1e-11, atol=1e-11)
        for tail, expected in ((found[1], exact.logcdf(X)), (found[2], exact.logsf(X))):
            # A truncated tail is a difference, which cannot resolve the first 1e-16 of the range.
            kept = (X != 1e-30) | ("truncated" not in case)
            tail, expected = np.maximum(tail, -700)[kept], np.maximum(expected, -700)[kept]
            np.testing.assert_allclose(tail, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_the_quantile_inverts_the_nearer_tail(case):
    exact, level = CASES[case][1], special.log_ndtr(-abs(Z))
    for x in both_ways(case)[:, 3, : len(Z)]:
        if member(case).is_discrete:
            less, more = x - 1, x
        else:
            margin = 1e-9 * abs(x) + 1e-12 * ("truncated" in case)
            less, more = x - margin, x + margin
        lower = (exact.logcdf(less) <= level) & (level <= exact.logcdf(more))
        upper = (exact.logsf(more) <= level) & (level <= exact.logsf(less))
        assert np.where(Z > 0, upper, lower).all(), x


@pytest.mark.parametrize("case", CASES)
def test_moments_and_draws(case):
    found, exact = member(case), CASES[case][1]
    tolerance = 1e-3 if "truncated" in case else 1e-12
    np.testing.assert_allclose(found.moments(), exact.stats(), rtol=tolerance)
    draws, points = found.draw(np.random.default_rng(1), 5000), found.quantile(np.r_[0.1, 0.5, 0.9])
    shares = np.exp(exact.logcdf(points))
    errors = (draws <= points[:, None]).mean(axis=1) - shares
    assert (abs(errors) < 4 * np.sqrt(shares * (1 - shares) / draws.size)).all()


def test_a_limit_that_is_a_count_belongs_to_one_tail():
    counts, exact = member("poisson"), CASES["poisson"][1]
    found = [counts.log_tail(limit, r) for limit in (3, 2.5) for r in ("<", "<=", ">", ">=")]
    below, at = exact.cdf([2, 3])
    expected = [below, at, 1 - at, 1 - below, below, below, 1 - below, 1 - below]
    np.testing.assert_allclose(np.exp(found), expected)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("poisson", (0,)),
        ("negbinomial", (0, 2)),
        ("binomial", (0, 0.5)),
        ("betabinomial", (5, 0, 2)),
        ("zero_inflated poisson", (0, 0.3)),
        ("gamma", (0, 2)),
        ("gamma", (2, INF)),
        ("exponential", (INF,)),
        ("halfnormal", (0,)),
        ("lognormal", (-INF, 1)),
    ],
)
def test_a_centre_of_zero_is_a_point_mass(name, arguments):
    found = distribution(name, arguments)
    assert found.log_density(1.0) == found.log_survival(1.0) == -INF
    assert found.log_cdf(1.0) == pytest.approx(0, abs=1e-14)
    assert found.can_draw()
    assert found.draw(np.random.default_rng(1)) == 0


@pytest.mark.parametrize(
    ("name", "arguments", "limit"),
    [
        ("negbinomial", (3, 1e14), stats.poisson(3)),
        ("betabinomial", (9, 0.4, 1e14), stats.binom(9, 0.4)),
    ],
)
def test_a_huge_size_leaves_no_overdispersion(name, arguments, limit):
    found = distribution(name, arguments)
    assert found.log_density(4.0) == pytest.approx(limit.logpmf(4), abs=1e-9)
    assert found.log_cdf(4.0) == pytest.approx(limit.logcdf(4), abs=1e-9)


CONTINUOUS = [case for case in CASES if not member(case).is_discrete]


def test_priors_on_the_sampling_scale_are_the_natural_ones_transformed():
    priors, step = Priors([Prior(case, member(case)) for case in CONTINUOUS]), 1e-6
    points = np.random.default_rng(1).normal(0, 1.5, (50, len(CONTINUOUS)))
    natural, log_density = priors.evaluate(points)
    slopes = (priors.natural(points + step) - priors.natural(points - step)) / (2 * step)
    expected = sum(CASES[case][1].logpdf(natural[:, k]) for k, case in enumerate(CONTINUOUS))
    np.testing.assert_allclose(log_density, expected + np.log(slopes).sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(priors.unconstrained(natural), points, atol=1e-9)
    unbounded = ["normal", "student_t", "cauchy", "laplace"]
    assert np.array(CONTINUOUS)[priors.is_unbounded].tolist() == unbounded


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("gamma", (1e-4, 1e-4)),
        ("truncated gamma", (1e-4, 1e-4, 0, 100)),
        ("beta", (1e-4, 1e-4)),
        ("lognormal", (0, 500)),
    ],
)
def test_a_vague_prior_keeps_the_mass_that_lies_beyond_the_range_of_doubles(name, arguments):
    priors = Priors([Prior("k", distribution(name, arguments))])
    t = np.linspace(-14, 14, 20_001)
    density = np.exp(priors.evaluate(np.sinh(t)[:, None])[1])
    assert integrate.trapezoid(density * np.cosh(t), t) == pytest.approx(1, abs=1e-6)


def test_importing_the_families_loads_nothing_heavy():
    code = "import sys, skm_infer.distributions.families\n"
    code += "sys.exit(bool({'scipy', 'sympy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
