import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from skm_infer.distributions.families import FAMILIES

CASES = {
    "normal": ((1.5, 2), stats.norm(1.5, 2)),
    "lognormal": ((0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
    "halfnormal": ((2,), stats.halfnorm(scale=2)),
    "student_t": ((7, 1, 2), stats.t(7, 1, 2)),
    "exponential": ((4,), stats.expon(scale=0.25)),
    "gamma": ((2.5, 4), stats.gamma(2.5, scale=0.25)),
    "beta": ((2, 5), stats.beta(2, 5)),
    "uniform": ((-1, 3), stats.uniform(-1, 4)),
    "loguniform": ((0.1, 30), stats.loguniform(0.1, 30)),
    "poisson": ((3.5,), stats.poisson(3.5)),
    "binomial": ((6, 0.3), stats.binom(6, 0.3)),
    "negbinomial": ((6, 2), stats.nbinom(2, 0.25)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_density_moments_and_support_match_scipy(name):
    family, (arguments, exact) = FAMILIES[name], CASES[name]
    x = np.array([-2, 0, 0.2, 0.9, 1, 2.5, 6, 7, 40])
    expected = exact.logpmf(x) if family.discrete else exact.logpdf(x)
    np.testing.assert_allclose(family.log_density(x, *arguments), expected, rtol=1e-12)
    assert family.mean(*arguments) == pytest.approx(exact.mean())
    assert family.variance(*arguments) == pytest.approx(exact.var())
    assert family.bounds(*arguments) == pytest.approx(exact.support())


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_the_distribution(name):
    arguments, exact = CASES[name]
    draws = FAMILIES[name].draw(np.random.default_rng(1), *arguments, size=20_000)
    for point in exact.ppf([0.1, 0.5, 0.9]):
        share = exact.cdf(point)
        assert abs(np.mean(draws <= point) - share) < 4 * np.sqrt(share * (1 - share) / draws.size)


@pytest.mark.parametrize(
    ("name", "arguments"), [("poisson", (0,)), ("negbinomial", (0, 2)), ("binomial", (0, 0.5))]
)
def test_a_mean_of_zero_is_a_point_mass(name, arguments):
    family = FAMILIES[name]
    assert family.log_density([0, 1], *arguments) == pytest.approx([0, -np.inf], abs=1e-14)
    assert family.draw(np.random.default_rng(1), *arguments) == 0


def test_a_negative_binomial_of_huge_size_is_poisson():
    nearly = FAMILIES["negbinomial"].log_density(4, 3, 1e14)
    assert nearly == pytest.approx(stats.poisson.logpmf(4, 3), abs=1e-9)


def test_importing_the_families_loads_nothing_heavy():
    code = "import sys, skm_infer.distributions.families\n"
    code += "sys.exit(bool({'scipy', 'sympy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
