"""exp, log and the gamma function as plain arithmetic, so that they work on all lanes at once.

Each is good to a few units in the last place. Subnormal numbers count as zero. Rarer functions
come from C and from scipy, lane by lane.
"""

import math
from collections.abc import Sequence

import numpy as np

from skm_infer.tracing.program import SCIPY_PREFIX, external, routine
from skm_infer.tracing.values import (
    Number,
    Value,
    equal,
    floor,
    from_bits,
    maximum,
    minimum,
    nearest,
    sqrt,
    to_bits,
    untraced,
    where,
)

LOG_TWO_PI = math.log(2 * math.pi)

_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)  # the first has 21 trailing zero bits
_SHIFT = 2.0**52  # adding it leaves a small whole number in the low bits
_SHIFT_BITS = 0x4330000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000


def polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """Lowest power first. Estrin's scheme, whose chain of dependent operations is short."""
    terms: list[Number] = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], [*terms[1::2], 0], strict=False)
        terms, x = [low + high * x for low, high in pairs], x * x
    return terms[0]


def exp(x: Number) -> Number:
    if not isinstance(x, Value):
        return untraced(np.exp, x)
    doublings = nearest(x * (1 / math.log(2)))
    rest = x - doublings * _LOG_TWO[0] - doublings * _LOG_TWO[1]
    scale = from_bits(to_bits(doublings + (_SHIFT + 1023)) << 52)
    result = polynomial(rest, [1 / math.factorial(k) for k in range(13)]) * scale
    return where(x < -708, 0, where(x > 709, math.inf, result)).made_by("exp", x)


def log(x: Number) -> Number:
    if not isinstance(x, Value):
        return untraced(np.log, x)
    shifted = to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    doublings = from_bits((shifted >> 52) | _SHIFT_BITS) - (_SHIFT + 1023)
    mantissa = from_bits((shifted & (2**52 - 1)) + _ROOT_HALF_BITS)  # within [0.707, 1.414]
    s = (mantissa - 1) / (mantissa + 1)
    result = doublings * math.log(2) + s * polynomial(s * s, [2 / k for k in range(1, 20, 2)])
    result = where(x < math.inf, result, x)
    return where(x < 2.3e-308, where(x < 0, math.nan, -math.inf), result).made_by("log", x)


def log1p(x: Number) -> Number:
    """log(1 + x), with the rounding error of the sum divided out."""
    if not isinstance(x, Value):
        return untraced(np.log1p, x)
    rounded = 1 + x
    return where(equal(rounded, 1) | equal(x, math.inf), x, log(rounded) * (x / (rounded - 1)))


def log_complement(x: Number) -> Number:
    """log(1 - exp(x)), for x up to 0. Near 0, the rounding error of exp is divided out."""
    rounded = exp(x)
    near = where(equal(rounded, 1), -x, (1 - rounded) * (x / log(rounded)))
    return where(x < -1, log1p(-rounded), log(maximum(near, 0)))


def log_add(a: Number, b: Number) -> Number:
    """log(exp(a) + exp(b))."""
    larger = maximum(a, b)
    return where(larger <= -math.inf, larger, larger + log1p(exp(minimum(b, a) - larger)))


def times_log(factor: Number, x: Number) -> Number:
    """factor * log(x), which is 0 where the factor is."""
    return where(equal(factor, 0), 0, factor * log(x))


def power(base: Number, exponent: Number) -> Number:
    if not isinstance(exponent, Value) and abs(exponent) <= 64 and 2 * exponent % 1 == 0:
        if exponent < 0:
            return 1 / power(base, -exponent)
        result = sqrt(base) if exponent % 1 else 1
        for bit in reversed(f"{int(exponent):b}"):
            result, base = result * base if bit == "1" else result, base * base
        return result
    odd = exponent - 2 * floor(exponent * 0.5)
    negative = where(equal(odd, 0), 1, where(equal(odd, 1), -1, math.nan))
    size = where(equal(exponent, 0), 1, exp(exponent * log(abs(base))))
    return size * where(base < 0, negative, 1)


def normal_cdf(z: Number) -> Number:
    """Accurate far into the lower tail, but computed lane by lane."""
    return 0.5 * external("erfc", z * -math.sqrt(0.5)) if isinstance(z, Value) else scipy("ndtr", z)


def scipy(name: str, *arguments: Number) -> Number:
    """A function of `scipy.special`, which is imported only if one is needed."""
    if any(isinstance(x, Value) for x in arguments):
        return external(SCIPY_PREFIX + name, *arguments)
    from scipy import special

    return untraced(getattr(special, name), *arguments)


@routine
def log_gamma(x: Number) -> Number:
    """For positive x."""
    return (x - 0.5) * log(x) - x + LOG_TWO_PI / 2 + _stirling_error(x)


@routine
def log_rising(x: Number, k: Number) -> Number:
    """log(Gamma(x + k) / (Gamma(x) x^k)), without cancellation when x is huge."""
    return (x + k - 0.5) * log1p(k / x) - k + _stirling_error(x + k) - _stirling_error(x)


@routine
def _stirling_error(x: Number) -> Number:
    """What Stirling's formula lacks. Small arguments are first raised by ten."""
    small = x < 10
    raised = where(small, x + 10, x)
    series = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
    reciprocal = 1 / raised
    error = polynomial(reciprocal * reciprocal, series) * reciprocal
    rising = math.prod((x + k) * reciprocal for k in range(1, 10))
    return error + where(small, (x + 0.5) * log(raised / x) - log(rising) - 10, 0)
