"""Continuous families on a half line or an interval."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from skm_infer.distributions.base import Distribution, Point
from skm_infer.distributions.location_scale import Logarithmic, Normal
from skm_infer.distributions.ranges import (
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    RATE,
    REAL,
    SCALE,
)
from skm_infer.tracing.special import (
    log,
    log_complement,
    log_gamma,
    normal_cdf,
    scipy,
)
from skm_infer.tracing.values import Number, equal, where


def _inverse(lower: str, upper: str, z: Number, *arguments: Number) -> Number:
    """By scipy's inverse of the nearer tail. The other gets the level 0, which costs nothing."""
    level = normal_cdf(-abs(z))
    from_above = scipy(upper, *arguments, where(z > 0, level, 0))
    return where(z > 0, from_above, scipy(lower, *arguments, where(z > 0, 0, level)))


@dataclass(frozen=True)
class HalfNormal(Distribution):
    name, support = "halfnormal", NOT_NEGATIVE
    sd: Annotated[Number, SCALE]

    @property
    def centre(self) -> Number:
        return self.sd * math.sqrt(2 / math.pi)

    @property
    def variance(self) -> Number:
        return self.sd * self.sd * (1 - 2 / math.pi)

    def log_density_inside(self, at: Point) -> Number:
        folded = math.log(2) + Normal(0, self.sd).log_density_inside(at)
        return where(equal(self.sd, 0), -math.inf, folded)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return log(scipy("erfc" if is_upper else "erf", x / self.sd * math.sqrt(0.5)))

    def _from_normal(self, z: Number) -> Number:
        return self.sd * math.sqrt(2) * _inverse("erfinv", "erfcinv", z)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return np.abs(rng.normal(0.0, self.sd, shape))


@dataclass(frozen=True)
class Exponential(Distribution):
    name, support = "exponential", NOT_NEGATIVE
    rate: Annotated[Number, RATE]

    @property
    def centre(self) -> Number:
        return 1 / self.rate

    @property
    def variance(self) -> Number:
        return 1 / (self.rate * self.rate)

    def log_density_inside(self, at: Point) -> Number:
        return where(self.rate >= math.inf, -math.inf, log(self.rate) - self.rate * at.x)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return -self.rate * x if is_upper else log_complement(-self.rate * x)

    def _from_normal(self, z: Number) -> Number:
        return -scipy("log_ndtr", -z) / self.rate

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return rng.exponential(1 / self.rate, shape)


@dataclass(frozen=True)
class Gamma(Distribution):
    name, support = "gamma", POSITIVE
    shape: Annotated[Number, replace(POSITIVE, degenerate=0)]
    rate: Annotated[Number, RATE]

    @property
    def centre(self) -> Number:
        return self.shape / self.rate

    @property
    def variance(self) -> Number:
        return self.centre / self.rate

    def log_density_inside(self, at: Point) -> Number:
        constant = self.shape * log(self.rate) - log_gamma(self.shape)
        result = constant + (self.shape - 1) * at.log - self.rate * at.x
        return where(self.rate >= math.inf, -math.inf, result)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return log(scipy("gammaincc" if is_upper else "gammainc", self.shape, self.rate * x))

    def _from_normal(self, z: Number) -> Number:
        return _inverse("gammaincinv", "gammainccinv", z, self.shape) / self.rate

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return rng.gamma(self.shape, 1 / self.rate, shape)


@dataclass(frozen=True)
class Beta(Distribution):
    name, support = "beta", FRACTION
    a: Annotated[Number, POSITIVE]
    b: Annotated[Number, POSITIVE]

    @property
    def centre(self) -> Number:
        return self.a / (self.a + self.b)

    @property
    def variance(self) -> Number:
        return self.centre * (1 - self.centre) / (self.a + self.b + 1)

    def log_density_inside(self, at: Point) -> Number:
        constant = log_gamma(self.a + self.b) - log_gamma(self.a) - log_gamma(self.b)
        return constant + (self.a - 1) * at.log + (self.b - 1) * at.log_rest

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return log(scipy("betaincc" if is_upper else "betainc", self.a, self.b, x))

    def _from_normal(self, z: Number) -> Number:
        return _inverse("betaincinv", "betainccinv", z, self.a, self.b)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return rng.beta(self.a, self.b, shape)


@dataclass(frozen=True)
class Uniform(Distribution):
    name, support = "uniform", REAL
    a: Annotated[Number, REAL]
    b: Annotated[Number, REAL]

    @property
    def bounds(self) -> tuple[Number, Number]:
        return self.a, self.b

    @property
    def centre(self) -> Number:
        return (self.a + self.b) / 2

    @property
    def variance(self) -> Number:
        return (self.b - self.a) * (self.b - self.a) / 12

    def log_density_inside(self, at: Point) -> Number:
        return -log(self.b - self.a)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return log((self.b - x if is_upper else x - self.a) / (self.b - self.a))

    def _from_normal(self, z: Number) -> Number:
        margin = (self.b - self.a) * normal_cdf(-abs(z))
        return where(z > 0, self.b - margin, self.a + margin)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return rng.uniform(self.a, self.b, shape)


@dataclass(frozen=True)
class LogUniform(Logarithmic):
    name = "loguniform"
    a: Annotated[Number, POSITIVE]
    b: Annotated[Number, POSITIVE]

    @property
    def of_log(self) -> Distribution:
        return Uniform(log(self.a), log(self.b))

    @property
    def bounds(self) -> tuple[Number, Number]:
        return self.a, self.b

    @property
    def centre(self) -> Number:
        return (self.a * self.b) ** 0.5

    @property
    def variance(self) -> Number:
        return Uniform(self.a, self.b).variance

    def moments(self) -> tuple[Number, Number]:
        mean = (self.b - self.a) / log(self.b / self.a)
        return mean, mean * ((self.a + self.b) / 2 - mean)
