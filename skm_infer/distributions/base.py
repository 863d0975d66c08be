"""What every distribution family provides.

A family is a frozen dataclass whose fields are its arguments, each annotated with its `Range`.
They may be numbers, arrays that broadcast, or traced values, and each formula serves all three.
`centre`, `variance` and `spread` use arithmetic alone, so they take sympy expressions too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, reduce
from math import inf
from operator import and_
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin

import numpy as np

from skm_infer.distributions.linearised import Linearised
from skm_infer.distributions.ranges import Range
from skm_infer.tracing.special import exp, log, log1p, scipy
from skm_infer.tracing.values import Number, Value, floor, maximum, minimum, negate, where

FAMILIES: dict[str, type["Distribution"]] = {}  # each class with a `name` enters itself

quiet = np.errstate(all="ignore")  # as in machine code, NaN and infinity are answers


class Point:
    """A value, with log(x) and log(1 - x), which may be known where x itself rounds to 0 or 1."""

    def __init__(self, x: Number, log_x: Number = None, log_rest: Number = None) -> None:
        self.x, self._log, self._log_rest = x, log_x, log_rest

    @property
    def log(self) -> Number:
        return log(self.x) if self._log is None else self._log

    @property
    def log_rest(self) -> Number:
        return log1p(-self.x) if self._log_rest is None else self._log_rest


@dataclass(frozen=True)
class Distribution(ABC):
    """One member of a family. Its arguments are assumed to lie in their ranges."""

    name: ClassVar[str]
    support: ClassVar[Range]  # whatever the arguments; `bounds` may narrow it
    centre_is_log: ClassVar[bool] = False  # `centre` and `variance` are those of the logarithm
    is_nearly_normal: ClassVar[bool] = False  # so that filters can trust `linearised`
    adds_zeros: ClassVar[bool] = False  # to the counts of a distribution that it modifies

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __post_init__(self) -> None:
        for name in self.ranges():  # NumPy's numbers overflow and divide by zero as traced ones do
            if isinstance(given := getattr(self, name), int | float):
                object.__setattr__(self, name, np.float64(given))

    # What a family must define

    @abstractmethod
    def log_density_inside(self, at: Point) -> Number:
        """The log density at a point of the support."""

    @abstractmethod
    def _log_tail(self, x: Number, is_upper: bool) -> Number:
        """log P(X > x) or log P(X <= x), for x within the bounds, and whole if X is."""

    @abstractmethod
    def _from_normal(self, z: Number) -> Number:
        """The quantile at the standard normal CDF of z."""

    @property
    @abstractmethod
    def centre(self) -> Number:
        """The mean, or the median where tails are long."""

    @property
    @abstractmethod
    def variance(self) -> Number:
        """That of a normal distribution about `centre` that could stand in for this one."""

    # What it may redefine

    @property
    def bounds(self) -> tuple[Number, Number]:
        """The lower and upper end of the support."""
        return self.support.low, self.support.high

    @property
    def spread(self) -> Number | None:
        """The scale, in a family whose last two arguments are its centre and its scale."""
        return None

    def moments(self) -> tuple[Number, Number]:
        """The true mean and variance. They may be infinite, or NaN where there are none."""
        return self.centre, self.variance

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
        return self.from_normal(rng.standard_normal(shape))

    def _working_variance(self, residual: Number) -> Number:
        """The variance that gives the normal stand-in about the true log density's slope."""
        return self.variance

    def linearised(self, y: Number, centre: Number) -> Linearised:
        """The likelihood of a value, about a centre that is close to the distribution's own."""
        residual = (log(y) if self.centre_is_log else y) - centre
        return Linearised.normal(residual, self._working_variance(residual))

    def linearised_tail(
        self, limit: Number, relation: str, centre: Number, blur: Number
    ) -> Linearised:
        """The same for a censored value. See `Linearised.tail`."""
        edge = self._edge(limit, relation)
        between = floor(edge) + 0.5 if self.is_discrete else edge
        return self.linearised(between, centre).tail(">" in relation, blur)

    def linearised_in_spread(self, y: Number, replicates: Number) -> Linearised:
        """The likelihood of the mean of some replicates, if `spread` moves and the centre stays."""
        raise NotImplementedError

    # The arguments

    @classmethod
    @cache
    def ranges(cls) -> dict[str, Range]:
        """By argument, in order."""
        own = (each for each in fields(cls) if get_origin(each.type) is Annotated)
        return {each.name: get_args(each.type)[1] for each in own}

    @property
    def arguments(self) -> tuple[Number, ...]:
        """In the order in which they are written."""
        return tuple(getattr(self, name) for name in self.ranges())

    @property
    def layers(self) -> tuple["Distribution", ...]:
        """Itself, then the distribution that it modifies, and so on."""
        return (self,)

    def changed(self, change: Callable[[Range, Number], Number]) -> Self:
        """The member of this family with each argument changed."""
        ranges = self.ranges().items()
        return replace(self, **{name: change(each, getattr(self, name)) for name, each in ranges})

    def text(self, spell: Callable[[Number], str]) -> str:
        """As the reaction language writes it."""
        return f"{self.name}({', '.join(map(spell, self.arguments))})"

    @quiet
    def can_draw(self) -> Any:
        """Whether the arguments are in their ranges, or at an end where the spread vanishes."""
        own = ((allowed, getattr(self, name)) for name, allowed in self.ranges().items())
        low, high = self.bounds
        return reduce(
            and_, (each.holds(x) | (x == each.degenerate) for each, x in own), low <= high
        )

    # What follows from the above

    @property
    def is_discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return self.support.is_whole

    @property
    def has_extra_zeros(self) -> bool:
        """Whether a 0 may say nothing of the centre."""
        return any(layer.adds_zeros for layer in self.layers)

    @quiet
    def log_density(self, x: Number) -> Number:
        """The log density, or the log probability if discrete; -inf outside the support."""
        low, high = self.bounds
        outside = negate(self.support.holds(x)) | (x < low) | (x > high)
        return where(outside, -inf, self.log_density_inside(Point(x)))

    def log_cdf(self, x: Number) -> Number:
        """log P(X <= x)."""
        return self.log_tail(x, "<=")

    def log_survival(self, x: Number) -> Number:
        """log P(X > x)."""
        return self.log_tail(x, ">")

    def cdf(self, x: Number) -> Number:
        """P(X <= x)."""
        return exp(self.log_cdf(x))

    @quiet
    def log_tail(self, limit: Number, relation: str) -> Number:
        """log P(X "<", "<=", ">" or ">=" a limit). A probability under 1e-300 may count as 0."""
        is_upper, (low, high) = ">" in relation, self.bounds
        x = self._edge(limit, relation)
        x = floor(x) if self.is_discrete else x
        before, after = (0.0, -inf) if is_upper else (-inf, 0.0)
        is_before = x < low if self.is_discrete else x <= low
        if not isinstance(outside := is_before | (x >= high), Value) and np.all(outside):
            return where(is_before, before, after)
        inside = self._log_tail(minimum(maximum(x, low), high), is_upper)
        return where(is_before, before, where(x >= high, after, inside))

    @quiet
    def from_normal(self, z: Number) -> Number:
        """The quantile at the standard normal CDF of z, a level that is precise in both tails."""
        return self._from_normal(z)

    def quantile(self, level: Number) -> Number:
        """The least value whose CDF reaches a level between 0 and 1."""
        return self.from_normal(scipy("ndtri", level))

    @quiet
    def draw(self, rng: np.random.Generator, size: int | None = None) -> np.ndarray:
        """So many floats, or else one for each element of the arguments."""
        shape = np.broadcast(*self.arguments).shape if size is None else (size,)
        return np.asarray(self._draw(rng, shape), float)

    def _edge(self, limit: Number, relation: str) -> Number:
        """The x such that a tail is X <= x or X > x."""
        return -floor(-limit) - 1 if self.is_discrete and relation in ("<", ">=") else limit
