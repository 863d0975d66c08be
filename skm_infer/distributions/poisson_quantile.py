"""The Poisson inverse CDF, driven by a standard normal.

Two fast methods each know when they may be off by one, and those rare draws are settled by
summing the tail. The expansion and its error bound are from Giles (2016), "Algorithm 955".
"""

import math

from skm_infer.tracing.program import routine
from skm_infer.tracing.special import exp, log, log_gamma, normal_cdf, polynomial, power, times_log
from skm_infer.tracing.values import (
    MASK,
    Number,
    Value,
    any_lane,
    floor,
    is_finite,
    maximum,
    minimum,
    negate,
    sqrt,
    where,
)

_LARGEST_SEARCHED = 20.0
_LARGEST_SUMMED = 1e6  # above this mean the expansion is as accurate as the arithmetic

# Abramowitz and Stegun 26.2.19, which is within 1.5e-7 of the normal CDF.
_NORMAL_TAIL = (1, 0.049867347, 0.0211410061, 0.0032776263, 3.80036e-5, 4.88906e-5, 5.383e-6)
_NORMAL_TAIL_ERROR = 3e-7


def log_poisson(count: Number, mean: Number) -> Number:
    mean = maximum(mean, 0)
    return times_log(count, mean) - mean - log_gamma(count + 1)


def may_be_positive(mean: Number, z: Value) -> Number:
    """False only where the quantile is surely 0, which at low counts is nearly everywhere.

    The chance of a positive count is below the mean, and that of exceeding z is above this.
    """
    above = 0.5 / power(polynomial(maximum(z, 0), _NORMAL_TAIL), 16) - _NORMAL_TAIL_ERROR
    return negate(mean <= maximum(above, 0))


@routine
def poisson_quantile(mean: Value, z: Value) -> Number:
    """The least count whose CDF reaches the normal CDF of z."""
    program = mean.program
    count = program.cell(where(is_finite(mean), 0, math.nan), varying=mean.varying)
    unsure = program.cell(False, MASK, mean.varying)
    small = (mean > 1e-300) & (mean < _LARGEST_SEARCHED)  # `log` takes subnormals for zero
    large = (mean >= _LARGEST_SEARCHED) & is_finite(mean)
    for chosen, method in ((small, _search), (large, _expand)):
        with program.when(any_lane(chosen)):
            found, doubt = method(where(chosen, mean, 0), z)
            count.value = where(chosen, found, count.value)
            unsure.value |= chosen & doubt
    with program.when(any_lane(unsure.value)):
        settled = _sum_tail(where(unsure.value, mean, 1), where(unsure.value, z, 0))
        count.value = where(unsure.value, settled, count.value)
    return count.value


def _search(mean: Value, z: Value) -> tuple[Number, Number]:
    program = mean.program
    tail = 0.5 / power(polynomial(abs(z), _NORMAL_TAIL), 16)
    far = z > 4.7
    term = program.cell(exp(-mean), varying=z.varying)
    gap = program.cell(where(far, 0, where(z > 0, 1 - tail, tail)) - term.value, varying=z.varying)
    margin, count = (program.cell(x, varying=z.varying) for x in (abs(gap.value), 0))
    k = program.cell(0, varying=False)
    for _ in program.repeat(lambda: any_lane(gap.value > 0)):
        count.value += where(gap.value > 0, 1, 0)
        k.value += 1
        term.value *= mean * (1 / k.value)
        gap.value -= term.value
        margin.value = minimum(margin.value, abs(gap.value))
    return count.value, far | (margin.value < _NORMAL_TAIL_ERROR)


def _expand(mean: Value, z: Value) -> tuple[Number, Number]:
    sd, square = sqrt(mean), z * z
    small = 1 / sd
    third = polynomial(square, (-8 / 405, 7 / 810, 1 / 270))
    corrections = (2 + square) * (1 / 6) + small * (small * third - z * (2 + square) * (1 / 72))
    continuous = mean + (sd * z + corrections)
    error = polynomial(square, (1 / 40, 1 / 80, 1 / 160)) * (small * small)
    close = floor(continuous + error) > floor(continuous - error)
    return floor(continuous), (close | (abs(z) > 0.7 * sd)) & (mean < _LARGEST_SUMMED)


def _sum_tail(mean: Value, z: Value) -> Number:
    """Sum the nearer tail inwards, from where its terms are e^-40 of the level sought."""
    program, upper = mean.program, z > 0
    z = minimum(abs(z), 37)
    level, depth = normal_cdf(-z), z * z + 80
    reach = sqrt(depth * mean)
    first = floor(where(upper, mean + reach + depth * (1 / 3) + 1, maximum(mean - reach, 0)))
    count, log_term, summed = (
        program.cell(x, varying=z.varying)
        for x in (first, first * log(mean) - mean - log_gamma(first + 1), 0)
    )
    going = program.cell(True, MASK, z.varying)
    for _ in program.repeat(lambda: any_lane(going.value)):
        summed.value += exp(log_term.value)
        going.value &= (summed.value < level) & negate(upper & (count.value < 1))
        log_term.value += log(where(upper, count.value / mean, mean / (count.value + 1)))
        count.value += where(going.value, where(upper, -1, 1), 0)
    return count.value
