"""Numbers, tables and lists as plain text."""

import math
import unicodedata
from collections.abc import Iterable, Sequence

from skm_infer.dataset import date_after


def short(value: float | str | None, digits: int = 4) -> str:
    """A number to so many significant digits, or a dash where there is none."""
    if isinstance(value, str | int):
        return str(value)
    if value is None or math.isnan(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


def time_text(time: float, first_date: str | None) -> str:
    """A time as the table gave it: a date, or else a number."""
    return (first_date and date_after(first_date, time)) or short(float(time), 8)


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """A table whose first `text_columns` are set left and whose numbers are set right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def pad(position: int, cell: str) -> str:
        padding = " " * (widths[position] - _width(cell))
        return cell + padding if position < text_columns else padding + cell

    return "\n".join("  ".join(map(pad, range(len(row)), row)).rstrip() for row in rows)


def quoted(names: Iterable[str], most: int = 8) -> str:
    """ "'a', 'b' and 'c'", with a count in place of all beyond the first `most`."""
    words = [f"'{name}'" for name in names]
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def settings_lines(settings: dict, choices: dict[str, str]) -> str:
    """Each setting, with the reason where it was chosen automatically."""
    rows = [
        (name, short(value, 10), f"chosen: {choices[name]}" if name in choices else "")
        for name, value in settings.items()
        if value is not None
    ]
    return aligned(rows, text_columns=3)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)
