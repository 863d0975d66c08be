"""What each column of a table is for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from skm_infer.errors import InputError, listed, suggest
from skm_infer.formats.tables.cells import Notes, Table, as_text, is_value, quoted
from skm_infer.formats.tables.groups import Groups, read_groups
from skm_infer.formats.tables.long_format import (
    find_value_column,
    find_variable_column,
    variable_of_rows,
)
from skm_infer.formats.tables.names import GROUP_NAME, label_key, match_names
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.times import Times, find_times, named_for_time, read_times
from skm_infer.network.indices import Indices, split_member


@dataclass(frozen=True)
class Wanted:
    """The names that a model looks for in a table."""

    observed: tuple[str, ...] = ()  # each must be there
    optional: tuple[str, ...] = ()  # taken if there; one must be, if none is `observed`
    inputs: tuple[str, ...] = ()  # each must be there
    per_value: tuple[str, ...] = ()  # the inputs that each row of a long table has for itself
    indices: Indices = field(default_factory=dict)  # which may head columns of labels
    labels: tuple[str, ...] = ()  # columns of text, each with one value in an experiment
    is_steady: bool = False  # the model starts at rest, so the table needs no times
    own: tuple[str, ...] = ()  # parameters that have a value for each experiment

    @property
    def measured(self) -> tuple[str, ...]:
        """The observed and optional names."""
        return self.observed + self.optional

    @property
    def names(self) -> tuple[str, ...]:
        """Every name."""
        return self.measured + self.inputs


@dataclass(frozen=True, eq=False)
class Roles:
    """The parts that a table's columns play. Columns are given by position."""

    grouping: list[int]
    groups: Groups
    labels: dict[str, int]  # the column of each of `Wanted.labels`
    times: Times
    columns: dict[str, int]  # of each wanted name that was found
    unused: list[int]
    variables: list[str]  # in long format each row's variable, else "" throughout
    variable_column: int | None = None
    value_column: int | None = None


def assign_roles(table: Table, wanted: Wanted, options: TableOptions, notes: Notes) -> Roles:
    """Settle the experiments, then the time, then the columns that the model uses."""
    everything = range(len(table.header))
    grouping = grouping_columns(table, options.group_by)
    groups = read_groups(table, grouping, notes)
    labelling = _label_columns(table, wanted.labels)
    apart = [*grouping, *labelling.values()]
    times = times_of(table, wanted, apart, groups, options)
    notes.assumed.extend(times.assumed)
    notes.warnings.extend(times.warnings)
    free = _without(everything, [*apart, *times.columns])

    variable_column = find_variable_column(table, free, wanted.measured)
    value_column, variables = None, [""] * len(table.lines)
    if variable_column is None:
        if options.value_column is not None:
            notes.warnings.append("--value-column has no effect, as the table is not long")
        columns = _match(table, wanted.names, free)
    else:
        columns = _match(table, wanted.inputs, _without(free, [variable_column]))
        rest = _without(free, [variable_column, *columns.values()])
        value_column = _value_column(table, rest, options, notes)
        moments = list(zip(groups.of_row, times.values, strict=True))
        named = variable_of_rows(table, variable_column, _without(wanted.names, columns), moments)
        columns |= {name: value_column for name in set(named) if name is not None}
        labels = map(as_text, table.columns[variable_column])
        variables = [name or f"unused {label}" for name, label in zip(named, labels, strict=True)]
    # An input may also be what separates the experiments, or the time.
    columns |= _match(table, _without(wanted.inputs, columns), [*apart, *times.columns])
    _require(table, wanted, columns, free, variable_column)
    _mention_units(table, columns, value_column, notes)
    columns = {name: columns[name] for name in wanted.names if name in columns}
    unused = _without(free, [variable_column, *columns.values()])
    return Roles(
        grouping,
        groups,
        labelling,
        times,
        columns,
        unused,
        variables,
        variable_column,
        value_column,
    )


def _without(items: Iterable, unwanted: Iterable) -> list:
    unwanted = set(unwanted)
    return [item for item in items if item not in unwanted]


def _match(table: Table, names: Iterable[str], columns: Iterable[int]) -> dict[str, int]:
    return match_names(names, {j: table.header[j] for j in columns}, table.header_place)


def _flagged_column(table: Table, name: str, flag: str) -> int:
    found = _match(table, [name], range(len(table.header)))
    if not found:
        raise InputError(
            f"there is no column '{name}' for {flag}",
            f"{suggest(name, table.header)}The columns are {listed(map(quoted, table.header))}.",
            table.header_place,
        )
    return found[name]


def _label_columns(table: Table, names: Iterable[str]) -> dict[str, int]:
    return {name: _flagged_column(table, name, f"the parameters marked [{name}]") for name in names}


def grouping_columns(table: Table, group_by: str | Sequence[str] | None) -> list[int]:
    """The columns that separate the experiments."""
    given = [group_by] if isinstance(group_by, str) else list(group_by or ())
    if not given:
        return list(_match(table, [GROUP_NAME], range(len(table.header))).values())
    names = [
        name.strip()
        for item in given
        for name in ([item] if item in table.header else item.split(","))
    ]
    return list(dict.fromkeys(_flagged_column(table, name, "--group-by") for name in names if name))


def times_of(
    table: Table, wanted: Wanted, grouping: list[int], groups: Groups, options: TableOptions
) -> Times:
    """The rows' times, from a column that neither the model nor the grouping uses."""
    free = _without(range(len(table.header)), grouping)
    if options.time_column is not None:
        column = _flagged_column(table, options.time_column, "--time-column")
        return read_times(table, [column], options)
    # A species may be called T. Its own spelling is never the time; t is, for want of another.
    named = named_for_time(table, [j for j in free if table.header[j] not in wanted.measured])
    unclaimed = _without(free, _match(table, wanted.names, _without(free, named[:1])).values())
    named = [j for j in named if j in unclaimed]
    return find_times(table, unclaimed, named, groups.of_row, options)


def _value_column(table: Table, free: list[int], options: TableOptions, notes: Notes) -> int:
    if options.value_column is not None:
        return _flagged_column(table, options.value_column, "--value-column")
    column = find_value_column(table, free)
    notes.assumed.append(
        f"the table has a row per measurement, with the values in {quoted(table.name(column))}; "
        "--value-column NAME chooses another"
    )
    return column


def _require(
    table: Table,
    wanted: Wanted,
    columns: dict[str, int],
    free: list[int],
    variable_column: int | None,
) -> None:
    """Refuse a table that lacks something the model needs."""
    kind, present = "column", _without(table.header, ["", table.implied])
    spare = [table.header[j] for j in _without(free, columns.values())]
    if variable_column is not None:
        kind, present = "variable", sorted(set(map(as_text, table.columns[variable_column])))
        spare += _without(present, columns)
    wide = "" if variable_column is not None else _wide_hint(table, wanted, columns, free)
    for name in _without(wanted.observed + wanted.inputs, columns):
        role = "takes as an input" if name in wanted.inputs else "observes"
        family, labels = split_member(name)
        if labels and variable_column is None:
            index = next((i for i, own in wanted.indices.items() if labels[0] in own), "group")
            wide = f" Or give the labels a column, such as '{index}', beside '{family}'."
        raise InputError(
            f"there is no {kind} '{name}', which the model {role}",
            f"{suggest(name, spare)}The {kind}s are {listed(map(quoted, present))}. "
            f"Make the names in the table and the model agree.{wide}",
            table.header_place,
        )
    if not any(name in columns for name in wanted.measured) and wanted.measured:
        hints = (suggest(heading, wanted.optional) for heading in spare)
        raise InputError(
            f"none of the columns {listed(map(quoted, present))} is named after a species "
            f"({listed(wanted.optional)})",
            f"{next(filter(None, hints), '')}Say what each column measures, with "
            f"--column NAME={wanted.optional[0]} or an `observe` line.{wide}",
            table.header_place,
        )


def _wide_hint(table: Table, wanted: Wanted, columns: dict[str, int], free: list[int]) -> str:
    """The end of a remedy, if several columns of numbers are spare and none is measured."""
    spare = (table.columns[j] for j in _without(free, columns.values()))
    if len(wanted.observed) > 1 or any(name in columns for name in wanted.measured):
        return ""
    if sum(any(map(is_value, cells)) for cells in spare) < 2:
        return ""
    unnamed = not wanted.observed and len(wanted.optional) > 1
    return f" If each column is an experiment, give --wide{' as well' * unnamed}."


def _mention_units(
    table: Table, columns: dict[str, int], value_column: int | None, notes: Notes
) -> None:
    for name, column in columns.items():
        if column != value_column and label_key(table.header[column]) != label_key(name):
            notes.assumed.append(
                f"column {quoted(table.header[column])} is '{name}', with no change of unit; "
                "an `observe` line can scale it"
            )
