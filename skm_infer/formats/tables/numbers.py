"""Numbers written with either decimal mark, and with or without thousands separators."""

import math
import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from skm_infer.errors import InputError
from skm_infer.formats.tables.cells import Cell, Notes, Table, is_missing, quoted

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_CENSORED = re.compile(r"([<>] ?=|[<>]) *([-+]?[.,]?[0-9].*)")
_TRUTH = {"true": 1.0, "false": 0.0}


def parse_number(cell: Cell, mark: str) -> float | None:
    """The cell's finite value under a decimal mark, NaN if it is missing, else None."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    spelt = _SPELLINGS[mark].fullmatch(cell)
    if spelt is None:
        return math.nan if is_missing(cell) else _TRUTH.get(cell.lower())
    value = float((cell.replace(spelt[1], "") if spelt[1] else cell).replace(",", "."))
    return value if math.isfinite(value) else None


class NumberReader:
    """Reads a table's columns, taking the decimal mark from the cells that allow only one."""

    def __init__(self, table: Table, mark: str | None, notes: Notes) -> None:
        self._table = table
        self._given_mark = mark
        self._notes = notes

    def read(self, column: int, rows: Iterable[int] | None = None) -> np.ndarray:
        """Some rows of a column, or all, with NaN where a value is missing."""
        cells = self._table.columns[column]
        rows = list(range(len(cells)) if rows is None else rows)
        mark = self._given_mark or self._find_mark(column, rows)
        values = [parse_number(cells[row], mark) for row in rows]
        if None in values:
            raise self._bad_cell(rows[values.index(None)], column, mark)
        return np.array(values, float)

    def _find_mark(self, column: int, rows: list[int]) -> str:
        cells = self._table.columns[column]
        marked = [row for row in rows if _is_marked(cells[row])]
        votes = _votes(cells[row] for row in marked)
        if votes:
            return max(_MARK_NAMES, key=votes.count)
        either_way = [row for row in marked if parse_number(cells[row], ".") is not None]
        if not either_way:
            return "."
        if len(self._marks_elsewhere) == 1:
            return next(iter(self._marks_elsewhere))
        return self._customary_mark(column, rows, either_way)

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        """The marks that the table's numeric columns insist on."""
        return {
            vote
            for cells in self._table.columns
            if all(is_number(cell) for cell in cells)
            for vote in _votes(filter(_is_marked, cells))
        }

    def _customary_mark(self, column: int, rows: list[int], either_way: list[int]) -> str:
        """The mark where every marked cell is like 1.234 or 1,234: go by the separator."""
        cells, separator = self._table.columns[column], self._table.separator
        example = str(cells[either_way[0]])
        mark = "." if "." in example else ","
        if mark == "." and separator == ",":
            return mark
        mixed = any(_OTHER_MARK[mark] in str(cells[row]) for row in either_way)
        unusual = mark == "," and separator != ";"
        if mixed or unusual or _look_like_counts([cells[row] for row in rows], mark):
            raise InputError(
                f"{quoted(example)} could be {example.replace(mark, '')} or "
                f"{example.replace(',', '.')}",
                "Say what the decimal mark is: --decimal point or --decimal comma.",
                self._table.place(either_way[0], column),
            )
        note = (
            f"the table's decimal mark is the {_MARK_NAMES[mark]}; "
            f"--decimal {_MARK_NAMES[_OTHER_MARK[mark]]} makes it separate thousands"
        )
        if separator == ";" and note not in self._notes.assumed:
            self._notes.assumed.append(note)
        return mark

    def _bad_cell(self, row: int, column: int, mark: str) -> InputError:
        cell = self._table.columns[column][row]
        cause = f"{quoted(cell)} is not a number"
        remedy = "Write a plain number, or NA if the value is missing."
        if parse_number(cell, _OTHER_MARK[mark]) is not None:
            cause += f" where the decimal mark is the {_MARK_NAMES[mark]}"
            remedy = "Write every number with the same mark, and name it with --decimal."
        elif str(cell).startswith("="):
            remedy = "Open the table in a spreadsheet program and save it, with formulas' values."
        elif str(cell).startswith(("<", ">")):
            remedy = "Only an observed cell can be censored, and by a number, as in <20."
        return InputError(cause, remedy, self._table.place(row, column))


def split_relation(cell: Cell) -> tuple[str, Cell]:
    """A censored cell as its relation and limit, such as ("<", "20"); any other as ("", cell)."""
    found = _CENSORED.fullmatch(cell) if isinstance(cell, str) else None
    if found is None or not is_number(found[2]):
        return "", cell
    return found[1].replace(" ", ""), found[2]


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark, or is missing."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def _is_marked(cell: Cell) -> bool:
    return isinstance(cell, str) and ("." in cell or "," in cell) and not is_missing(cell)


def _votes(cells: Iterable[Cell]) -> list[str]:
    """The mark of each cell that is a number under only one."""
    readings = ([m for m in _MARK_NAMES if parse_number(cell, m) is not None] for cell in cells)
    return [marks[0] for marks in readings if len(marks) == 1]


def _look_like_counts(cells: list[Cell], mark: str) -> bool:
    """Whether whole numbers stand among the marked ones, as 950 does before 1,234.

    A column written to three decimals has none, but perhaps for a round first value.
    """
    sizes = [(_is_marked(cell), abs(parse_number(cell, mark) or 0)) for cell in cells]
    whole = [size for marked, size in sizes if not marked and 0 < size < 1000]
    largest = max(size for marked, size in sizes if marked)
    return len(whole) > 1 or any(size > 10 * largest for size in whole)
