"""Families that are made from another distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from skm_infer.distributions.base import Distribution, Point, quiet
from skm_infer.distributions.linearised import Linearised
from skm_infer.distributions.ranges import LIMIT, PROBABILITY, Range
from skm_infer.tracing.special import exp, log, log1p, log_add, log_complement, scipy
from skm_infer.tracing.values import Number, Value, floor, maximum, minimum, where

_FARTHEST = 37.0  # the standard normal whose tail is about the least that a double holds
_QUADRATURE = np.linspace(-8, 8, 4001)  # standard normals


@dataclass(frozen=True)
class Modifier(Distribution):
    """Its arguments follow those of the distribution that it modifies, whose centre it keeps."""

    inner: Distribution

    omitted: ClassVar[tuple[float, ...]] = ()  # the values of last arguments that may be left out

    @property
    def support(self) -> Range:  # type: ignore[override]
        return self.inner.support

    @property
    def centre_is_log(self) -> bool:  # type: ignore[override]
        return self.inner.centre_is_log

    @property
    def centre(self) -> Number:
        return self.inner.centre

    @property
    def variance(self) -> Number:
        return self.inner.variance

    @property
    def arguments(self) -> tuple[Number, ...]:
        return self.inner.arguments + super().arguments

    @property
    def layers(self) -> tuple[Distribution, ...]:
        return self, *self.inner.layers

    def changed(self, change: Callable[[Range, Number], Number]) -> Self:
        return replace(super().changed(change), inner=self.inner.changed(change))

    def text(self, spell: Callable[[Number], str]) -> str:
        own = super().arguments
        if self.omitted and own[-len(self.omitted) :] == self.omitted:
            own = own[: -len(self.omitted)]
        return f"{self.name}({', '.join([self.inner.text(spell), *map(spell, own)])})"

    def can_draw(self) -> Any:
        return super().can_draw() & self.inner.can_draw()

    def linearised(self, y: Number, centre: Number) -> Linearised:
        return self.inner.linearised(y, centre)

    def linearised_tail(
        self, limit: Number, relation: str, centre: Number, blur: Number
    ) -> Linearised:
        return self.inner.linearised_tail(limit, relation, centre, blur)


@dataclass(frozen=True)
class Truncated(Modifier):
    """The distribution given that it lies between two limits, which belong to the range."""

    name, omitted = "truncated", (math.inf,)
    low: Annotated[Number, LIMIT]
    high: Annotated[Number, LIMIT]

    @property
    def bounds(self) -> tuple[Number, Number]:
        low, high = self.inner.bounds
        ends = (-floor(-self.low), floor(self.high)) if self.is_discrete else (self.low, self.high)
        return maximum(ends[0], low), minimum(ends[1], high)

    @quiet
    def can_draw(self) -> Any:
        valid = super().can_draw()
        if not np.any(valid):
            return valid
        return valid & (self._log_between(self.low, ">=", self.high) > -math.inf)

    @quiet
    def moments(self) -> tuple[Number, Number]:
        """By quadrature, for arrays alone. For counts it is good to about three digits."""
        z = _QUADRATURE.reshape(-1, *[1] * np.broadcast(*self.arguments).ndim)
        x, weights = self.from_normal(z), np.exp(-0.5 * _QUADRATURE**2)
        mean = np.average(x, 0, weights)
        variance = np.average((x - mean) ** 2, 0, weights)
        (low, high), inner = self.bounds, self.inner.moments()
        is_bounded = np.isfinite(high - low)
        unbounded_mean = np.where(high < math.inf, 0, math.inf) - np.where(
            low > -math.inf, 0, math.inf
        )
        return (
            np.where(is_bounded | np.isfinite(inner[0]), mean, unbounded_mean),
            np.where(is_bounded | np.isfinite(inner[1]), variance, inner[1]),
        )

    def log_density_inside(self, at: Point) -> Number:
        return self._normalised(self.inner.log_density_inside(at))

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        ends = (x, ">", self.high) if is_upper else (self.low, ">=", x)
        return self._normalised(self._log_between(*ends))

    def _from_normal(self, z: Number) -> Number:
        mass, inner = self._log_between(self.low, ">=", self.high), self.inner
        below = log_add(mass + scipy("log_ndtr", z), inner.log_tail(self.low, "<"))
        above = log_add(mass + scipy("log_ndtr", -z), inner.log_survival(self.high))
        level = where(below < above, 1, -1) * scipy("ndtri_exp", minimum(below, above))
        low, high = self.bounds
        x = minimum(maximum(inner.from_normal(level), low), high)
        return where(mass > -math.inf, x, math.nan)

    def _normalised(self, log_chance: Number) -> Number:
        """Where the range is out of the distribution's reach, every value is impossible."""
        mass = self._log_between(self.low, ">=", self.high)
        return where(mass <= -math.inf, -math.inf, log_chance - mass)

    @quiet
    def _log_between(self, low: Number, relation: str, high: Number) -> Number:
        """The inner log probability of being ">" or ">=" low, and at most high."""
        from_low = self.inner.log_tail(low, relation)
        if not isinstance(high, Value) and np.all(high == math.inf):
            return from_low
        to_high = self.inner.log_cdf(high)
        before = self.inner.log_tail(low, "<" if relation == ">=" else "<=")
        # The smaller tail has the more digits to spare.
        whole = minimum(from_low, to_high)
        excess = where(from_low < to_high, self.inner.log_survival(high), before)
        return where(whole <= -math.inf, whole, whole + log_complement(excess - whole))


@dataclass(frozen=True)
class ZeroInflated(Modifier):
    """0 with the chance p, and otherwise a count from the distribution."""

    name, adds_zeros = "zero_inflated", True
    p: Annotated[Number, PROBABILITY]

    @property
    def bounds(self) -> tuple[Number, Number]:
        return 0.0, self.inner.bounds[1]

    def moments(self) -> tuple[Number, Number]:
        mean, variance = self.inner.moments()
        return (1 - self.p) * mean, (1 - self.p) * (variance + self.p * mean * mean)

    def log_density_inside(self, at: Point) -> Number:
        return self._with_zeros(self.inner.log_density(at.x), at.x <= 0)

    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        return self._with_zeros(self.inner.log_tail(x, ">" if is_upper else "<="), not is_upper)

    def _from_normal(self, z: Number) -> Number:
        above = scipy("log_ndtr", -z) - log1p(-self.p)
        level = maximum(-scipy("ndtri_exp", minimum(above, 0)), -_FARTHEST)
        return where(above >= 0, 0, self.inner.from_normal(level))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return np.where(rng.random(shape) < self.p, 0, self.inner._draw(rng, shape))

    def linearised(self, y: Number, centre: Number) -> Linearised:
        own = self.inner.linearised(y, centre)
        at_zero = own.mixed(exp(self.inner.log_density(0.0)), self.p)
        above = own._replace(scale=own.scale * (1 - self.p))
        return Linearised(*(where(y > 0, *pair) for pair in zip(above, at_zero, strict=True)))

    def linearised_tail(
        self, limit: Number, relation: str, centre: Number, blur: Number
    ) -> Linearised:
        own = self.inner.linearised_tail(limit, relation, centre, blur)
        if ">" in relation:
            return own._replace(scale=own.scale * (1 - self.p))
        return own.mixed(own.likelihood, self.p)

    def _with_zeros(self, log_chance: Number, includes_zero: Number) -> Number:
        own = log_chance + where(self.p < 0, math.nan, log1p(-self.p))
        return where(includes_zero, log_add(own, log(self.p)), own)
