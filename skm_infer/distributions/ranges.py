"""The sets of numbers that a family's arguments and values may come from."""

from dataclasses import dataclass, replace
from math import inf, nan

from skm_infer.tracing.values import Number, floor, maximum, nearest


@dataclass(frozen=True, eq=False)
class Range:
    """An interval, or the whole numbers in one. `words` completes "must be"."""

    words: str
    low: float = -inf
    high: float = inf
    has_low: bool = False
    has_high: bool = False
    is_whole: bool = False
    degenerate: float = nan  # an end at which the distribution shrinks to a point

    def holds(self, x: Number) -> Number:
        """Whether x is in the range."""
        above = x >= self.low if self.has_low else x > self.low
        inside = above & (x <= self.high if self.has_high else x < self.high)
        return inside & (floor(x) >= x) if self.is_whole else inside

    def as_count(self, x: Number) -> Number:
        """A count, or the mean of one, put in range: a path may be negative or fractional."""
        if self not in (COUNT, NOT_NEGATIVE):
            return x
        return nearest(maximum(x, 0)) if self.is_whole else maximum(x, 0)


REAL = Range("finite")
LIMIT = Range("a number", has_low=True, has_high=True)
POSITIVE = Range("above 0", 0)
NOT_NEGATIVE = Range("0 or more", 0, has_low=True)
FRACTION = Range("above 0 and below 1", 0, 1)
PROBABILITY = Range("between 0 and 1", 0, 1, has_low=True, has_high=True)
COUNT = Range("a whole number, 0 or more", 0, has_low=True, is_whole=True)
SCALE = replace(POSITIVE, degenerate=0)
RATE = replace(POSITIVE, degenerate=inf)
