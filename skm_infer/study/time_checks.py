"""Rows whose times suggest that the table means something other than the model takes it to.

`count(reaction)` covers the span since the table's previous time. A missing row, a row of NA or
a mistyped time changes that span, and the fit would absorb the change without complaint.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.errors import listed
from skm_infer.formats.reactions.printing import Printer
from skm_infer.formats.reactions.syntax import spell
from skm_infer.formats.tables.cells import quoted
from skm_infer.formats.tables.reader import Measurements, Series
from skm_infer.network.model import FiringCount, Network, Observation
from skm_infer.study.inputs import of_experiment, shown_time
from skm_infer.study.observables import observables

_ALIKE = 1.2  # calendar months differ by up to 31 / 28, and a week and six days by 7 / 6
_EQUAL = 1.01  # times in years are often rounded
_RHYTHM = 3  # so many like spans in a row are a design, and not a slip
_NEARLY_ALL = 0.9
_RISES = 7  # an honest count often rises a few times running, early in an outbreak
_RISES_PER_CORRECTION = 20  # a long running total may be revised downwards now and then
_SHORTEST_TREND = 4  # values in one experiment
_TIMES_PER_SLIP = 10  # more repeated times than one in so many are replicates
_QUOTED = 3  # rows in one warning


@dataclass(frozen=True, eq=False)
class _Counts:
    """One experiment's values of a counted column, at each time after the start that has any."""

    series: Series
    times: np.ndarray
    lines: np.ndarray
    spans: np.ndarray  # since the table's previous time or the start: what count() covers
    intervals: np.ndarray  # since the column's previous value or the start


def span_warnings(network: Network, table: Measurements, starts: Sequence[float]) -> list[str]:
    """Warnings of counted columns whose rows may not cover the spans that count() does."""
    warnings = []
    for column, observation in _counted(network):
        counts = [_counts(table, *pair, column) for pair in zip(table.series, starts, strict=True)]
        rewrite = _Rewrite(network, observation)
        gaps = _regular_gaps(table, column, counts, rewrite)
        warnings += gaps or _uneven_spans(table, column, counts, rewrite)
    return warnings


def review_running_totals(
    network: Network, table: Measurements, starts: Sequence[float]
) -> tuple[Measurements, list[str]]:
    """Warnings of counted columns that look cumulative, and the table without their openings.

    What a running total holds at the start was counted before it, so no firing can explain it.
    """
    warnings, values = [], [series.values.copy() for series in table.series]
    for column, observation in _counted(network):
        position = table.names.index(column)
        trends = [_trend(*pair, position) for pair in zip(table.series, starts, strict=True)]
        rises, falls = np.sum(trends, axis=0)
        if rises < _RISES + _RISES_PER_CORRECTION * falls:
            continue
        longest = table.series[int(np.argmax([trend[0] for trend in trends]))]
        first, last = np.flatnonzero(~np.isnan(longest.values[:, position]))[[0, -1]]
        ends = (
            f"{longest.values[row, position]:.12g} at {shown_time(table, longest.times[row])}"
            for row in (first, last)
        )
        omission = ""
        for series, start, kept in zip(table.series, starts, values, strict=True):
            if (opening := (series.times == start) & (kept[:, position] > 0)).any():
                kept[opening, position] = np.nan
                omission = ", and its value at the start is left out; an earlier `start` keeps it"
        warnings.append(
            f"{quoted(column)} {'almost ' * bool(falls)}never falls (from {' to '.join(ends)}"
            f"{of_experiment(longest)}), as if it were a running total, but count() takes each "
            f"value as new since the row before{omission}. If it is a total, fit its differences, "
            f"or write `{_Rewrite(network, observation).total()}`"
        )
    blanked = tuple(replace(s, values=kept) for s, kept in zip(table.series, values, strict=True))
    return replace(table, series=blanked), warnings


def repeat_warnings(network: Network, table: Measurements) -> list[str]:
    """A warning of a time that stands twice in a table that otherwise has no replicates.

    A mistyped time is also a lacking one, so experiments that share all their times have none.
    """
    designs = Counter(np.unique(series.times).tobytes() for series in table.series)
    positions = [table.names.index(column) for column in network.columns]
    repeats, distinct, is_lacking = [], 0, False
    for series in table.series:
        times, firsts = np.unique(series.times, return_index=True)
        present = series.is_present[:, positions]
        replicates = np.add.reduceat(present, firsts, dtype=int)
        if replicates.max(initial=0) > 2:
            return []
        distinct += len(times)
        for i in np.flatnonzero((replicates == 2).any(axis=1)):
            k = replicates[i].argmax()
            lines = series.lines[(series.times == times[i]) & present[:, k], positions[k]]
            repeats.append((times[i], sorted(lines)))
            is_lacking |= designs[times.tobytes()] == 1
    if (
        not is_lacking
        or distinct < _SHORTEST_TREND
        or len(repeats) > max(1, distinct / _TIMES_PER_SLIP)
    ):
        return []
    pairs = (
        f"lines {lines[0]} and {lines[1]} both have the time {shown_time(table, time)}"
        for time, lines in repeats
    )
    return [
        f"{listed(pairs, _QUOTED)}, and no other time is repeated. They are taken as two "
        "measurements of one state; if a time is mistyped or a row copied, correct it"
    ]


@dataclass(frozen=True)
class _Rewrite:
    """An `observe` line with something else in place of each count(reaction)."""

    network: Network
    observation: Observation

    def over(self, span: float) -> str:
        return self._with(float(f"{span:.6g}"))

    def total(self) -> str:
        return self._with(math.inf)

    def _with(self, span: float) -> str:
        network, law = self.network, self.observation.distribution
        counts = [x for x in network.counters if x.span is None]
        hiding = {  # the definitions that a count() stands in
            x: written
            for argument in law.arguments
            for x in argument.free_symbols
            if not (written := network.inline(x)).free_symbols.isdisjoint(counts)
        }
        printer = Printer(network)
        printer.special |= {x: FiringCount(x.reaction, span).text(spell) for x in counts}
        law = replace(law, arguments=tuple(part.xreplace(hiding) for part in law.arguments))
        columns = ", ".join(map(spell, self.observation.columns))
        columns = f"({columns})" if law.family == "mvnormal" else columns
        return f"observe {columns} {printer.value_or_distribution(law)}"


def _counted(network: Network) -> Iterator[tuple[str, Observation]]:
    """The columns whose means hold a count(reaction) with no span of its own."""
    counts = [x for x in network.counters if x.span is None]
    statements = {name: each for each in network.observations for name in each.columns}
    for observable in observables(network):
        if not observable.centre.free_symbols.isdisjoint(counts):
            yield observable.column, statements[observable.column]


def _counts(table: Measurements, series: Series, start: float, column: str) -> _Counts:
    position = table.names.index(column)
    rows = np.flatnonzero(series.is_present[:, position] & (series.times > start))
    times, firsts = np.unique(series.times[rows], return_index=True)
    grid = np.unique([start, *series.times])
    spans = times - grid[np.searchsorted(grid, times) - 1]
    lines = series.lines[rows[firsts], position]
    return _Counts(series, times, lines, spans, np.diff(times, prepend=start))


def _alike(first: np.ndarray, second: np.ndarray | float, ratio: float = _ALIKE) -> np.ndarray:
    return np.maximum(first, second) <= ratio * np.minimum(first, second)


def _median(values: np.ndarray) -> float:
    """One of the values themselves."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def _regular_gaps(
    table: Measurements, column: str, counts: Sequence[_Counts], rewrite: _Rewrite
) -> list[str]:
    """Rows of NA before nearly every value, as of weekly deaths, or at a fixed period."""
    for each in counts:
        after_gap = np.flatnonzero(each.intervals > each.spans)
        is_sparse = len(after_gap) >= max(2, _NEARLY_ALL * (len(each.times) - 1))
        if not is_sparse and not _is_periodic(each.times, after_gap):
            continue
        times = listed((shown_time(table, time) for time in each.times[after_gap]), _QUOTED)
        intervals = each.intervals[after_gap[1:]]  # the first may begin at any time
        usual = intervals[_alike(intervals, _median(intervals))]
        remedy = "it needs a table without the rows between"
        if is_sparse and 2 * len(usual) > len(intervals):
            remedy = f"write `{rewrite.over(usual.min())}`"
            if not _alike(usual, usual.min(), _EQUAL).all():
                remedy += f", which is approximate, as they are up to {usual.max():.6g} apart"
        return [
            f"{quoted(column)} has values at {times}{of_experiment(each.series)} with gaps before "
            "them, but count() starts afresh at every row, so the first is compared with the "
            f"firings of the last {each.spans[after_gap[0]]:.6g} alone. If each value covers "
            f"the time since the one before, {remedy}"
        ]
    return []


def _is_periodic(times: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the chosen times recur at one period from first to last, as Mondays do."""
    if len(chosen) < _RHYTHM:
        return False
    periods = np.diff(times[chosen])
    margins = times[chosen[0]] - times[0], times[-1] - times[chosen[-1]]
    return bool(_alike(periods, periods[0], _EQUAL).all() and max(margins) <= _EQUAL * periods[0])


def _uneven_spans(
    table: Measurements, column: str, counts: Sequence[_Counts], rewrite: _Rewrite
) -> list[str]:
    odd = [(each, *found) for each in counts for found in _odd_spans(each.spans)]
    if not odd:
        return []
    rows = (
        f"{each.spans[i]:.6g}, from {shown_time(table, each.times[i] - each.spans[i])} to "
        f"{shown_time(table, each.times[i])}{of_experiment(each.series)} (line {each.lines[i]})"
        for each, i, _ in odd
    )
    each, i, usual = odd[0]
    remedy = f"write `{rewrite.over(usual)}`"
    if each.spans[i] > usual:
        began = shown_time(table, each.times[i] - usual)
        remedy = f"add a row of NA at {began}, or {remedy}"
        if i == 0:  # the start itself may be the slip, which neither of those would mend
            later = f"write `start first - {usual:.6g}` if the initial state held at {began}"
            remedy = f"{later}; else {remedy}"
    elif each.intervals[i] < usual:  # a span of its own would overlap the one before
        remedy = "correct the times" if i else "give an earlier `start`"
    return [
        f"{quoted(column)} is counted since the previous row or the start, which is a span of "
        f"{usual:.6g} for most rows but of {listed(rows, _QUOTED)}. If that value covers "
        f"{usual:.6g} like the others, {remedy}"
    ]


def _odd_spans(spans: np.ndarray) -> list[tuple[int, float]]:
    """Each span that breaks a rhythm which most keep, with the nearest span that keeps it."""
    if len(spans) < _RHYTHM:
        return []
    run = np.cumsum(np.append(False, ~_alike(spans[1:], spans[:-1])))
    is_regular = (np.bincount(run)[run] >= _RHYTHM) | _alike(spans, _median(spans))
    regular, odd = np.flatnonzero(is_regular), np.flatnonzero(~is_regular)
    if len(regular) <= len(odd):
        return []
    nearest = regular[np.searchsorted(regular, odd).clip(max=len(regular) - 1)]
    return list(zip(odd.tolist(), spans[nearest].tolist(), strict=True))


def _trend(series: Series, start: float, position: int) -> tuple[int, int]:
    """How often a column rises, other than where a longer span explains it, and falls."""
    present = ~np.isnan(series.values[:, position])
    times, moment = np.unique(series.times[present], return_inverse=True)
    if len(times) < _SHORTEST_TREND:
        return 0, 0
    changes = np.diff(np.bincount(moment, series.values[present, position]) / np.bincount(moment))
    spans = np.diff(times, prepend=start)
    is_longer = (spans[1:] > _ALIKE * spans[:-1]) & (spans[:-1] > 0)
    return int(np.sum((changes > 0) & ~is_longer)), int(np.sum(changes < 0))
