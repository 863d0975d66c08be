"""When timed events fire and counts begin, as numbers, for the simulators and the filters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skm_infer import limits
from skm_infer.dataset import Experiment
from skm_infer.errors import InputError, Source

_ROUNDING = 1e-12  # of a time
_SPAN_ROUNDING = 1e-5  # of a counting span, which may be typed to six digits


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
    closest = _closest(times, known)
    follows = (times > closest) & (closest == [float(f"{time:.12g}") for time in closest])
    return np.where(np.isclose(times, closest, rtol=_ROUNDING, atol=0) & ~follows, closest, times)


class Counter(NamedTuple):
    """A count of firings that some columns observe: since the previous row, or over a span."""

    span: float | None
    columns: list[int]

    def ends(self, experiment: Experiment) -> np.ndarray:
        """The times at which it is observed."""
        return np.unique(experiment.times[experiment.is_present[:, self.columns].any(axis=1)])

    def resets(self, experiment: Experiment, known: np.ndarray) -> np.ndarray:
        """The times after which it starts again from 0. `known` has the start and the rows'."""
        if self.span is None:
            return experiment.times
        ends = self.ends(experiment) if self.span < math.inf else np.empty(0)
        return np.append(openings(ends, self.span, known), ends)


def openings(ends: np.ndarray, span: float, known: np.ndarray) -> np.ndarray:
    """When spans with these ends begin: at one of the `known` times, if rounding is all between."""
    closest = _closest(begins := ends - span, known)
    return np.where(np.abs(begins - closest) < _SPAN_ROUNDING * span, closest, begins)


def apart(times: np.ndarray, span: float, since: float, unknown_until: float) -> np.ndarray:
    """Which of the times end spans that follow one another from `since`, without overlap.

    The first may begin at `since` itself, but otherwise not before `unknown_until`.
    """
    begins = openings(times, span, np.unique([since, unknown_until, *times]))
    chosen, free = np.zeros(len(times), bool), unknown_until
    for k, begin in enumerate(begins.tolist()):
        if begin >= free or begin == since:
            chosen[k], free = True, times[k]
    return chosen


def _closest(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    return known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
