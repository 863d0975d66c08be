"""Tables with no time, in which each row is a cell at rest."""

from collections import Counter
from dataclasses import replace

import numpy as np

from skm_infer.errors import InputError
from skm_infer.formats.tables.cells import Cell, Notes, Table, heading_date
from skm_infer.formats.tables.groups import Groups
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.roles import Roles, Wanted
from skm_infer.formats.tables.times import named_for_time

ASSUMED = (
    "no column is named as a time, so each row is a cell of its own; "
    "--time-column NAME says otherwise"
)


def holds_snapshots(table: Table, wanted: Wanted, options: TableOptions) -> bool:
    """Whether the model needs no times, and the table has none. A species may be called T."""
    taken = {*wanted.measured, *wanted.labels}
    free = [j for j, heading in enumerate(table.header) if heading not in taken]
    has_times = named_for_time(table, free) or any(map(heading_date, table.header))
    return wanted.is_steady and options.time_column is None and not has_times


def at_time_zero(table: Table, options: TableOptions) -> tuple[Table, TableOptions]:
    """The table with a column of zeros, and the options that take it for the time."""
    heading = "time"
    while heading in table.header:
        heading += "_"
    zeros: list[Cell] = [0.0] * len(table.lines)
    columns = [*table.columns, zeros]
    timed = replace(table, header=[*table.header, heading], columns=columns, implied=heading)
    return timed, replace(options, time_column=heading)


def as_cells(table: Table, roles: Roles, wanted: Wanted, notes: Notes) -> Roles:
    """With an experiment for each row. Rows that share a label, or have none, are numbered."""
    groups = roles.groups
    slots = Counter(zip(groups.of_row.tolist(), roles.variables, strict=True))
    if len(slots) == len(table.lines):
        return roles
    if roles.variable_column is not None:
        raise InputError(
            "the table has a row for each measurement and no time, so which rows are of one cell "
            "is not known",
            "Name the column that tells the cells apart with --group-by.",
            table.header_place,
        )
    if wanted.own and roles.grouping:
        name = wanted.own[0]
        notes.warnings.append(
            f"each row is an experiment, so {name}[experiment] has {len(table.lines):,} values, "
            f"although the rows have {len(groups.names):,} labels. For one value a label, write "
            f"{name}[batch], and put the labels in a column called batch"
        )
    order = np.argsort(groups.of_row, kind="stable")
    labels = groups.of_row[order]
    numbers = np.arange(len(labels)) - np.searchsorted(labels, labels) + 1
    names = [
        f"{groups.names[label]}, {number}" if roles.grouping else str(number)
        for label, number in zip(labels.tolist(), numbers.tolist(), strict=True)
    ]
    return replace(roles, groups=Groups(names, np.argsort(order)))
