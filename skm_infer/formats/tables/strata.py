"""Tables with a column for an index, such as `age` beside `cases`, turned into long format."""

from collections.abc import Sequence
from dataclasses import replace

from skm_infer.errors import InputError, listed
from skm_infer.formats.tables.cells import (
    Cell,
    Notes,
    Table,
    as_text,
    check_size,
    is_missing,
    quoted,
)
from skm_infer.formats.tables.long_format import find_variable_column
from skm_infer.formats.tables.names import folded, label_key, match_names
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.roles import Wanted, grouping_columns
from skm_infer.formats.tables.times import named_for_time
from skm_infer.network.indices import families, indices_with, member

_Members = list[tuple[str, ...]]  # the labels of each member of a family


def by_member(
    table: Table, wanted: Wanted, options: TableOptions, notes: Notes, is_across: bool
) -> tuple[Table, TableOptions]:
    """The table with each row's labels joined to its variables, if it has columns of labels."""
    headings = dict(enumerate(table.header))
    present = match_names(wanted.names, headings, table.header_place)
    lacking = families(name for name in wanted.names if name not in present)
    if not lacking:
        return table, options
    reserved = [*grouping_columns(table, options.group_by), *present.values()]
    free = [j for j in headings if j not in reserved and headings[j] != options.time_column]
    stems = [family for family in lacking if family not in wanted.names]
    own = match_names(stems, {j: headings[j] for j in free}, table.header_place)
    free = [j for j in free if j not in own.values()]
    strata = {name: _columns(table, free, lacking[name], wanted) for name in stems}
    strata = {name: columns for name, columns in strata.items() if columns}
    used = sorted({j for columns in strata.values() for j in columns})
    if not used:
        return table, options
    labelled = {name: _members(table, name, strata[name], lacking[name]) for name in strata}
    kept = [j for j in headings if j not in used]

    if own.keys() & strata.keys():
        stacked = {own[name]: labelled[name] for name in own if name in strata}
        for name in (name for name in wanted.measured if name in present):
            stacked[present[name]] = [name] * len(table.lines)
        _refuse_repeats(table, stacked, used, wanted, options)
        totals = set(stacked) - {own[n] for n in own if sorted(strata.get(n, ())) == used}
        result = _stacked(table, kept, stacked, totals)
        options = replace(options, value_column="value")
    elif (variable := find_variable_column(table, kept, [*strata])) is not None:
        by_key = {folded(name): members for name, members in labelled.items()}
        cells = enumerate(table.columns[variable])
        names = [by_key[k][row] if (k := folded(as_text(c))) in by_key else c for row, c in cells]
        result = _with_variable(table, [j for j in kept if j != variable], names)
    elif is_across and len(labelled) == 1:
        result = _with_variable(table, kept, *labelled.values())
    else:
        return table, options
    if guessed := [j for j in used if folded(headings[j]) not in map(folded, wanted.indices)]:
        columns = listed(quoted(table.name(j)) for j in guessed)
        notes.assumed.append(f"the labels of {listed(map(quoted, strata))} are in {columns}")
    return result, options


def _columns(table: Table, free: list[int], members: _Members, wanted: Wanted) -> list[int]:
    """For each subscript, the column headed by its index, or else the one with just its labels."""
    chosen: list[int] = []
    for labels in map(set, zip(*members, strict=False)):
        left = [j for j in free if j not in chosen]
        indices = list(map(folded, indices_with(wanted.indices, labels)))
        found = [j for index in indices for j in left if folded(table.header[j]) == index][:1]
        if not found:
            keys, times = set(map(label_key, labels)), named_for_time(table, left)
            cells = {j: set(map(as_text, table.columns[j])) for j in left if j not in times}
            found = [j for j in cells if set(map(label_key, cells[j])) == keys]
        if len(found) != 1:
            return []
        chosen += found
    return chosen


def _members(table: Table, family: str, columns: Sequence[int], members: _Members) -> list[Cell]:
    """The member of the family that each row is about."""
    spelt = []
    for j, labels in zip(columns, zip(*members, strict=False), strict=True):
        by_key = {label_key(label): label for label in labels}
        texts = list(map(as_text, table.columns[j]))
        if "" in texts:
            remedy = "Fill in the label in every row; merged cells hold it only in their first."
            raise InputError("this row has no label", remedy, table.place(texts.index(""), j))
        meaning = {t: t if t in labels else by_key.get(label_key(t), t) for t in set(texts)}
        spelt.append([meaning[text] for text in texts])
    return [member(family, labels) for labels in zip(*spelt, strict=True)]


def _refuse_repeats(
    table: Table, stacked: dict[int, list], used: list[int], wanted: Wanted, options: TableOptions
) -> None:
    """A total that is copied into each group's row would count as so many measurements."""
    times = [j for j, heading in enumerate(table.header) if heading == options.time_column]
    times = times or named_for_time(table, range(len(table.header))) or [0]
    moments = [table.columns[j] for j in (*grouping_columns(table, options.group_by), *times)]
    strata = list(zip(*(table.columns[j] for j in used), strict=True))
    for column, names in stacked.items():
        seen: dict[tuple, tuple] = {}
        for row, slot in enumerate(zip(names, *moments, strict=True)):
            if is_missing(table.columns[column][row]) or names[row] not in wanted.measured:
                continue
            if seen.setdefault(slot, strata[row]) != strata[row]:
                raise InputError(
                    f"'{names[row]}' has a value for more than one "
                    f"{listed(quoted(table.name(j)) for j in used)} at this time",
                    "Give it in one of those rows and leave the others empty, or give it the "
                    "same subscripts in the model.",
                    table.place(row, column),
                )


def _stacked(
    table: Table, kept: Sequence[int], stacked: dict[int, list], totals: set[int]
) -> Table:
    """Some columns end to end, with each cell's variable. Those of `totals` may have gaps."""
    others = [j for j in kept if j not in stacked]
    check_size(table.file, len(table.lines) * len(stacked), len(others) + 2)
    cells = [
        (row, j)
        for j in stacked
        for row, cell in enumerate(table.columns[j])
        if j not in totals or not is_missing(cell)
    ]
    return replace(
        table,
        header=[*_headings(table, others, "variable", "value"), "variable", "value"],
        columns=[
            *([table.columns[j][row] for row, _ in cells] for j in others),
            [stacked[j][row] for row, j in cells],
            [table.columns[j][row] for row, j in cells],
        ],
        lines=[table.lines[row] for row, _ in cells],
        headings=[table.name(j) for _, j in cells],
    )


def _with_variable(table: Table, kept: Sequence[int], names: list[Cell]) -> Table:
    header = [*_headings(table, kept, "variable"), "variable"]
    return replace(table, header=header, columns=[*(table.columns[j] for j in kept), names])


def _headings(table: Table, columns: Sequence[int], *taken: str) -> list[str]:
    """The columns' headings, renamed where they would clash with the `taken` ones."""
    headings = (table.header[j] for j in columns)
    return [f"{heading} column" if folded(heading) in taken else heading for heading in headings]
