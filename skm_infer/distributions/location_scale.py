"""Symmetric families on the whole line, and the lognormal."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from skm_infer.distributions.base import Distribution, Point, quiet
from skm_infer.distributions.linearised import Linearised
from skm_infer.distributions.ranges import POSITIVE, REAL, SCALE
from skm_infer.tracing.special import LOG_TWO_PI, exp, log, log1p, log_rising, normal_cdf, scipy
from skm_infer.tracing.values import Number, maximum, minimum, sqrt, where

_LOG_TWO = math.log(2)
_LOG_STEP = 0.01  # of the scale, for finite differences
_LEAST_DISTANCE = 1e-6  # in scales, so that a value at the very centre has a logarithm
_MOST_INFORMATION = 2.0  # that a value holds about a log scale: the normal's Fisher information


class LocationScale(Distribution):
    """X = centre + spread * U, where U is symmetric about 0."""

    support = REAL

    @abstractmethod
    def _log_standard(self, u: Number) -> Number:
        """The log density of U."""

    @abstractmethod
    def _log_standard_cdf(self, u: Number) -> Number: ...

    @abstractmethod
    def _standard_quantile(self, z: Number) -> Number:
        """At the normal CDF of a z that is 0 or less."""

    @property
    def centre(self) -> Number:
        return self.arguments[-2]

    @property
    def spread(self) -> Number:
        return self.arguments[-1]

    @quiet
    def log_density(self, x: Number) -> Number:
        return self.log_density_inside(Point(x))  # no value is outside, and filters call this most

    def log_density_inside(self, at: Point) -> Number:
        return self._log_standard(self._standardised(at.x)) - log(self.spread)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return self._log_standard_cdf(self._standardised(x) * (-1 if is_upper else 1))

    def _from_normal(self, z: Number) -> Number:
        return self.centre + self.spread * where(z > 0, -1, 1) * self._standard_quantile(-abs(z))

    def linearised_in_spread(self, y: Number, replicates: Number) -> Linearised:
        """A Gaussian in the log scale, which peaks where the scale is the distance to the centre.

        Its slope is the true one, unless that would make it narrower than the true peak.
        """
        to_peak = log(maximum(abs(self._standardised(y)) * sqrt(replicates), _LEAST_DISTANCE))
        to_peak = where(abs(to_peak) < _LOG_STEP, _LOG_STEP, to_peak)
        less, here, more = (
            self._log_standard(exp(to_peak - t)) - t for t in (-_LOG_STEP, 0, _LOG_STEP)
        )
        root = sqrt(minimum((more - less) / (2 * _LOG_STEP * to_peak), _MOST_INFORMATION))
        residual = root * to_peak
        peak = where(to_peak > 0, self._log_standard(1) - to_peak, here + residual * residual / 2)
        return Linearised(root / self.spread, residual, exp(peak) / self.spread)

    def _standardised(self, x: Number) -> Number:
        return (x - self.centre) * (1 / self.spread)


@dataclass(frozen=True)
class Normal(LocationScale):
    name, is_nearly_normal = "normal", True
    mean: Annotated[Number, REAL]
    sd: Annotated[Number, SCALE]

    @property
    def variance(self) -> Number:
        return self.sd * self.sd

    def _log_standard(self, u: Number) -> Number:
        return -0.5 * (u * u) - LOG_TWO_PI / 2

    def _log_standard_cdf(self, u: Number) -> Number:
        return scipy("log_ndtr", u)

    def _standard_quantile(self, z: Number) -> Number:
        return z


@dataclass(frozen=True)
class Laplace(LocationScale):
    name = "laplace"
    location: Annotated[Number, REAL]
    scale: Annotated[Number, SCALE]

    @property
    def variance(self) -> Number:
        return 2 * self.scale * self.scale

    def _log_standard(self, u: Number) -> Number:
        return -abs(u) - _LOG_TWO

    def _log_standard_cdf(self, u: Number) -> Number:
        return where(u < 0, u - _LOG_TWO, log1p(-0.5 * exp(-u)))

    def _standard_quantile(self, z: Number) -> Number:
        return log(2 * normal_cdf(z))

    def _working_variance(self, residual: Number) -> Number:
        """The slope is matched far out, and the kink at the centre is rounded off."""
        return self.scale * sqrt(residual * residual + self.variance)


class _Student(LocationScale):
    df: Number

    @property
    def variance(self) -> Number:
        """Negative or infinite where there is none."""
        return self.spread * self.spread * (self.df / (self.df - 2))

    @quiet
    def moments(self) -> tuple[Number, Number]:
        variance = where(self.df > 2, self.variance, math.inf)
        return where(self.df > 1, self.centre, math.nan), where(self.df > 1, variance, math.nan)

    def _log_standard(self, u: Number) -> Number:
        constant = log_rising(0.5 * self.df, 0.5) - LOG_TWO_PI / 2
        return constant - 0.5 * (self.df + 1) * log1p(u * u / self.df)

    def _log_standard_cdf(self, u: Number) -> Number:
        return log(scipy("stdtr", self.df, u))

    def _standard_quantile(self, z: Number) -> Number:
        return scipy("stdtrit", self.df, normal_cdf(z))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return self.centre + self.spread * rng.standard_t(self.df, shape)

    def _working_variance(self, residual: Number) -> Number:
        return (self.df * self.spread * self.spread + residual * residual) / (self.df + 1)


@dataclass(frozen=True)
class StudentT(_Student):
    name = "student_t"
    df: Annotated[Number, POSITIVE]
    mean: Annotated[Number, REAL]
    scale: Annotated[Number, SCALE]


@dataclass(frozen=True)
class Cauchy(_Student):
    name = "cauchy"
    df = np.float64(1)
    location: Annotated[Number, REAL]
    scale: Annotated[Number, SCALE]


class Logarithmic(Distribution):
    """The distribution of exp(Y)."""

    support = POSITIVE

    @property
    @abstractmethod
    def of_log(self) -> Distribution:
        """That of Y."""

    def log_density_inside(self, at: Point) -> Number:
        return self.of_log.log_density_inside(Point(at.log)) - at.log

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return self.of_log.log_tail(log(x), ">" if is_upper else "<=")

    def _from_normal(self, z: Number) -> Number:
        return exp(self.of_log.from_normal(z))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return np.exp(self.of_log._draw(rng, shape))


@dataclass(frozen=True)
class LogNormal(Logarithmic):
    name, centre_is_log, is_nearly_normal = "lognormal", True, True
    log_mean: Annotated[Number, replace(REAL, degenerate=-math.inf)]
    log_sd: Annotated[Number, SCALE]

    @property
    def of_log(self) -> Distribution:
        return Normal(self.log_mean, self.log_sd)

    @property
    def centre(self) -> Number:
        return self.log_mean

    @property
    def variance(self) -> Number:
        return self.of_log.variance

    @property
    def spread(self) -> Number:
        return self.log_sd

    def moments(self) -> tuple[Number, Number]:
        mean = exp(self.log_mean + self.variance / 2)
        return mean, mean * mean * (exp(self.variance) - 1)

    def linearised_in_spread(self, y: Number, replicates: Number) -> Linearised:
        return self.of_log.linearised_in_spread(log(y), replicates)
