"""Which rows belong to which experiment."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from skm_infer.errors import InputError, listed
from skm_infer.formats.tables.cells import Notes, Table, as_text, is_missing, quoted
from skm_infer.formats.tables.names import folded

_MOST_SEPARATING_COLUMNS = 6


@dataclass(frozen=True, eq=False)
class Groups:
    """The experiments' names, and each row's position among them."""

    names: list[str]
    of_row: np.ndarray


def read_groups(table: Table, columns: Sequence[int], notes: Notes) -> Groups:
    """A group for each combination of labels, sorted so that the rows' order has no effect."""
    if not columns:
        return Groups([""], np.zeros(len(table.lines), int))
    for column in columns:
        _check_labels(table, column, notes)
    keys = labels(table, columns)
    position = {key: i for i, key in enumerate(sorted(set(keys), key=natural_order))}
    return Groups([", ".join(key) for key in position], np.array([position[key] for key in keys]))


def experiment_labels(table: Table, column: int, groups: Groups, notes: Notes) -> list[str]:
    """Each experiment's one label in a column. Some of its rows may leave that empty."""
    name, first = table.name(column), dict[int, int]()
    texts = [as_text(cell) for cell in table.columns[column]]
    for row, group in enumerate(groups.of_row.tolist()):
        if texts[row] and texts[other := first.setdefault(group, row)] != texts[row]:
            within = (
                f"experiment {quoted(groups.names[group])}" if groups.names[group] else "a series"
            )
            raise InputError(
                f"{quoted(name)} changes within {within}, from {quoted(texts[other])} on line "
                f"{table.lines[other]} to {quoted(texts[row])}",
                f"A parameter has one value in an experiment. If each {name} is a separate "
                f"series, include {name} in --group-by.",
                table.place(row, column),
            )
    for group in (group for group in range(len(groups.names)) if group not in first):
        raise InputError(
            f"this experiment has no {quoted(name)} in any row",
            "Fill it in, or delete the experiment.",
            table.place(int(np.argmax(groups.of_row == group)), column),
        )
    _doubt_labels({*texts} - {""}, name, "group", notes)
    return [texts[first[group]] for group in range(len(groups.names))]


def labels(table: Table, columns: Sequence[int]) -> list[tuple[str, ...]]:
    """Each row's cells in some columns, as text."""
    rows = range(len(table.lines))
    return [tuple(as_text(table.columns[j][row]) for j in columns) for row in rows]


def natural_order(key: Sequence[str]) -> tuple:
    """A sort key under which plot2 comes before plot10."""
    padded = [re.sub("[0-9]+", lambda digits: digits[0].zfill(20), label) for label in key]
    return padded, key


def separating_columns(table: Table, unused: Sequence[int], slots: Sequence[Hashable]) -> list[int]:
    """Unused columns that tell apart the rows that share a slot, as the labels of series would.

    A label recurs from time to time, where a measurement or a row number does not.
    """
    chosen: list[int] = []
    candidates = [j for j in unused if 2 * len(set(table.columns[j])) <= len(slots)]
    keys = list(slots)
    while candidates and len(set(keys)) < len(keys) and len(chosen) < _MOST_SEPARATING_COLUMNS:
        refined = {j: list(zip(keys, table.columns[j], strict=True)) for j in candidates}
        counts = {j: len(set(refined[j])) for j in candidates}
        # The fewest labels first, so that a plot's number is preferred to a coarse measurement.
        useful = [j for j in candidates if counts[j] > len(set(keys))]
        if not useful:
            break
        best = min(useful, key=lambda j: (len(set(table.columns[j])), -counts[j]))
        chosen.append(best)
        keys, candidates = list(refined[best]), [j for j in useful if j != best]
    return sorted(chosen)


def mention_replicates(
    table: Table,
    slots: Sequence[Hashable],
    grouping: Sequence[int],
    separating: Sequence[int],
    notes: Notes,
) -> None:
    """Say what becomes of rows that share a slot: an experiment, a time and perhaps a variable."""
    if max(Counter(slots).values()) == 1:
        return
    if separating:
        flag = ",".join(table.name(j) for j in sorted([*grouping, *separating]))
        flag = flag if re.fullmatch(r"[\w,.]+", flag) else f'"{flag}"'
        notes.warnings.append(
            "rows with the same time are taken as repeated measurements of one series, but "
            f"{listed(quoted(table.name(j)) for j in separating)} may separate independent "
            f"series; if so, give --group-by {flag}"
        )
        return
    _refuse_stacked_tables(table, slots)
    change = (
        "a further column in --group-by"
        if grouping
        else "a column called experiment, or --group-by,"
    )
    notes.assumed.append(
        "rows with the same time are repeated measurements of one series; "
        f"{change} separates independent series"
    )


def _refuse_stacked_tables(table: Table, slots: Sequence[Hashable]) -> None:
    blocks = np.searchsorted(table.repeated_headers, table.lines)
    first_block: dict[Hashable, int] = {}
    for row, (slot, block) in enumerate(zip(slots, blocks, strict=True)):
        if first_block.setdefault(slot, block) != block:
            raise InputError(
                f"a second table begins on line {table.repeated_headers[block - 1]} and repeats "
                "the times of the first",
                "Keep one header, and add a column called experiment if the series are separate.",
                table.place(row, 0),
            )


def _check_labels(table: Table, column: int, notes: Notes) -> None:
    cells = table.columns[column]
    if "" in cells:
        raise InputError(
            "this row does not say which experiment it belongs to",
            "Fill in the label in every row; merged cells hold it only in their first.",
            table.place(cells.index(""), column),
        )
    _doubt_labels(set(map(as_text, cells)), table.name(column), "experiment", notes)


def _doubt_labels(texts: set[str], column: str, kind: str, notes: Notes) -> None:
    spellings, article = dict[str, str](), "an" if kind[0] == "e" else "a"
    for label in sorted(texts):
        if is_missing(label):
            notes.warnings.append(
                f"{quoted(label)} in column {quoted(column)} counts as {article} "
                f"{kind}'s name; delete those rows if their {kind} is not known"
            )
        if (other := spellings.setdefault(folded(label), label)) != label:
            notes.warnings.append(
                f"{quoted(other)} and {quoted(label)} in column {quoted(column)} "
                f"count as different {kind}s; spell them alike if they are one"
            )
