"""Families of whole numbers."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from skm_infer.distributions.base import Distribution, Point
from skm_infer.distributions.count_quantiles import (
    binomial_quantile,
    log_binomial,
    log_poisson,
    poisson_quantile,
)
from skm_infer.distributions.ranges import COUNT, NOT_NEGATIVE, POSITIVE, PROBABILITY
from skm_infer.tracing.program import iterate
from skm_infer.tracing.special import (
    log,
    log1p,
    log_add,
    log_gamma,
    log_rising,
    scipy,
    times_log,
)
from skm_infer.tracing.values import Number, Value, equal, floor, is_finite, maximum, minimum, where

_LEAST_VARIANCE = 0.3  # of a linearised count, so that a mean of 0 does not look like exact data
_LARGEST_DRAWN = 1e18  # NumPy draws counts as 64-bit integers


class Counts(Distribution):
    """The first argument is the mean, or the largest count."""

    support = COUNT

    def can_draw(self) -> Any:
        return super().can_draw() & (self.arguments[0] < _LARGEST_DRAWN)

    def _working_variance(self, residual: Number) -> Number:
        return maximum(self.variance, _LEAST_VARIANCE)

    def _from_normal(self, z: Number) -> Number:
        """By bisection. Until some count is known to be high enough, the trials double."""
        level = scipy("log_ndtr", -abs(z))

        def trial(low: Number, high: Number) -> Number:
            return floor(where(high < math.inf, 0.5 * (low + high), 2 * low + 3 + self.centre))

        def going(low: Number, high: Number) -> Number:
            return (low < trial(low, high)) & (trial(low, high) < high)

        def narrow(low: Number, high: Number) -> tuple[Number, Number]:
            count = trial(low, high)
            short = where(z > 0, self.log_survival(count) - level, level - self.log_cdf(count))
            return where(short > 0, count, low), where(short > 0, high, count)

        _, count = iterate(narrow, going, (-1.0, self.bounds[1]), (z, *self.arguments))
        return where(is_finite(level + self.variance), count, math.nan)


@dataclass(frozen=True)
class Poisson(Counts):
    name, is_nearly_normal = "poisson", True
    mean: Annotated[Number, NOT_NEGATIVE]

    @property
    def centre(self) -> Number:
        return self.mean

    @property
    def variance(self) -> Number:
        return self.mean

    def log_density_inside(self, at: Point) -> Number:
        return log_poisson(at.x, self.mean)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return log(scipy("gammainc" if is_upper else "gammaincc", x + 1, self.mean))

    def _from_normal(self, z: Number) -> Number:
        return poisson_quantile(self.mean, z) if isinstance(z, Value) else super()._from_normal(z)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return rng.poisson(self.mean, shape)


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    name, is_nearly_normal = "negbinomial", True
    mean: Annotated[Number, NOT_NEGATIVE]
    size: Annotated[Number, POSITIVE]

    @property
    def centre(self) -> Number:
        return self.mean

    @property
    def variance(self) -> Number:
        return self.mean + self.mean * self.mean / self.size

    def log_density_inside(self, at: Point) -> Number:
        x, mean, size = at.x, self.mean, self.size
        constant = log_rising(size, x) - log_gamma(x + 1)
        return constant + times_log(x, mean) - (x + size) * log1p(mean / size)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        share = self.mean / (self.mean + self.size)  # which keeps its digits at a huge size
        return log(scipy("betainc" if is_upper else "betaincc", x + 1, self.size, share))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return rng.poisson(rng.gamma(self.size, self.mean / self.size, shape))

    def _working_variance(self, residual: Number) -> Number:
        return NegativeBinomial(maximum(self.mean, _LEAST_VARIANCE), self.size).variance


class _Trials(Counts):
    """The successes among n trials, each with the chance p."""

    n: Number
    p: Number

    @property
    def bounds(self) -> tuple[Number, Number]:
        return 0.0, self.n

    @property
    def centre(self) -> Number:
        return self.n * self.p

    def _log_binomial(self, x: Number) -> Number:
        return where((self.p < 0) | (self.p > 1), math.nan, log_binomial(x, self.n, self.p))


@dataclass(frozen=True)
class Binomial(_Trials):
    name, is_nearly_normal = "binomial", True
    n: Annotated[Number, COUNT]
    p: Annotated[Number, PROBABILITY]

    @property
    def variance(self) -> Number:
        return self.centre * (1 - self.p)

    def log_density_inside(self, at: Point) -> Number:
        return self._log_binomial(at.x)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return log(scipy("betainc" if is_upper else "betaincc", x + 1, self.n - x, self.p))

    def _from_normal(self, z: Number) -> Number:
        if not isinstance(z, Value):
            return super()._from_normal(z)
        return where((self.p < 0) | (self.p > 1), math.nan, binomial_quantile(self.n, self.p, z))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return rng.binomial(np.asarray(self.n, np.int64), self.p, shape)


@dataclass(frozen=True)
class BetaBinomial(_Trials):
    """Binomial, with a chance drawn from beta(p size, (1 - p) size)."""

    name = "betabinomial"
    n: Annotated[Number, COUNT]
    p: Annotated[Number, PROBABILITY]
    size: Annotated[Number, POSITIVE]

    @property
    def variance(self) -> Number:
        return self.centre * (1 - self.p) * (self.size + self.n) / (self.size + 1)

    def log_density_inside(self, at: Point) -> Number:
        """The binomial's, times a factor that tends to 1 as the size grows."""
        x, p, size = at.x, self.p, self.size
        factor = log_rising(p * size, x) + log_rising((1 - p) * size, maximum(self.n - x, 0))
        is_certain = equal(p, 0) | equal(p, 1)
        return self._log_binomial(x) + where(is_certain, 0, factor - log_rising(size, self.n))

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        """A sum over the tail's counts, so its cost grows with their number."""
        first, last = (x + 1, self.n) if is_upper else (0.0, minimum(x, self.n))

        def add(count: Number, total: Number) -> tuple[Number, Number]:
            return count + 1, log_add(self.log_density_inside(Point(count)), total)

        def going(count: Number, total: Number) -> Number:
            return (count <= last) & is_finite(last)

        return iterate(add, going, (first, -math.inf), (x, *self.arguments))[1]

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        is_certain = (self.p == 0) | (self.p == 1)
        p = np.where(is_certain, 0.5, self.p)
        chance = np.where(is_certain, self.p, rng.beta(p * self.size, (1 - p) * self.size, shape))
        return rng.binomial(np.asarray(self.n, np.int64), chance, shape)
