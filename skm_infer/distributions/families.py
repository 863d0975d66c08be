"""The distribution families of the reaction language, in NumPy.

Look one up as `FAMILIES[name]`. Arguments come in the documented order, broadcast against each
other and are assumed to lie in their ranges. The observation families "exact" and "mvnormal"
have no fixed list of arguments and are not here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, log, pi
from typing import Any, ClassVar, Literal

import numpy as np

Values = Any  # a number or an array of numbers
Support = Literal["real", "positive", "unit", "interval", "count"]

_LOG_ROOT_TWO_PI = log(2 * pi) / 2


@dataclass(frozen=True)
class Range:
    """The values that an argument may take. `words` completes "must be"."""

    words: str
    holds: Callable[[float], bool]


REAL = Range("finite", lambda x: -inf < x < inf)
POSITIVE = Range("above 0", lambda x: 0 < x < inf)
NOT_NEGATIVE = Range("0 or more", lambda x: 0 <= x < inf)
PROBABILITY = Range("between 0 and 1", lambda x: 0 <= x <= 1)
WHOLE = Range("a whole number, 0 or more", lambda x: 0 <= x < inf and x == round(x))


class Family(ABC):
    """One family. The support "interval" runs from the first argument to the second."""

    name: ClassVar[str]
    ranges: ClassVar[dict[str, Range]]  # by argument, in order
    support: ClassVar[Support]

    @property
    def arguments(self) -> tuple[str, ...]:
        """The arguments' names, in order."""
        return tuple(self.ranges)

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return self.support == "count"

    def bounds(self, *arguments: Values) -> tuple[Values, Values]:
        """The lower and upper end of the support."""
        if self.support == "interval":
            return arguments[0], arguments[1]
        return {"real": (-inf, inf), "unit": (0.0, 1.0)}.get(self.support, (0.0, inf))

    def draw(self, rng: np.random.Generator, *arguments: Values, size: Any = None) -> np.ndarray:
        """Floats of shape `size`, or else of the arguments' common shape."""
        arrays = np.broadcast_arrays(*_floats(arguments))
        if size is not None:
            arrays = tuple(np.broadcast_to(array, size) for array in arrays)
        return np.asarray(self._draw(rng, *arrays), dtype=float)

    def log_density(self, x: Values, *arguments: Values) -> np.ndarray:
        """The log density, or log probability if discrete; -inf outside the support."""
        x, *arrays = _floats((x, *arguments))
        lower, upper = self.bounds(*arrays)
        outside = (x < lower) | (x > upper) | np.isinf(x)
        if self.discrete:
            outside = outside | (x > np.floor(x))
        with np.errstate(all="ignore"):
            return np.where(outside, -inf, self._log_density(x, *arrays))

    def mean(self, *arguments: Values) -> np.ndarray:
        """The mean; NaN where there is none."""
        return self._moment(0, arguments)

    def variance(self, *arguments: Values) -> np.ndarray:
        """The variance, which may be infinite; NaN where there is none."""
        return self._moment(1, arguments)

    def _moment(self, which: int, arguments: tuple[Values, ...]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(self._moments(*np.broadcast_arrays(*_floats(arguments)))[which])

    @abstractmethod
    def _draw(self, *arguments: Any, **unused: Any) -> Values:
        """From the generator and the arguments, all of one shape."""

    @abstractmethod
    def _log_density(self, *arguments: Any, **unused: Any) -> Values:
        """From x and the arguments. Only its values inside the support are used."""

    @abstractmethod
    def _moments(self, *arguments: Any, **unused: Any) -> tuple[Values, Values]:
        """The mean and the variance."""


class _Normal(Family):
    name, support = "normal", "real"
    ranges: ClassVar = {"mean": REAL, "sd": POSITIVE}

    def _draw(self, rng: np.random.Generator, mean: Values, sd: Values) -> Values:
        return rng.normal(mean, sd)

    def _log_density(self, x: Values, mean: Values, sd: Values) -> Values:
        return _log_normal(x, mean, sd)

    def _moments(self, mean: Values, sd: Values) -> tuple[Values, Values]:
        return mean, sd**2


class _LogNormal(Family):
    name, support = "lognormal", "positive"
    ranges: ClassVar = {"log_mean": REAL, "log_sd": POSITIVE}

    def _draw(self, rng: np.random.Generator, log_mean: Values, log_sd: Values) -> Values:
        return rng.lognormal(log_mean, log_sd)

    def _log_density(self, x: Values, log_mean: Values, log_sd: Values) -> Values:
        return np.where(x == 0, -inf, _log_normal(np.log(x), log_mean, log_sd) - np.log(x))

    def _moments(self, log_mean: Values, log_sd: Values) -> tuple[Values, Values]:
        mean = np.exp(log_mean + log_sd**2 / 2)
        return mean, mean**2 * np.expm1(log_sd**2)


class _HalfNormal(Family):
    name, support = "halfnormal", "positive"
    ranges: ClassVar = {"sd": POSITIVE}

    def _draw(self, rng: np.random.Generator, sd: Values) -> Values:
        return np.abs(rng.normal(0.0, sd))

    def _log_density(self, x: Values, sd: Values) -> Values:
        return log(2) + _log_normal(x, 0.0, sd)

    def _moments(self, sd: Values) -> tuple[Values, Values]:
        return sd * np.sqrt(2 / pi), sd**2 * (1 - 2 / pi)


class _StudentT(Family):
    name, support = "student_t", "real"
    ranges: ClassVar = {"df": POSITIVE, "mean": REAL, "scale": POSITIVE}

    def _draw(self, rng: np.random.Generator, df: Values, mean: Values, scale: Values) -> Values:
        return mean + scale * rng.standard_t(df)

    def _log_density(self, x: Values, df: Values, mean: Values, scale: Values) -> Values:
        constant = -_special().betaln(df / 2, 0.5) - np.log(scale * np.sqrt(df))
        return constant - (df + 1) / 2 * np.log1p(((x - mean) / scale) ** 2 / df)

    def _moments(self, df: Values, mean: Values, scale: Values) -> tuple[Values, Values]:
        variance = np.where(df > 2, scale**2 * df / (df - 2), inf)
        return np.where(df > 1, mean, np.nan), np.where(df > 1, variance, np.nan)


class _Exponential(Family):
    name, support = "exponential", "positive"
    ranges: ClassVar = {"rate": POSITIVE}

    def _draw(self, rng: np.random.Generator, rate: Values) -> Values:
        return rng.exponential(1 / rate)

    def _log_density(self, x: Values, rate: Values) -> Values:
        return np.log(rate) - rate * x

    def _moments(self, rate: Values) -> tuple[Values, Values]:
        return 1 / rate, 1 / rate**2


class _Gamma(Family):
    name, support = "gamma", "positive"
    ranges: ClassVar = {"shape": POSITIVE, "rate": POSITIVE}

    def _draw(self, rng: np.random.Generator, shape: Values, rate: Values) -> Values:
        return rng.gamma(shape, 1 / rate)

    def _log_density(self, x: Values, shape: Values, rate: Values) -> Values:
        constant = shape * np.log(rate) - _special().gammaln(shape)
        return constant + _special().xlogy(shape - 1, x) - rate * x

    def _moments(self, shape: Values, rate: Values) -> tuple[Values, Values]:
        return shape / rate, shape / rate**2


class _Beta(Family):
    name, support = "beta", "unit"
    ranges: ClassVar = {"a": POSITIVE, "b": POSITIVE}

    def _draw(self, rng: np.random.Generator, a: Values, b: Values) -> Values:
        return rng.beta(a, b)

    def _log_density(self, x: Values, a: Values, b: Values) -> Values:
        special = _special()
        return special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)

    def _moments(self, a: Values, b: Values) -> tuple[Values, Values]:
        return a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))


class _Uniform(Family):
    name, support = "uniform", "interval"
    ranges: ClassVar = {"a": REAL, "b": REAL}

    def _draw(self, rng: np.random.Generator, a: Values, b: Values) -> Values:
        return rng.uniform(a, b)

    def _log_density(self, x: Values, a: Values, b: Values) -> Values:
        return -np.log(b - a)

    def _moments(self, a: Values, b: Values) -> tuple[Values, Values]:
        return (a + b) / 2, (b - a) ** 2 / 12


class _LogUniform(Family):
    name, support = "loguniform", "interval"
    ranges: ClassVar = {"a": POSITIVE, "b": POSITIVE}

    def _draw(self, rng: np.random.Generator, a: Values, b: Values) -> Values:
        return np.exp(rng.uniform(np.log(a), np.log(b)))

    def _log_density(self, x: Values, a: Values, b: Values) -> Values:
        return -np.log(x) - np.log(np.log(b) - np.log(a))

    def _moments(self, a: Values, b: Values) -> tuple[Values, Values]:
        mean = (b - a) / (np.log(b) - np.log(a))
        return mean, mean * ((a + b) / 2 - mean)


class _Poisson(Family):
    name, support = "poisson", "count"
    ranges: ClassVar = {"mean": NOT_NEGATIVE}

    def _draw(self, rng: np.random.Generator, mean: Values) -> Values:
        return rng.poisson(mean)

    def _log_density(self, x: Values, mean: Values) -> Values:
        return _special().xlogy(x, mean) - mean - _special().gammaln(x + 1)

    def _moments(self, mean: Values) -> tuple[Values, Values]:
        return mean, mean


class _Binomial(Family):
    name, support = "binomial", "count"
    ranges: ClassVar = {"n": WHOLE, "p": PROBABILITY}

    def bounds(self, *arguments: Values) -> tuple[Values, Values]:
        return 0.0, np.rint(arguments[0])

    def _draw(self, rng: np.random.Generator, n: Values, p: Values) -> Values:
        return rng.binomial(np.rint(n).astype(np.int64), p)

    def _log_density(self, x: Values, n: Values, p: Values) -> Values:
        special, n = _special(), np.rint(n)
        ways = -np.log1p(n) - special.betaln(x + 1, n - x + 1)
        return ways + special.xlogy(x, p) + special.xlog1py(n - x, -p)

    def _moments(self, n: Values, p: Values) -> tuple[Values, Values]:
        return np.rint(n) * p, np.rint(n) * p * (1 - p)


class _NegativeBinomial(Family):
    name, support = "negbinomial", "count"
    ranges: ClassVar = {"mean": NOT_NEGATIVE, "size": POSITIVE}

    def _draw(self, rng: np.random.Generator, mean: Values, size: Values) -> Values:
        return rng.poisson(rng.gamma(size, mean / size))

    def _log_density(self, x: Values, mean: Values, size: Values) -> Values:
        # betaln keeps its digits for a huge size, where a difference of gammaln would not.
        ways = -np.log(x + size) - _special().betaln(x + 1, size)
        return ways + _special().xlogy(x, mean / (mean + size)) - size * np.log1p(mean / size)

    def _moments(self, mean: Values, size: Values) -> tuple[Values, Values]:
        return mean, mean + mean**2 / size


def _floats(values: tuple[Values, ...]) -> list[np.ndarray]:
    return [np.asarray(value, dtype=float) for value in values]


def _log_normal(x: Values, mean: Values, sd: Values) -> Values:
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd) - _LOG_ROOT_TWO_PI


def _special() -> Any:
    from scipy import special

    return special


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(_Normal(), _LogNormal(), _HalfNormal(), _StudentT(), _Exponential(), _Gamma()),
        *(_Beta(), _Uniform(), _LogUniform(), _Poisson(), _Binomial(), _NegativeBinomial()),
    )
}
