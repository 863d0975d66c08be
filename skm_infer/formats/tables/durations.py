"""A column of durations, such as 1:30:00, as numbers in the unit that its heading names."""

import re
from collections.abc import Sequence

import numpy as np

from skm_infer.errors import InputError
from skm_infer.formats.tables.cells import Cell, Notes, Table, as_text, is_missing, quoted
from skm_infer.formats.tables.date_spellings import duration_seconds
from skm_infer.formats.tables.numbers import parse_number

_HOUR, _DAY = 3600, 86400
_UNITS = {  # the seconds in each, and its spellings in a heading
    "milliseconds": (1e-3, "ms|msec|milliseconds?"),
    "seconds": (1, "s|secs?|seconds?"),
    "minutes": (60, "mins?|minutes?"),
    "hours": (_HOUR, "h|hrs?|hours?"),
    "days": (_DAY, "d|days?"),
    "weeks": (7 * _DAY, "wks?|weeks?"),
}
_PATTERN = re.compile(r"(?<![a-z])(h+|m+|min)\]?:(?:mm|ss|min|sec)")  # as in "time (mm:ss)"
_TWO_FIELDS = re.compile(r"-?[0-9]+:[0-5][0-9](?:[.,][0-9]+)?")


def holds_durations(cells: Sequence[Cell]) -> bool:
    """Whether most of a column's first values are durations."""
    sample = [as_text(cell) for cell in cells[:100] if not is_missing(cell) and cell != "0"]
    found = [duration_seconds(text) is not None or _TWO_FIELDS.fullmatch(text) for text in sample]
    return any(found) and 2 * sum(map(bool, found)) >= len(sample)


def read_durations(table: Table, column: int, notes: Notes) -> np.ndarray:
    """The column's values, with NaN where one is missing. Without a unit they are in days."""
    heading = table.header[column].casefold()
    pattern = _PATTERN.search(heading)
    leading = pattern and ("hours" if pattern[1].startswith("h") else "minutes")
    unit = _named_unit(heading) or leading
    seconds = [_seconds(table, row, column, leading) for row in range(len(table.lines))]
    name = quoted(table.name(column))
    notes.assumed.append(
        f"the durations in column {name} are read in {unit}, as its heading says"
        if unit
        else f"the durations in column {name} are read in days; a heading that ends in (h), "
        "(min) or (s) names another unit"
    )
    if _passes_midnight(np.array(seconds)):
        notes.warnings.append(
            f"column {name} looks like a clock that passes midnight, but is read as the time "
            "elapsed, which reorders the rows; if it is a clock, add a column called date"
        )
    return np.array(seconds) / _UNITS[unit or "days"][0]


def _named_unit(heading: str) -> str | None:
    """The last word that is a unit, as in "time (min)", "hours" or "t_s"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"\[?[a-z]+\]?(?::[a-z]+)+", "", heading))
    named = [unit for w in words for unit, (_, forms) in _UNITS.items() if re.fullmatch(forms, w)]
    return named[-1] if named else None


def _seconds(table: Table, row: int, column: int, leading: str | None) -> float:
    """`leading` is the unit of the first of two fields, if the heading has said."""
    cell = table.columns[column][row]
    if is_missing(cell) or parse_number(cell, ".") == 0:
        return np.nan if is_missing(cell) else 0.0
    text = as_text(cell)
    if _TWO_FIELDS.fullmatch(text):
        if leading is None:
            raise InputError(
                f"{quoted(text)} could be hours and minutes, or minutes and seconds",
                "Write it as h:mm:ss, or end the heading in (h:mm) or (mm:ss).",
                table.place(row, column),
            )
        first, second = (abs(float(field.replace(",", "."))) for field in text.split(":"))
        return (-1 if text.startswith("-") else 1) * (60 * first + second) * _UNITS[leading][0] / 60
    if (seconds := duration_seconds(text)) is None:
        cause = f"{quoted(text)} is not a duration, as the column's other cells are"
        raise InputError(cause, "Write it as h:mm:ss.", table.place(row, column))
    return seconds


def _passes_midnight(seconds: np.ndarray) -> bool:
    """Whether they rise within a day, but for one fall of over 12 hours to below the first."""
    falls = np.diff(seconds)[np.diff(seconds) < 0]
    wraps = len(falls) == 1 and falls[0] < -12 * _HOUR and seconds[-1] < seconds[0]
    return bool(wraps and seconds.max() < _DAY and len(seconds) > 2)
