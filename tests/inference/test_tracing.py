"""Traced arithmetic, run as machine code, against NumPy, scipy and high-precision sums."""

import ctypes

import mpmath
import numpy as np
import pytest
from inference.driving import estimator_for, load, normals_for, run_filter
from scipy import special as exact
from scipy import stats

from skm_infer.codegen import machine
from skm_infer.codegen.expressions import evaluate
from skm_infer.distributions.count_quantiles import (
    binomial_quantile,
    may_be_positive,
    poisson_quantile,
)
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.network.model import symbol
from skm_infer.tracing import special
from skm_infer.tracing.program import Memory, Program
from skm_infer.tracing.values import INTEGER, LANES, REAL, Value, where


def traced(function, *arrays, varying=True):
    """The function of each row of the arrays, by a kernel that takes lanes or single numbers."""
    arrays = np.broadcast_arrays(*arrays)
    size = -(-arrays[0].size // LANES) * LANES
    table = np.array([np.resize(array, size) for array in (*arrays, 0)], float)
    program = Program()
    memory, stop = Memory(program, "%t", REAL, varying), Value(program, "%n", INTEGER, False)
    for i in program.loop(0, stop, LANES if varying else 1):
        given = (memory[stop * k + i] for k in range(len(arrays)))
        memory[stop * len(arrays) + i] = function(*given)
    kernel = program.define(f"void @{machine.ENTRY}(ptr %t, i64 %n)")
    address = machine.load("\n".join([*program.shared.values(), kernel]))
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(address)(table.ctypes.data, size)
    return table[-1, : arrays[0].size].reshape(arrays[0].shape)


POSITIVE = np.concatenate([np.geomspace(1e-300, 1e300, 2001), np.linspace(0.5, 12, 2001)])
EDGES = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("varying", [True, False])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_exp_and_log(varying):
    x = np.concatenate([np.linspace(-708, 709, 5001), EDGES, [-800, 800, 1e300, -1e300]])
    np.testing.assert_allclose(traced(special.exp, x, varying=varying), np.exp(x), rtol=1e-15)
    x = np.concatenate([POSITIVE, 1 + np.linspace(-1e-9, 1e-9, 101), EDGES])
    np.testing.assert_allclose(traced(special.log, x, varying=varying), np.log(x), rtol=1e-15)
    x = np.concatenate([POSITIVE, -POSITIVE[POSITIVE < 1], EDGES])
    np.testing.assert_allclose(traced(special.log1p, x, varying=varying), np.log1p(x), rtol=2e-15)


def test_the_gamma_function():
    x = np.concatenate([POSITIVE, np.arange(1.0, 200)])
    found = traced(special.log_gamma, x)
    np.testing.assert_allclose(found, exact.gammaln(x), rtol=1e-14, atol=2e-14)

    x, k = np.meshgrid(np.geomspace(1e-8, 1e15, 24), [0, 0.5, 1, 7, 300, 1e5])
    with mpmath.workdps(50):
        rising = np.vectorize(lambda x, k: float(mpmath.log(mpmath.rf(x, k) / mpmath.mpf(x) ** k)))
        expected = rising(x, k)
    assert np.all(
        abs(traced(special.log_rising, x, k) - expected) < 1e-13 * (1 + k + abs(expected))
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_powers():
    bases = np.array([-3.5, -1, -0.2, 0, 1e-20, 0.3, 1, 2, 1e5, np.inf])
    exponents = [-65, -3, -1.5, -0.5, 0, 0.3, 0.5, 1, 2, 2.5, 7, 64, 65]
    x, n = np.meshgrid(bases, exponents)
    np.testing.assert_allclose(traced(special.power, x, n), x**n, rtol=1e-12)
    for n in exponents:
        found = traced(lambda x, n=n: special.power(x, float(n)), bases)
        np.testing.assert_allclose(found, bases ** float(n), rtol=1e-12)


TRIGONOMETRIC = {}
for h in ("", "h"):
    for name, reciprocal in (("cos", "sec"), ("sin", "csc"), ("tan", "cot")):
        forward, inverse = getattr(np, name + h), getattr(np, f"arc{name}{h}")
        TRIGONOMETRIC[f"{name}{h}(x)"], TRIGONOMETRIC[f"a{name}{h}(x)"] = forward, inverse
        TRIGONOMETRIC[f"{reciprocal}{h}(x)"] = lambda x, f=forward: 1 / f(x)
        TRIGONOMETRIC[f"a{reciprocal}{h}(x)"] = lambda x, f=inverse: f(1 / x)

EXPRESSIONS = {
    **{text: lambda x, y, f=f: f(x) for text, f in TRIGONOMETRIC.items()},
    "x / 3 - 2 / y + x * y / (1 + y^2)": lambda x, y: x / 3 - 2 / y + x * y / (1 + y**2),
    "exp(-x) * log(y) / 7": lambda x, y: np.exp(-x) * np.log(y) / 7,
    "log10(x) + sqrt(y)": lambda x, y: np.log10(x) + np.sqrt(y),
    "x^y": np.power,
    "2^x + abs(y)^-1.5": lambda x, y: 2**x + abs(y) ** -1.5,
    "abs(x^y)": lambda x, y: abs(x**y),
    "abs(exp(sqrt(abs(x)) * y))": lambda x, y: np.exp(np.sqrt(abs(x)) * y),
    "sign(x) * abs(y)": lambda x, y: np.sign(x) * abs(y),
    "floor(x / 3) + ceil(y)": lambda x, y: np.floor(x / 3) + np.ceil(y),
    "min(x, y, 1) + max(x, 2 * y)": lambda x, y: (
        np.minimum(np.minimum(x, y), 1) + np.maximum(x, 2 * y)
    ),
    "mod(x, y)": np.mod,
    "hill(abs(x), 2, 3, y)": lambda x, y: 2 * abs(x) ** y / (3**y + abs(x) ** y),
    "mm(x, y, 5)": lambda x, y: y * x / (5 + x),
    "factorial(abs(x)) + gamma_function(abs(y))": lambda x, y: (
        exact.gamma(abs(x) + 1) + exact.gamma(abs(y))
    ),
    "ifelse(x < y, 1, x == y, 2, x >= 3, sqrt(x), 4)": lambda x, y: np.select(
        [x < y, x == y, x >= 3], [1, 2, np.sqrt(x)], 4
    ),
    "(x <= y and not y > 1) + 2 * (x != y or x > 0)": lambda x, y: (
        ((x <= y) & ~(y > 1)) + 2 * ((x != y) | (x > 0))
    ),
    "xor(x > 0, y > 0, x > y)": lambda x, y: 1.0 * ((x > 0) ^ (y > 0) ^ (x > y)),
    "ifelse(ifelse(x > 0, y, -y) > 1, pi, 0)": lambda x, y: np.pi * (np.where(x > 0, y, -y) > 1),
    "min(x, inf()) + ifelse(y > 0, 0, nan())": lambda x, y: x + np.where(y > 0, 0, np.nan),
}


@pytest.mark.parametrize("text", EXPRESSIONS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_function_of_the_language(text):
    network = parse_reactions(f"sde x = 0 : drift f\nsde y = 0\nlet f = {text}")
    expression = network.inline(symbol("f"))
    x, y = np.meshgrid(*[[-6.0, -2, -1.25, -0.5, 0.25, 0.75, 1.5, 2, 3, 9]] * 2)
    found = traced(lambda x, y: evaluate([expression], {symbol("x"): x, symbol("y"): y})[0], x, y)
    np.testing.assert_allclose(found, EXPRESSIONS[text](x, y), rtol=1e-13, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("text", EXPRESSIONS)
def test_every_function_can_be_differentiated_for_the_guide(text):
    """The rate never uses the branch, but the guide has to trace its slopes all the same."""
    model = (
        f"0 -> x @ ifelse(k < 9, k, {text})\nx -> y : k\nspecies x = 3, y = 2\nstart 0\n"
        "param k = 1 ~ gamma(2, 2)\nobserve z ~ normal(y, 1)"
    )
    estimator = estimator_for(*load(model, "time,z 1,4"), "cle", "guided", 0.5)
    assert np.isfinite(run_filter(estimator, normals_for(estimator, 1))[0])


def poisson_tail(count, mean, upper):
    """P(N > count) or P(N <= count), to 40 digits. The terms are summed outwards."""
    k, mean = mpmath.mpf(count + upper), mpmath.mpf(mean)
    if k < 0:
        return mpmath.mpf(0)
    first = mpmath.exp(k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1))
    further = np.arange(1, 60 + 12 * np.sqrt(float(mean)), dtype=np.longdouble)
    ratios = float(mean) / (int(k) + further) if upper else (int(k) + 1 - further) / float(mean)
    return first * (1 + float(np.cumprod(np.maximum(ratios, 0)).sum()))


@pytest.mark.parametrize("mean", [1e-9, 1e-3, 0.7, 5, 11.999, 12, 47.3, 1e3, 9.9e5, 1.1e6, 1e9])
def test_the_poisson_quantile_is_the_true_inverse_far_into_both_tails(mean):
    zs = [-30, -12, -8.1, -6, -4.8, -3, -1, -0.2, 0, 0.3, 1, 2.5, 4.6, 4.8, 6.1, 8.1, 12, 30]
    with mpmath.workdps(40):
        for z, count in zip(zs, traced(poisson_quantile, mean, np.array(zs)), strict=True):
            level, upper = mpmath.ncdf(-abs(z)), z > 0
            below, at = (poisson_tail(k, mean, upper) for k in (count - 1, count))
            assert (at <= level < below) if upper else (below < level <= at), z


def test_the_poisson_quantile_equals_scipys_in_the_bulk():
    rng = np.random.default_rng(1)
    means, z = np.exp(rng.uniform(-8, 11, 100_000)), rng.normal(size=100_000)
    expected = stats.poisson.ppf(stats.norm.cdf(z), means)
    assert np.array_equal(traced(poisson_quantile, means, z), expected)
    assert np.array_equal(
        traced(poisson_quantile, means[:999], z[:999], varying=False), expected[:999]
    )
    assert traced(lambda m, z: where(may_be_positive(m, z), 1, 0), means, z)[expected > 0].all()


@pytest.mark.parametrize("mean", [0.01, 3, 11, 13, 400, 50_000])
def test_the_poisson_quantile_steps_where_it_should(mean):
    levels = stats.norm.cdf(np.linspace(-4.5, 4.5, 40))
    counts = np.unique(stats.poisson.ppf(levels, mean))
    edges = stats.norm.isf(stats.poisson.sf(counts, mean))
    assert np.array_equal(traced(poisson_quantile, mean, edges - 1e-8), counts)
    assert np.array_equal(traced(poisson_quantile, mean, edges + 1e-8), counts + 1)


def test_the_poisson_quantile_of_a_degenerate_mean():
    found = traced(poisson_quantile, np.array([0, -0.0, 1e-320, np.inf, np.nan]), 5.0)
    np.testing.assert_array_equal(found, [0, 0, 0, np.nan, np.nan])


def test_the_binomial_quantile_equals_scipys():
    rng = np.random.default_rng(2)
    trials, z = np.floor(np.exp(rng.uniform(0, 14, 100_000))), 1.4 * rng.normal(size=100_000)
    chances = 1 / (1 + np.exp(4 * rng.normal(size=100_000)))
    counts = traced(binomial_quantile, trials, chances, z)
    law, level = stats.binom(trials, chances), stats.norm.cdf(-abs(z))
    below = (law.cdf(counts - 1) < level) & (level <= law.cdf(counts))
    above = (law.sf(counts) <= level) & (level < law.sf(counts - 1))
    assert np.where(z > 0, above, below).all()


def test_the_binomial_quantile_steps_where_it_should():
    laws = [(1, 0.3), (23, 0.5), (25, 0.5), (60, 0.2), (70, 0.8), (3000, 0.004), (1e7, 1e-4)]
    for trials, chance in laws:
        law = stats.binom(trials, chance)
        counts = np.unique(law.ppf(stats.norm.cdf(np.linspace(-7, 7, 60))))
        counts = counts[counts < trials]
        lower, upper = law.cdf(counts), law.sf(counts)
        edges = np.where(lower < upper, stats.norm.ppf(lower), stats.norm.isf(upper))
        for side in (0, 1):
            found = traced(binomial_quantile, trials, chance, edges + (2 * side - 1) * 1e-8)
            assert np.array_equal(found, counts + side), (trials, chance)


def test_the_binomial_quantile_of_a_certain_count():
    found = traced(binomial_quantile, np.array([0, 5, 5, 5.0]), np.array([0.3, 0, 1, np.nan]), 5.0)
    np.testing.assert_array_equal(found, [0, 0, 5, np.nan])
