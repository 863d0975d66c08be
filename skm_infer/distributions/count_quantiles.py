"""The Poisson and binomial inverse CDFs, driven by a standard normal.

Two fast methods each know when they may be off by one, and those rare draws are settled by
summing the tail, as in Giles (2016), "Algorithm 955". The Poisson is treated as the binomial of
its mean whose chance is 0.
"""

import math
from dataclasses import dataclass

from skm_infer.tracing.program import routine
from skm_infer.tracing.special import (
    exp,
    log,
    log1p,
    log_gamma,
    log_rising,
    normal_cdf,
    polynomial,
    power,
    times_log,
)
from skm_infer.tracing.values import (
    MASK,
    Number,
    Value,
    any_lane,
    floor,
    is_finite,
    is_zero,
    maximum,
    minimum,
    negate,
    sqrt,
    where,
)

_LARGEST_SEARCHED = 12.0
_LARGEST_SUMMED = 1e6  # above this mean the expansion is as accurate as the arithmetic
_EXPANSION_ERROR = (0.02, 0.02, 0, 0.001)  # in powers of z^2, over sd^3; at least 4/3 of the truth

# Abramowitz and Stegun 26.2.19, which is within 1.5e-7 of the normal CDF.
_NORMAL_TAIL = (1, 0.049867347, 0.0211410061, 0.0032776263, 3.80036e-5, 4.88906e-5, 5.383e-6)
_NORMAL_TAIL_ERROR = 3e-7


def log_poisson(count: Number, mean: Number) -> Number:
    mean = maximum(mean, 0)
    return times_log(count, mean) - mean - log_gamma(count + 1)


def log_binomial(count: Number, trials: Number, chance: Number) -> Number:
    """For a count from 0 to the trials. It keeps its digits however many those are."""
    failures = maximum(trials - count, 0)
    ways = log_rising(failures + 1, count) - log_gamma(count + 1)
    failing = where(failures > 0, failures * log1p(-chance), 0)
    return ways + times_log(count, (failures + 1) * chance) + failing


def may_be_positive(mean: Number, z: Value) -> Number:
    """False only where a quantile is surely 0, which at low counts is nearly everywhere.

    The chance of a positive count is below the mean, and that of exceeding z is about 1 / rarity.
    """
    rarity = 2 * power(polynomial(maximum(z, 0), _NORMAL_TAIL), 16)
    return negate((mean + _NORMAL_TAIL_ERROR) * rarity <= 1)


@routine
def poisson_quantile(mean: Value, z: Value) -> Number:
    """The least count whose CDF reaches the normal CDF of z."""
    return _Count(mean).quantile(z)


@routine
def binomial_quantile(trials: Value, chance: Value, z: Value) -> Number:
    """Likewise. Where successes are the likelier, the failures are drawn."""
    flips, least = chance > 0.5, minimum(chance, 1 - chance)
    count = _Count(trials * least, least, trials).quantile(where(flips, -z, z))
    return where(flips, trials - count, count)


@dataclass(frozen=True)
class _Count:
    mean: Value
    chance: Number = 0  # at most a half
    trials: Number = math.inf

    def quantile(self, z: Value) -> Number:
        program, mean = z.program, self.mean
        count = program.cell(where(is_finite(mean), 0, math.nan), varying=z.varying)
        unsure = program.cell(False, MASK, z.varying)
        small = (mean > 1e-300) & (mean < _LARGEST_SEARCHED)  # `log` takes subnormals for zero
        large = (mean >= _LARGEST_SEARCHED) & is_finite(mean)
        for chosen, method in ((small, self._search), (large, self._expand)):
            with program.when(any_lane(chosen)):
                found, doubt = method(z, chosen)
                count.value = where(chosen, found, count.value)
                unsure.value |= chosen & doubt
        with program.when(any_lane(unsure.value)):
            count.value = where(unsure.value, self._sum_tail(z, unsure.value), count.value)
        return count.value

    def _search(self, z: Value, lanes: Number) -> tuple[Number, Number]:
        program, is_poisson = z.program, is_zero(self.chance)
        tail = 0.5 / power(polynomial(abs(z), _NORMAL_TAIL), 16)
        far = z > 4.7
        none = exp(-self.mean if is_poisson else self.trials * log1p(-self.chance))
        level = where(z > 0, 1 - tail, tail)
        term, gap = (
            program.cell(x, varying=z.varying)
            for x in (none, where(far | negate(lanes), -1, level - none))
        )
        margin, count = (program.cell(x, varying=z.varying) for x in (abs(gap.value), 0))
        odds, k = self.chance / (1 - self.chance), program.cell(0, varying=False)
        first_ratio = self.mean * (1 + odds) + odds
        for _ in program.repeat(lambda: any_lane(gap.value > 0)):
            count.value += where(gap.value > 0, 1, 0)
            k.value += 1
            term.value *= first_ratio * (1 / k.value) - odds
            gap.value -= term.value
            margin.value = minimum(margin.value, abs(gap.value))
        return count.value, far | (margin.value < _NORMAL_TAIL_ERROR)

    def _expand(self, z: Value, lanes: Number) -> tuple[Number, Number]:
        """Cornish and Fisher's expansion, with Sheppard's corrections for whole numbers."""
        p, square = self.chance, z * z
        spread, skew = p * (1 - p), 1 - 2 * p
        sd = sqrt(self.mean * (1 - p))
        small = 1 / sd
        first = (2 + 2 * p + skew * square) * (1 / 6)
        second = z * (2 - 14 * spread + (1 + 2 * spread) * square) * (1 / 72)
        third = skew * (2 + spread) * polynomial(square, (-16 / 1620, 7 / 1620, 3 / 1620))
        continuous = self.mean + (sd * z + first + small * (small * third - second))
        error = polynomial(square, _EXPANSION_ERROR) * (small * small * small)
        close = floor(continuous + error) > floor(continuous - error)
        count = minimum(maximum(floor(continuous), 0), self.trials)
        return count, close & (self.mean < _LARGEST_SUMMED)

    def _sum_tail(self, z: Value, lanes: Number) -> Number:
        """Sum the nearer tail inwards, from where its terms are e^-40 of the level sought."""
        program, upper, mean, p = z.program, z > 0, self.mean, self.chance
        z = minimum(abs(z), 37)
        level, depth = normal_cdf(-z), z * z + 80
        reach = sqrt(depth * mean)
        highest = minimum(mean + reach + depth * (1 / 3) + 1, self.trials)
        first = floor(where(upper, highest, maximum(mean - reach, 0)))
        log_first = log_poisson(first, mean) if is_zero(p) else log_binomial(first, self.trials, p)
        count, log_term, summed = (
            program.cell(x, varying=z.varying) for x in (first, log_first, 0)
        )
        going = program.cell(lanes, MASK, z.varying)
        for _ in program.repeat(lambda: any_lane(going.value)):
            summed.value += exp(log_term.value)
            going.value &= (summed.value < level) & negate(upper & (count.value < 1))
            lower = count.value - where(upper, 1, 0)
            log_rise = log((mean - lower * p) / ((lower + 1) * (1 - p)))
            log_term.value += where(upper, -log_rise, log_rise)
            count.value += where(going.value, where(upper, -1, 1), 0)
        return count.value
