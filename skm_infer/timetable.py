"""When timed events fire, as numbers. The simulators and the filters lay out their spans by it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skm_infer import limits
from skm_infer.errors import InputError, Source

_ROUNDING = 1e-12  # of a time


class Timing(NamedTuple):
    """The times first, first + every, ..., up to last. A single time is its own last."""

    first: float
    every: float
    last: float
    source: Source | None = None

    def between(self, begin: float, end: float) -> np.ndarray:
        """Those from `begin` to `end`, give or take rounding."""
        if not self.every > 0:
            cause = f"this event repeats every {self.every:g}"
            raise InputError(cause, "Give it a period above 0.", self.source)
        if not math.isfinite(self.first):
            return np.empty(0)
        low = max(np.ceil((begin - self.first) / self.every - 1e-9), 0)
        high = np.floor((min(end, self.last) - self.first) / self.every + 1e-9)
        if high - low >= limits.MAX_OCCURRENCES:
            raise InputError(
                f"this event would fire {high - low + 1:,.0f} times, and the limit is "
                f"{limits.MAX_OCCURRENCES:,}",
                "Give it a longer period, or write so steady a change as a reaction or an sde.",
                self.source,
            )
        counts = np.arange(low, max(high + 1, low))
        times = self.first + self.every * counts
        # 3 * 0.1 is to share its instant with an event at 0.3.
        return np.where(counts > 0, [float(f"{time:.15g}") for time in times], times)


def occurrences(timings: Sequence[Timing], known: np.ndarray) -> np.ndarray:
    """The times that lie within the span of the `known` ones, which increase."""
    times = np.concatenate([timing.between(known[0], known[-1]) for timing in timings])
    times = snapped(times, known)
    return times[(known[0] <= times) & (times <= known[-1])]


def snapped(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A time belongs to a known one, such as a row's, that rounding has set beside it.

    One just after a round time is meant to follow it, as SBML's `time > 5` is.
    """
    closest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
    follows = (times > closest) & (closest == [float(f"{time:.12g}") for time in closest])
    return np.where(np.isclose(times, closest, rtol=_ROUNDING, atol=0) & ~follows, closest, times)
