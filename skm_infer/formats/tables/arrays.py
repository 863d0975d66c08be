"""A vector or a matrix over some indices, from a table as people save them.

The labels may stand in columns beside a column of values, or along the first row and column.
Only a table that has none of them is read by position.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

from skm_infer.errors import InputError, Source, listed
from skm_infer.formats.tables.cells import Cell, Notes, Row, Table, as_text, quoted
from skm_infer.formats.tables.delimited import splittings
from skm_infer.formats.tables.names import label_key, without_unit
from skm_infer.formats.tables.numbers import NumberReader, is_number
from skm_infer.formats.tables.workbook import is_workbook, sheets_of
from skm_infer.formats.text import read_bytes
from skm_infer.network.indices import member

Axis = tuple[str, tuple[str, ...]]  # an index and its labels

_MADE_UP = re.compile(r"(?:[vx]|var|column_?|unnamed_)?([0-9]+)")  # as R and pandas head columns
_MOST_TITLE_ROWS = 20


class _Entry(NamedTuple):
    cell: Cell
    line: int
    column: int


class _Reading(NamedTuple):
    """The cells that a layout gives each combination of labels, and what to say of it."""

    entries: dict[tuple[str, ...], list[_Entry]]
    note: str = ""


_Grid = list[list[_Entry]]


def read_array(
    path: Path, name: str, axes: Sequence[Axis], notes: Notes
) -> dict[tuple[str, ...], float]:
    """The value for each combination of labels. `name` chooses among columns, or sheets."""
    file, content = str(path), read_bytes(path)
    wanted = list(product(*(labels for _, labels in axes)))
    if is_workbook(content):
        sheets = sheets_of(content, file, None)[0]
        named = [title for title in sheets if label_key(title) == label_key(name)]
        tables: list = [(None, sheets[title]) for title in named or sheets]
    else:
        tables = splittings(content, file, [label for _, labels in axes for label in labels])
    whole, nearest = [], _Reading({})
    for separator, rows in tables:
        for reading in _readings(_grid(rows), name, axes):
            if all(len(reading.entries.get(labels, ())) == 1 for labels in wanted):
                whole.append((separator, reading))
                break
            nearest = max(nearest, reading, key=lambda each: len(each.entries))
    if not whole:
        raise _unreadable(file, name, axes, wanted, nearest)
    if len(whole) > 1 and is_workbook(content):
        remedy = f"Call that sheet '{name}', or save it alone."
        raise InputError(f"'{name}' could be on more than one sheet", remedy, Source(file))
    separator, reading = max(whole, key=lambda pair: _numbers_in(pair[1]))
    if reading.note:
        notes.assumed.append(f"'{name}' in {path.name}: {reading.note}")
    entries = [reading.entries[labels][0] for labels in wanted]
    names = [member(name, labels) for labels in wanted]
    return dict(zip(wanted, _numbers(file, separator, entries, names, notes), strict=True))


def _grid(rows: Sequence[Row]) -> _Grid:
    """The cells, without comments and empty columns, and without empty cells at a row's end."""
    rows = [row for row in rows if not row.is_comment]
    used = {j for row in rows for j, cell in enumerate(row.cells) if cell != ""}
    grid = [[_Entry(c, row.line, j) for j, c in enumerate(row.cells) if j in used] for row in rows]
    for cells in grid:
        while cells and cells[-1].cell == "":
            cells.pop()
    return [cells for cells in grid if cells]


def _readings(grid: _Grid, name: str, axes: Sequence[Axis]) -> Iterator[_Reading]:
    yield from _by_columns(grid, name, axes)
    if len(axes) == 1:
        width = max(map(len, grid), default=0)
        across = [list(row) for row in zip(*(r for r in grid if len(r) == width), strict=True)]
        yield from _by_columns(across, name, axes)
    elif len(axes) == 2:
        yield from _by_headings(grid, axes, is_turned=False)
        yield from _by_headings(grid, axes[::-1], is_turned=True)
    yield from _by_position(grid, axes)


def _labels(entries: Sequence[_Entry], axis: Axis) -> list[str | None]:
    """The label that each cell spells, if any. An exact spelling comes first."""
    by_key = {label_key(label): label for label in axis[1]}
    texts = (as_text(entry.cell) for entry in entries)
    return [text if text in axis[1] else by_key.get(label_key(text)) for text in texts]


def _by_columns(grid: _Grid, name: str, axes: Sequence[Axis]) -> Iterator[_Reading]:
    """A column of labels for each index, and one of values."""
    width = max((len(row) for row in grid if any(is_number(e.cell) for e in row)), default=0)
    full = [row for row in grid if len(row) == width]
    above = [row for row in grid if len(row) > 1 and not all(is_number(e.cell) for e in row[-1:])]
    words = [without_unit(as_text(entry.cell)) for entry in above[0]] if above else []
    header = [""] * (width - len(words)) + words  # R gives its rows' names no heading
    spelt = [[_labels(column, axis) for column in zip(*full, strict=True)] for axis in axes]
    fits = [{j for j, found in enumerate(each) if any(found)} for each in spelt]
    for columns in _choices(fits, header, axes):
        keys = list(zip(*(each[j] for each, j in zip(spelt, columns, strict=True)), strict=True))
        rows = [(key, row) for key, row in zip(keys, full, strict=True) if None not in key]
        spare = [j for j in range(width) if j not in columns and header[j : j + 1] != [""]]
        spare = spare or [j for j in range(width) if j not in columns]
        numeric = [j for j in spare if any(is_number(row[j].cell) for _, row in rows)]
        values = [j for j in spare if header[j] == without_unit(name)] or numeric
        if len(values) == 1:
            entries: dict = {}
            for key, row in rows:
                entries.setdefault(key, []).append(row[values[0]])
            others = (row for key, row in zip(keys, full, strict=True) if None in key)
            unused = [row[columns[0]] for row in others if is_number(row[values[0]].cell)]
            yield _Reading(entries, _left_out(unused))


def _choices(fits: list[set[int]], header: list[str], axes: Sequence[Axis]) -> list[tuple]:
    """Columns for the indices: those headed by their names first, else from left to right."""
    candidates = sorted(set().union(*fits))[: len(axes) + 2]
    possible = (
        columns
        for columns in permutations(candidates, len(axes))
        if all(j in own for j, own in zip(columns, fits, strict=True))
    )
    names = [without_unit(index) for index, _ in axes]
    return sorted(
        possible, key=lambda c: -sum(header[j] == n for j, n in zip(c, names, strict=True))
    )


def _by_headings(grid: _Grid, axes: Sequence[Axis], is_turned: bool) -> Iterator[_Reading]:
    """The second index along a row. The first goes down a column, or else is in the same order."""
    for start, head in enumerate(grid[:_MOST_TITLE_ROWS]):
        body = [row for row in grid[start + 1 :] if len(row) > 1]
        lead = max(map(len, body), default=0) - len(head)  # 1 if the corner has no cell
        for skipped in range(max(1 - lead, 0), 3):  # the cells above the rows' names
            found = [None] * (lead + skipped) + _labels(head[skipped:], axes[1])
            if not any(found) or lead not in (0, 1):
                continue
            names = [row[lead + skipped - 1] for row in body]
            own = _labels(names, axes[0])
            unused = [e for e, label in zip(names, own, strict=True) if label is None]
            yield _Reading(_crossed(body, own, found, is_turned), _left_out(unused))
        found = _labels(head, axes[1])
        if any(found) and all(len(row) == len(head) for row in body):  # labels in a later column
            for j in (j for j, label in enumerate(found) if j and label is None):
                own = _labels([row[j] for row in body], axes[0])
                if all(own):
                    yield _Reading(_crossed(body, own, found, is_turned))
        is_numbered = lead == 1 or head[0].cell == ""
        if axes[0] == axes[1] and sum(map(bool, found)) == len(body) == len(axes[0][1]):
            if is_numbered and not _are_made_up([row[0] for row in body]):
                continue
            if all(found[is_numbered and not lead :]):
                own = [label for label in found if label]
                reading = _crossed(body, own, [None] * lead + found, is_turned=False)
                yield _Reading(reading, "the rows are taken to be in the order of the columns")


def _crossed(body: _Grid, rows: Sequence, columns: Sequence, is_turned: bool) -> dict:
    entries: dict = {}
    for row, cells in zip(rows, body, strict=True):
        for column, entry in zip(columns, cells, strict=False):
            if row is not None and column is not None:
                entries.setdefault((column, row) if is_turned else (row, column), []).append(entry)
    return entries


def _by_position(grid: _Grid, axes: Sequence[Axis]) -> Iterator[_Reading]:
    """Bare numbers, perhaps under the headings and row numbers that a program made up."""
    sizes = [len(labels) for _, labels in axes]
    is_row = len(axes) == 1 and len(grid) == 2 and len(grid[0]) > 1
    if len(grid) == sizes[0] + 1 or is_row:
        head = grid[0][grid[0][0].cell == "" :]
        if _are_made_up(head) or (len(head) == 1 and not is_number(head[0].cell)):
            grid = grid[1:]
            if len(grid[0]) == len(head) + 1 and _are_made_up([row[0] for row in grid]):
                grid = [row[1:] for row in grid]
    shape = [len(grid), *{len(row) for row in grid}]
    entries = [entry for row in grid for entry in row]
    shapes = [sizes] if len(axes) > 1 else [[1, *sizes], [*sizes, 1]]
    if shape in shapes and all(is_number(entry.cell) for entry in entries):
        keys = product(*(labels for _, labels in axes))
        note = "the table has no labels, so it is read in the order of the index"
        yield _Reading({key: [entry] for key, entry in zip(keys, entries, strict=True)}, note)


def _are_made_up(entries: Sequence[_Entry]) -> bool:
    found = [_MADE_UP.fullmatch(label_key(as_text(entry.cell))) for entry in entries]
    numbers = [int(each[1]) if each else -1 for each in found]
    return numbers in (list(range(len(found))), list(range(1, len(found) + 1)))


def _left_out(unused: Sequence[_Entry]) -> str:
    texts = dict.fromkeys(quoted(entry.cell) for entry in unused)
    return f"{listed(texts)} not used, for want of such a label" if texts else ""


def _numbers_in(reading: _Reading) -> int:
    return sum(is_number(entries[0].cell) for entries in reading.entries.values())


def _numbers(
    file: str, separator: str | None, entries: list[_Entry], names: list[str], notes: Notes
) -> list[float]:
    cells, lines = [entry.cell for entry in entries], [entry.line for entry in entries]
    table, own = Table(file, [""], [cells], lines, separator=separator, headings=names), Notes()
    remedy = "Write plain numbers, with a decimal point and no other separator."
    try:
        values = NumberReader(table, None, own).read(0).tolist()
    except InputError as error:
        raise InputError(error.cause, remedy, error.source) from None
    notes.assumed.extend(f"{Path(file).name}: {note.partition(';')[0]}" for note in own.assumed)
    for row in (row for row, value in enumerate(values) if math.isnan(value)):
        remedy = "Give every entry a number, and write 0 for none."
        raise InputError(f"'{names[row]}' has no value", remedy, table.place(row, 0))
    return values


def _unreadable(
    file: str, name: str, axes: Sequence[Axis], wanted: Sequence[tuple], nearest: _Reading
) -> InputError:
    labels = " ".join(f"'{index}' has {listed(own)}." for index, own in dict(axes).items())
    layout = "in the first row and column" if len(axes) == 2 else "in a column beside the values"
    remedy = f"Put the labels {layout}, or leave them all out. {labels}"
    if len(axes) == 1:
        remedy += f" Among several columns, head the one with the values '{name}'."
    for key, entries in nearest.entries.items():
        if len(entries) > 1 and len(nearest.entries) == len(wanted):
            cause = f"'{member(name, key)}' is given twice, first on line {entries[0].line}"
            return InputError(cause, "Keep one of the two.", Source(file, entries[1].line))
    if 2 * len(nearest.entries) > len(wanted) / 2:
        missing = (member(name, key) for key in wanted if key not in nearest.entries)
        return InputError(f"the table has no entry for {listed(missing, 4)}", remedy, Source(file))
    shape = " by ".join(str(len(own)) for _, own in axes)
    return InputError(f"this is not a table of {shape} values for '{name}'", remedy, Source(file))
