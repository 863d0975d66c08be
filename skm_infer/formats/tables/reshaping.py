"""Tables with a column for each experiment or each date, turned into a row for each value."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise

from skm_infer.errors import InputError, listed
from skm_infer.formats.tables.cells import (
    Cell,
    Notes,
    Table,
    check_size,
    heading_date,
    is_missing,
    is_value,
    quoted,
)
from skm_infer.formats.tables.date_spellings import parse_date
from skm_infer.formats.tables.dates import ORDER_NAMES, read_dates
from skm_infer.formats.tables.groups import labels, read_groups
from skm_infer.formats.tables.long_format import find_variable_column
from skm_infer.formats.tables.names import GROUP_NAME, folded, match_names, without_unit
from skm_infer.formats.tables.numbers import split_relation
from skm_infer.formats.tables.options import TableOptions
from skm_infer.formats.tables.roles import Wanted, grouping_columns, times_of
from skm_infer.formats.tables.strata import by_member
from skm_infer.formats.tables.times import named_for_time

_SUMMARY = re.compile("mean|average|avg|median|total|sum|sd|std|stdev|sem|se")
_FEWEST_DAYS = 4  # that run on, before they settle whether the day or the month comes first


def reshaped(
    table: Table, wanted: Wanted, options: TableOptions, notes: Notes
) -> tuple[Table, TableOptions]:
    """The table with its times down one column, and the options that read it."""
    if options.wide:
        return _from_wide(table, wanted, options, notes)
    is_across = bool(_dated_columns(table, wanted, options))
    table, options = by_member(table, wanted, options, notes, is_across)
    if dated := _dated_columns(table, wanted, options):
        return _from_across(table, dated, wanted, options, notes)
    return table, options


def _dated_columns(table: Table, wanted: Wanted, options: TableOptions) -> list[int]:
    """The columns headed by dates, unless the model names them or a column holds the times."""
    everything, names = range(len(table.header)), set(wanted.names)
    dated = [
        j for j in everything if table.header[j] not in names and heading_date(table.header[j])
    ]
    has_times = any(_has_values(table, j) for j in named_for_time(table, everything))
    return [] if len(dated) < 2 or has_times or options.time_column is not None else dated


def _has_values(table: Table, column: int) -> bool:
    return any(is_value(split_relation(cell)[1]) for cell in table.columns[column])


def _from_wide(
    table: Table, wanted: Wanted, options: TableOptions, notes: Notes
) -> tuple[Table, TableOptions]:
    if _dated_columns(table, wanted, options):
        remedy = "Leave the flag out, or name the column of times with --time-column NAME."
        raise InputError(
            "--wide does not suit dates across the columns", remedy, table.header_place
        )
    name = _only_name(table, wanted, "--wide reads each column as an experiment")
    everything = range(len(table.header))
    grouping = grouping_columns(table, options.group_by)
    groups = read_groups(table, grouping, Notes())
    times = times_of(table, Wanted(inputs=wanted.inputs), grouping, groups, options)
    inputs = match_names(wanted.inputs, dict(enumerate(table.header)), table.header_place)
    others = {*grouping, *times.columns, *inputs.values(), *named_for_time(table, everything)}
    others |= {0} if not table.header[0] else set()  # the rows' names
    stacked = [j for j in everything if j not in others and _has_values(table, j)]
    if not stacked:
        cause = "--wide reads the columns beside the time, and none of them holds numbers"
        raise InputError(cause, "Give each experiment a column.", table.header_place)
    uses = Counter(table.name(j) for j in stacked)
    names = [table.name(j) + f" (column {j + 1})" * (uses[table.name(j)] > 1) for j in stacked]
    notes.assumed.append(f"each of {listed(map(quoted, names), 6)} is an experiment of '{name}'")
    if summaries := [each for each in names if _SUMMARY.fullmatch(without_unit(each))]:
        notes.warnings.append(
            f"--wide reads {listed(map(quoted, summaries))} as measurements too; delete any "
            "column that only summarises the others"
        )
    result = _stacked(table, stacked, ("series", names), name)
    group_by = [*(table.header[j] for j in grouping), "series"]
    return result, replace(options, group_by=group_by)


def _from_across(
    table: Table, dated: list[int], wanted: Wanted, options: TableOptions, notes: Notes
) -> tuple[Table, TableOptions]:
    dates = [date.isoformat(" ") for date in _read_headings(table, dated, options, notes)]
    others = [j for j in range(len(table.header)) if j not in dated]
    variable = find_variable_column(table, others, wanted.measured)
    if variable is None:
        _refuse_other_variables(table, others, wanted)
        name = _only_name(table, wanted, "the headings are dates, so each row is an experiment")
        notes.assumed.append(f"the headings are dates, and each row is a series of '{name}'")
    else:
        name, options = "value", replace(options, value_column="value")
        notes.assumed.append("the headings are dates, and each row is the variable that it names")
        others.remove(variable)
        table = _with_headings(table, {variable: "variable"})
    if not grouping_columns(table, options.group_by):
        table = _with_experiments(table, others, variable, wanted, notes)
        dated = [j for j, heading in enumerate(table.header) if heading_date(heading)]
    return _stacked(table, dated, ("date", dates), name), replace(options, time_column="date")


def _refuse_other_variables(table: Table, columns: Sequence[int], wanted: Wanted) -> None:
    """Refuse a column headed `variable` that holds none of the model's names."""
    for j in (j for j in columns if folded(table.header[j]) == "variable"):
        raise InputError(
            f"there is no variable {listed(map(quoted, wanted.measured))}",
            f"The variables are {listed(map(quoted, dict.fromkeys(table.columns[j])))}. "
            "Make the names in the table and the model agree.",
            table.header_place,
        )


def _only_name(table: Table, wanted: Wanted, reason: str) -> str:
    names = wanted.observed or wanted.optional
    if len(names) == 1:
        return names[0]
    raise InputError(
        f"{reason} of one observed quantity, but the model "
        f"{'observes' if wanted.observed else 'could observe'} {listed(names) or 'none'}",
        "Give the table a row for each measurement, with columns such as experiment, time, "
        "variable and value."
        if wanted.observed
        else "Say what is measured, with --column y=EXPRESSION.",
        table.header_place,
    )


def _read_headings(
    table: Table, dated: Sequence[int], options: TableOptions, notes: Notes
) -> list[datetime]:
    texts = [heading_date(table.header[j]) for j in dated]
    order = options.date_order or _daily_order(texts, notes)
    lines = [table.header_line or 1] * len(texts)
    return read_dates(
        Table(table.file, [""], [[*texts]], lines, headings=texts), 0, texts, order, notes
    )


def _daily_order(texts: Sequence[str], notes: Notes) -> str | None:
    """The order that makes successive days of 3/1/20, 3/2/20 and so on, if there is one.

    It is not taken if the other order gives the first days of successive months.
    """
    readings = {order: [parse_date(text, order) for text in texts] for order in ("dmy", "mdy")}
    whole = {order: sorted(date for date in dates if date) for order, dates in readings.items()}
    if any(len(dates) < max(len(texts), _FEWEST_DAYS) for dates in whole.values()):
        return None
    for order, other in (("dmy", "mdy"), ("mdy", "dmy")):
        is_daily = all(b - a == timedelta(1) for a, b in pairwise(whole[order]))
        if is_daily and whole[order] != whole[other] and whole[other][0].day > 1:
            notes.assumed.append(
                f"dates are written {ORDER_NAMES[order]}, which makes them successive days; "
                "--date-order names another order"
            )
            return order
    return None


def _with_experiments(
    table: Table, candidates: Sequence[int], variable: int | None, wanted: Wanted, notes: Notes
) -> Table:
    """The table with the labels that tell its rows apart joined into a column of experiments."""
    chosen: list[int] = []
    given = [] if variable is None else [variable]

    def distinct(columns: Sequence[int]) -> int:
        return len(set(labels(table, [*given, *columns])))

    for j in sorted(candidates, key=lambda j: _has_values(table, j)):  # names before numbers
        if distinct([*chosen, j]) > distinct(chosen):
            chosen.append(j)
    keys: Sequence[Hashable] = labels(table, chosen)
    names = [", ".join(x for x in key if not is_missing(x)) for key in labels(table, chosen)]
    if variable is None:
        keys = table.lines
    if len(set(keys)) == 1:
        return table
    first_line = dict(zip(keys[::-1], table.lines[::-1], strict=True))
    uses = Counter(name for name, _ in set(zip(names, keys, strict=True)))
    experiments: list[Cell] = [
        name if name and uses[name] == 1 else f"{name} (line {first_line[key]})".strip()
        for name, key in zip(names, keys, strict=True)
    ]
    if chosen:
        notes.assumed.append(
            f"the experiments are named by {listed(quoted(table.name(j)) for j in chosen)}; "
            "--group-by chooses other columns"
        )
    used = [j for j in chosen if table.header[j] not in wanted.labels and not _has_values(table, j)]
    kept = [j for j in range(len(table.header)) if j not in used]
    header, columns = [table.header[j] for j in kept], [table.columns[j] for j in kept]
    return replace(table, header=[GROUP_NAME, *header], columns=[experiments, *columns])


def _with_headings(table: Table, new: Mapping[int, str]) -> Table:
    """The table with new headings. Other columns that had them are renamed."""
    taken = set(map(folded, new.values()))
    header = [f"{old} column" if folded(old) in taken else old for old in table.header]
    return replace(table, header=[new.get(j, old) for j, old in enumerate(header)])


def _stacked(
    table: Table, stacked: Sequence[int], key: tuple[str, Sequence[str]], name: str
) -> Table:
    """Some columns end to end, as the last one, `name`. `key` is a heading and a label for each."""
    kept = sorted(set(range(len(table.header))).difference(stacked))
    rows, copies = range(len(table.lines)), len(stacked)
    check_size(table.file, len(rows) * copies, len(kept) + 2)
    result = replace(
        table,
        header=[*(table.header[j] for j in kept), "", ""],
        columns=[
            *(table.columns[j] * copies for j in kept),
            [label for label in key[1] for _ in rows],
            [cell for j in stacked for cell in table.columns[j]],
        ],
        lines=table.lines * copies,
        headings=[table.name(j) for j in stacked for _ in rows],
    )
    return _with_headings(result, {len(kept): key[0], len(kept) + 1: name})
