"""The time of each row: which column holds it, and what its cells mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import time, timedelta

import numpy as np

from skm_infer.errors import InputError, listed
from skm_infer.formats.tables.cells import Cell, Notes, Table, as_text, is_missing, is_value, quoted
from skm_infer.formats.tables.date_spellings import CLOCK, duration_seconds, is_date
from skm_infer.formats.tables.dates import read_dates
from skm_infer.formats.tables.durations import holds_durations, read_durations
from skm_infer.formats.tables.names import TIME_NAMES, without_unit
from skm_infer.formats.tables.numbers import NumberReader, is_number
from skm_infer.formats.tables.options import TableOptions

_SERIAL_DAYS = (10_000, 80_000)  # the years 1927 to 2119


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's time. `columns` are those it came from: one, or a date and a time of day."""

    values: np.ndarray
    columns: tuple[int, ...]
    first_date: str | None
    assumed: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def read_times(table: Table, columns: Sequence[int], options: TableOptions) -> Times:
    """The times in a column of numbers, dates or durations, or in a date and a clock column."""
    column, notes = columns[0], Notes()
    for j in columns:
        for row, cell in enumerate(table.columns[j]):
            if is_missing(cell):
                remedy = "Give every row a time, or delete the row."
                raise InputError("the time is missing", remedy, table.place(row, j))
    cells = zip(*(table.columns[j] for j in columns), strict=True)
    texts = [" ".join(as_text(part).removesuffix(" 00:00:00") for part in row) for row in cells]
    if _holds_dates(texts):
        dates = read_dates(table, column, texts, options.date_order, notes)
    elif holds_durations(table.columns[column]):
        values = read_durations(table, column, notes)
        return Times(values, tuple(columns), None, tuple(notes.assumed), tuple(notes.warnings))
    else:
        _refuse_other_times(table, column, texts)
        values = NumberReader(table, options.decimal_mark, notes).read(column)
        if not _are_serial_dates(table.header[column], values):
            return Times(values, tuple(columns), None, tuple(notes.assumed))
        dates = [table.serial_epoch + timedelta(seconds=round(86400 * day)) for day in values]
    first = min(dates)
    first_date = first.date().isoformat() if first.time() == time() else first.isoformat()
    days = np.array([(date - first) / timedelta(days=1) for date in dates])
    origin = f"time is in days from {first_date}; a column of numbers gives any other scale"
    return Times(days, tuple(columns), first_date, (*notes.assumed, origin))


def find_times(
    table: Table,
    free: Sequence[int],
    named: Sequence[int],
    groups: np.ndarray,
    options: TableOptions,
) -> Times:
    """The times, from the best of the columns `named` for time, else the first `free` one.

    `free` columns are those that neither the model nor the grouping uses.
    """
    if len(named) == 1:
        return read_times(table, named, options)
    if named:
        return _choose(table, named, groups, options)
    column = _first_column(table, free)
    return _with_reason(table, read_times(table, [column], options))


def named_for_time(table: Table, columns: Sequence[int]) -> list[int]:
    """Those of the columns whose headings speak of time, the preferred first."""
    words = {j: without_unit(table.header[j]) for j in columns}
    named = [j for j in columns if words[j] in TIME_NAMES]
    return sorted(named, key=lambda j: (TIME_NAMES.index(words[j]), table.header[j] == "T"))


def _choose(table: Table, named: Sequence[int], groups: np.ndarray, options: TableOptions) -> Times:
    """The first candidate that puts all the others in order, as a running day does a date.

    A day of the month does not, and would scramble the rows.
    """
    clocks = [j for j in named if _is_clock(table.columns[j])]
    dates = [j for j in named if is_date(as_text(table.columns[j][0]))]
    choices = [[j, clocks[0]] for j in dates] if clocks and dates else [[j] for j in named]
    choices = [each for each in choices if is_value(table.columns[each[0]][0])] or [[named[0]]]
    readable = [read_times(table, choices[0], options)]
    for choice in choices[1:]:
        try:
            readable.append(read_times(table, choice, options))
        except InputError:
            continue  # a column that is not used need not be readable
    for times in readable:
        if all(_puts_in_order(times.values, other.values, groups) for other in readable):
            return _with_reason(table, times)
    raise InputError(
        f"the columns {listed(quoted(table.header[j]) for j in named)} could each be the time, "
        "and they put the rows in different orders",
        "Choose one with --time-column NAME. If they are parts of a date, join them as 2020-01-31.",
        table.header_place,
    )


def _is_clock(cells: Sequence[Cell]) -> bool:
    """Whether a column holds times of day, which unlike durations end at 24:00."""
    longest = max(duration_seconds(as_text(cell)) or 0 for cell in cells)
    return CLOCK.match(as_text(cells[0])) is not None and longest <= 86400


def _puts_in_order(times: np.ndarray, other: np.ndarray, groups: np.ndarray) -> bool:
    order = np.lexsort((other, times, groups))
    steps, other_steps = np.diff(times[order]), np.diff(other[order])
    within = np.diff(groups[order]) == 0
    return not np.any(within & ((other_steps < 0) | ((steps == 0) & (other_steps > 0))))


def _first_column(table: Table, free: Sequence[int]) -> int:
    """The first column, unless it holds row names, labels or nothing."""
    filled = [j for j, cells in enumerate(table.columns) if any(map(is_value, cells))]
    if filled and filled[0] in free and table.header[filled[0]]:
        return filled[0]
    usable = [j for j in filled if j in free]
    if len(usable) > 1 and not table.header[usable[0]] and usable[1] == usable[0] + 1:
        cells = [as_text(cell) for cell in table.columns[usable[0]]]
        if all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells):
            return usable[1]
    if not usable:
        raise InputError(
            f"there is no time column among {listed(map(quoted, table.header))}",
            "Add a column called time, or name one with --time-column NAME.",
            table.header_place,
        )
    return usable[0]


def _with_reason(table: Table, times: Times) -> Times:
    names = " and ".join(quoted(table.name(j)) for j in times.columns)
    reason = f"the time is in column {names}; --time-column NAME chooses another"
    return replace(times, assumed=(reason, *times.assumed))


def _holds_dates(texts: Sequence[str]) -> bool:
    sample = texts[:100]
    dates = [text for text in sample if is_date(text)]
    # 20200131 is a number too, and counts as a date only if every cell does.
    if all(map(is_number, dates)):
        return len(dates) == len(sample)
    return len(dates) >= sum(map(is_number, sample))


def _refuse_other_times(table: Table, column: int, texts: Sequence[str]) -> None:
    if not any(map(is_number, texts)):
        raise InputError(
            f"{quoted(texts[0])} is not a number, a duration or a date with a year",
            "Write times as numbers in the model's unit, as 1:30:00 or as 2020-01-31, "
            "or name another column with --time-column NAME.",
            table.place(0, column),
        )


def _are_serial_dates(heading: str, values: np.ndarray) -> bool:
    """A date that has lost its format in a spreadsheet shows as a count of days."""
    low, high = _SERIAL_DAYS
    return without_unit(heading).startswith("date") and low <= values.min() <= values.max() <= high
