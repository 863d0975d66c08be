"""What every source of data is first turned into: rows of cells, then a table with a header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from skm_infer.errors import InputError, Source, listed
from skm_infer.formats.tables.date_spellings import duration_seconds, duration_text, is_date
from skm_infer.formats.tables.writer import original_cell
from skm_infer.formats.text import plain_characters
from skm_infer.limits import MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS

Cell = str | float  # trimmed text, or a number that its source held as one

_MISSING = frozenset(["", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"])
_NUMERALS = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,' /:eE]*")
_TWO_DIGITS = re.compile("[0-9]{2}")


class Row(NamedTuple):
    """A record of a file. A comment's cells are those behind its `#`."""

    line: int
    cells: list[Cell]
    is_comment: bool = False
    is_quoted: bool = False  # it opens with a quotation mark


@dataclass
class Notes:
    """What the user is to be told: the defaults that were applied, and what looks amiss."""

    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    """Named columns of equal length. A column without a heading has the name ""."""

    file: str
    header: list[str]
    columns: list[list[Cell]]
    lines: list[int]  # of each row
    header_line: int | None = None
    separator: str | None = None  # of a text file; " " stands for any run of blanks
    repeated_headers: tuple[int, ...] = ()  # the lines at which the header stood again
    serial_epoch: datetime = datetime(1899, 12, 30)  # the day that a spreadsheet numbers 0
    headings: list[str] | None = None  # if the last column joins several, each row's own heading
    implied: str = ""  # the heading of a column that the file itself does not have
    code_page: str | None = None  # of a text file that did not settle its own encoding

    def name(self, column: int) -> str:
        """A column's heading, or else its position."""
        return self.header[column] or f"number {column + 1}"

    def place(self, row: int, column: int) -> Source:
        """The place of a cell, for a message."""
        name = self.name(column)
        if self.headings and column == len(self.header) - 1:
            name = self.headings[row]
        return Source(self.file, self.lines[row], element=f"column {quoted(name)}")

    @property
    def header_place(self) -> Source:
        """The place of the header, for a message."""
        return Source(self.file, self.header_line)


def text_cell(text: str) -> str:
    """Text without surrounding blanks, typography or the guard that `safe_cell` puts on it."""
    if not text.isascii():
        text = plain_characters(re.sub(r"^\s*[“„‘](.*)[”“’]\s*$", r"\1", text))
    return original_cell(text.strip()).strip()


def native_cell(value: Any) -> Cell:
    """The cell for a value held by a workbook, an array or a DataFrame."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return text_cell(value)
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, date):
        return value.isoformat(" ") if isinstance(value, datetime) else value.isoformat()
    if isinstance(value, timedelta):
        return duration_text(value)
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return text_cell(str(value))


def as_text(cell: Cell) -> str:
    """A cell as a text file would hold it."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def quoted(cell: Cell) -> str:
    """A cell as a message shows it: short, and without control characters."""
    text = "".join(c if c.isprintable() else " " for c in as_text(cell)[:61])
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def lines_named(lines: Sequence[int]) -> str:
    """ "line 3" or "lines 3, 4"."""
    return f"line{'s' * (len(lines) > 1)} {listed(lines, 6)}"


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty or says that there is no value."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_value(cell: Cell) -> bool:
    """Whether the cell looks like a number, a date or a duration, as a name does not."""
    if not isinstance(cell, str) or _NUMERALS.fullmatch(cell):
        return True
    if duration_seconds(cell) is not None:
        return True
    return _TWO_DIGITS.search(cell) is not None and is_date(cell)


def heading_date(heading: Cell) -> str:
    """The date that a heading is, without the X that R puts before it, or else ""."""
    text = re.sub("^X(?=[0-9])", "", as_text(heading))
    return text if _TWO_DIGITS.search(text) and is_date(text) else ""


def check_size(file: str, rows: int, columns: int, cells: int | None = None) -> None:
    """Refuse a table that is past a stated limit. `cells` is for one that is not rectangular."""
    for count, limit, unit in (
        (rows, MAX_TABLE_ROWS, "rows"),
        (columns, MAX_TABLE_COLUMNS, "columns"),
        (cells or rows * columns, MAX_TABLE_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"the table is larger than the limit of {limit:,} {unit}",
                "Leave out the rows and columns that the model does not use.",
                Source(file),
            )
