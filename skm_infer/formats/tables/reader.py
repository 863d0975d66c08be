"""From a file, a mapping or a DataFrame to the numbers that a model asks for."""

import gc
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from skm_infer.dataset import RELATIONS, Censored, of_rows, with_limits
from skm_infer.errors import InputError, Source, listed
from skm_infer.formats.tables import snapshots
from skm_infer.formats.tables.cells import Notes, Table, as_text, check_size, quoted
from skm_infer.formats.tables.delimited import read_delimited
from skm_infer.formats.tables.durations import holds_durations, read_durations
from skm_infer.formats.tables.groups import (
    experiment_labels,
    labels,
    mention_replicates,
    natural_order,
    separating_columns,
)
from skm_infer.formats.tables.in_memory import read_in_memory
from skm_infer.formats.tables.names import label_key
from skm_infer.formats.tables.numbers import NumberReader, split_relation
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.reshaping import reshaped
from skm_infer.formats.tables.roles import Roles, Wanted, assign_roles
from skm_infer.formats.tables.workbook import is_workbook, read_workbook
from skm_infer.formats.text import looks_western, read_bytes
from skm_infer.network.indices import families, split_member


@dataclass(frozen=True, eq=False)
class Series:
    """One experiment's rows, sorted by time and then by value."""

    name: str
    times: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, names), NaN where missing or censored
    lines: np.ndarray  # (rows, names) each cell's line, which in long format varies along a row
    censored: Censored  # by position among the names
    headings: np.ndarray | None  # (rows,) in a reshaped table, the heading above each row's cells
    labels: dict[str, str]  # in each of `Wanted.labels`

    @property
    def is_present(self) -> np.ndarray:
        """(rows, names) whether a cell holds a value, measured or censored."""
        return ~np.isnan(with_limits(self.values, self.censored))

    @property
    def content(self) -> tuple:
        """Equal for series that differ in nothing but their names, labels and lines."""
        limits = map(np.ndarray.tobytes, self.censored.values()) if self.censored else ()
        return self.times.tobytes(), self.values.tobytes(), *limits


@dataclass(frozen=True, eq=False)
class Measurements:
    """What a table holds of the wanted names, and what the user should be told of it."""

    file: str
    names: tuple[str, ...]  # as the model spells them: observed, then optional, then inputs
    series: tuple[Series, ...]
    time_label: str
    first_date: str | None
    is_long: bool
    notes: Notes

    def place(self, series: Series, row: int, *names: str) -> Source:
        """The place of some of a row's cells, for a message."""
        line = series.lines[row, self.names.index(names[0])] if names else series.lines[row].min()
        if series.headings is not None:
            return Source(self.file, int(line), element=f"column {quoted(series.headings[row])}")
        columns = " and ".join(f"'{name}'" for name in names or [self.time_label])
        return Source(self.file, int(line), element=f"column {columns}")


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large table makes many objects and no cycles, and searching for those doubles the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@collector_paused()
def read_table(data: Any, wanted: Wanted, options: TableOptions) -> Measurements:
    """Read a path, a mapping of arrays or a DataFrame. Only the wanted columns need be numeric."""
    notes = Notes()
    members = [name for name in wanted.names if split_member(name)[1]]
    spellings = [*families(members), *map(label_key, members)]  # that a header may have
    table = _load(data, [*wanted.names, *spellings], options, notes)
    if not table.lines:
        remedy = "Put a row for each time below the header. A line that opens with # is a comment."
        raise InputError("the table has no rows of data", remedy, table.header_place)
    if is_timeless := snapshots.holds_snapshots(table, wanted, options):
        table, options = snapshots.at_time_zero(table, options)
        notes.assumed.append(snapshots.ASSUMED)
    table, options = reshaped(table, wanted, options, notes)
    roles = assign_roles(table, wanted, options, notes)
    roles = snapshots.as_cells(table, roles, wanted, notes) if is_timeless else roles
    plain, relations = _without_relations(table, roles, wanted.measured)
    values = _read_values(plain, roles, options, notes)
    values = np.hstack([values, np.where(np.isnan(values), np.nan, relations)])
    slots = list(zip(roles.groups.of_row, roles.times.values, roles.variables, strict=True))
    separating = separating_columns(table, roles.unused, slots)
    mention_replicates(table, slots, roles.grouping, separating, notes)
    _mention_unused(table, roles, notes)

    rows, lines = np.arange(len(values)), np.broadcast_to(np.c_[table.lines], values.shape)
    if roles.variable_column is not None:
        rows, values, lines = _widen(table, roles, values, separating, wanted.per_value)
    own = {k: experiment_labels(table, j, roles.groups, notes) for k, j in roles.labels.items()}
    _doubt_code_page(table, roles, chain(roles.groups.names, *own.values()), notes)
    series = _split(table, roles, rows, values, lines, own)
    time_label = table.header[roles.times.columns[0]] or "time"
    is_long = roles.variable_column is not None
    names = tuple(roles.columns)
    return Measurements(
        table.file, names, series, time_label, roles.times.first_date, is_long, notes
    )


def _load(data: Any, names: Collection[str], options: TableOptions, notes: Notes) -> Table:
    if not isinstance(data, str | os.PathLike):
        return read_in_memory(data)
    content = read_bytes(data)
    if is_workbook(content):
        return read_workbook(content, str(data), names, options.sheet, notes)
    if options.sheet is not None:
        notes.warnings.append("--sheet has no effect, as the table is not a workbook")
    return read_delimited(content, str(data), names, options.encoding, notes)


def _without_relations(
    table: Table, roles: Roles, measured: Collection[str]
) -> tuple[Table, np.ndarray]:
    """The table with bare limits in its censored cells, and (table rows, names) their relations.

    A relation is given by its position in `RELATIONS`, and a cell without one by -1.
    """
    check_size(table.file, len(table.lines), len(roles.columns))
    columns, relations = list(table.columns), np.full((len(table.lines), len(roles.columns)), -1)
    for k, (name, column) in enumerate(roles.columns.items()):
        if name not in measured:
            continue
        columns[column] = cells = list(columns[column])
        for row, cell in enumerate(cells):
            if column != roles.value_column or roles.variables[row] == name:
                relation, cells[row] = split_relation(cell)
                if relation:
                    relations[row, k] = list(RELATIONS).index(relation)
    return replace(table, columns=columns), relations


def _read_values(table: Table, roles: Roles, options: TableOptions, notes: Notes) -> np.ndarray:
    """(table rows, names). In long format a row has a value for its own variable alone."""
    numbers = NumberReader(table, options.decimal_mark, notes)
    values = np.full((len(table.lines), len(roles.columns)), np.nan)
    for k, (name, column) in enumerate(roles.columns.items()):
        if column == roles.value_column:
            rows = [row for row, variable in enumerate(roles.variables) if variable == name]
            values[rows, k] = numbers.read(column, rows)
        elif column in roles.times.columns:
            values[:, k] = roles.times.values
        elif holds_durations(table.columns[column]):
            values[:, k] = read_durations(table, column, notes)
        else:
            values[:, k] = numbers.read(column)
    return values


def _widen(
    table: Table,
    roles: Roles,
    values: np.ndarray,
    separating: Sequence[int],
    per_value: Collection[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join the k-th measurement of each variable at one time into one row.

    Rows that differ in an input `per_value` stay apart. Returns a table row that stands for each
    joined row, and the joined values and lines.
    """
    own = [
        k
        for k, (name, column) in enumerate(roles.columns.items())
        if name in per_value and column != roles.value_column
    ]
    settings = list(map(tuple, np.nan_to_num(values[:, own], nan=np.inf).tolist()))
    replicate = labels(table, separating)
    joined: dict[tuple, list[int]] = {}
    seen: dict[tuple, int] = {}
    for row in sorted(range(len(values)), key=lambda row: natural_order(replicate[row])):
        moment = (roles.groups.of_row[row], roles.times.values[row], replicate[row], settings[row])
        slot = (moment, roles.variables[row])
        seen[slot] = seen.get(slot, 0) + 1
        joined.setdefault((moment, seen[slot]), []).append(row)
    firsts = np.array([rows[0] for rows in joined.values()])
    wide = values[firsts]
    lines = np.repeat(np.c_[table.lines][firsts], values.shape[1], axis=1)
    for i, rows in enumerate(joined.values()):
        for row in rows[1:]:
            _refuse_disagreement(table, roles, row, values[row], wide[i])
            new = ~np.isnan(values[row]) & np.isnan(wide[i])
            wide[i, new], lines[i, new] = values[row, new], table.lines[row]
    return firsts, wide, lines


def _refuse_disagreement(
    table: Table, roles: Roles, row: int, values: np.ndarray, others: np.ndarray
) -> None:
    """An input with a column of its own is repeated for each variable."""
    for column, value, other in zip(roles.columns.values(), values, others, strict=False):
        if abs(value - other) > 0:
            raise InputError(
                f"this is {value:g} here and {other:g} in another row of the same time",
                "Give it one value at a time, or separate the series with --group-by.",
                table.place(row, column),
            )


def _split(
    table: Table,
    roles: Roles,
    rows: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    labelled: dict[str, list[str]],
) -> tuple[Series, ...]:
    """`values` has a column for each name, and then one for each name's relations."""
    # Replicates are sorted too, so that not even rounding depends on the order of the rows.
    groups, times = roles.groups.of_row[rows], roles.times.values[rows]
    order = np.lexsort((*values.T[::-1], times, groups))
    parts = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    values, relations = np.hsplit(values, 2)
    censored = {
        (k, relation): np.where(relations[:, k] == code, values[:, k], np.nan)
        for k in np.flatnonzero((relations >= 0).any(axis=0)).tolist()
        for code, relation in enumerate(RELATIONS)
        if code in relations[:, k]
    }
    values, lines = np.where(relations >= 0, np.nan, values), lines[:, : values.shape[1]]
    headings = None if table.headings is None else np.array(table.headings, object)[rows]
    return tuple(
        Series(
            name,
            times[part],
            values[part],
            lines[part],
            of_rows(censored, part),
            None if headings is None else headings[part],
            {column: own[k] for column, own in labelled.items()},
        )
        for k, (name, part) in enumerate(zip(roles.groups.names, parts, strict=True))
    )


def _doubt_code_page(table: Table, roles: Roles, names: Iterable[str], notes: Notes) -> None:
    """Warn of labels in another script, unless finding the model's names bore the guess out."""
    if table.code_page is None or not all(map(looks_western, roles.columns)):
        return
    if doubtful := dict.fromkeys(name for name in names if not looks_western(name)):
        notes.warnings.append(
            f"the table is not UTF-8, so its labels may be garbled: {table.code_page} gives "
            f"{listed(map(quoted, doubtful), 3)}. Save it as UTF-8, or give --encoding, such as "
            "cp1250 (Central European), cp1251 (Cyrillic), gbk (Chinese), cp932 (Japanese) or "
            "cp949 (Korean)"
        )


def _mention_unused(table: Table, roles: Roles, notes: Notes) -> None:
    columns = [
        table.name(j)
        for j in roles.unused
        if table.header[j] or (j > 0 and any(cell != "" for cell in table.columns[j]))
    ]
    if columns:
        notes.assumed.append(f"columns not used: {listed(map(quoted, columns))}")
    if roles.variable_column is not None:
        cells = zip(table.columns[roles.variable_column], roles.variables, strict=True)
        if others := sorted({as_text(cell) for cell, name in cells if name not in roles.columns}):
            notes.assumed.append(f"variables not used: {listed(map(quoted, others))}")
