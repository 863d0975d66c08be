"""The flags that settle what a table leaves open. Light to import."""

from collections.abc import Sequence
from dataclasses import dataclass

from skm_infer.errors import InputError

_DECIMAL_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True)
class TableOptions:
    """A field per flag. Whatever is None is worked out from the table."""

    time_column: str | None = None  # the column that holds the times
    group_by: str | Sequence[str] | None = None  # the columns that separate series: "a,b" or a list
    value_column: str | None = None  # in long format, the column that holds the measurements
    date_order: str | None = None  # dmy, mdy or ymd
    decimal: str | None = None  # the decimal mark: point or comma
    encoding: str | None = None  # of a text file that has no byte-order mark
    sheet: str | None = None  # of a workbook: its name, or its position from 1
    wide: bool | None = None  # each column but the time is an experiment

    def __post_init__(self) -> None:
        if self.decimal is not None and str(self.decimal).lower() not in _DECIMAL_MARKS:
            raise InputError(f"--decimal cannot be '{self.decimal}'", "Give point or comma.")

    @property
    def decimal_mark(self) -> str | None:
        """`decimal` as a character."""
        return None if self.decimal is None else _DECIMAL_MARKS[self.decimal.lower()]
