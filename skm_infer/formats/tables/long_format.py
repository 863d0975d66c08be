"""Tables with a row per measurement: a time, the name of a variable and its value."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence

from skm_infer.errors import InputError, listed
from skm_infer.formats.tables.cells import Table, as_text, is_value, quoted
from skm_infer.formats.tables.names import folded, label_key, match_names, without_unit
from skm_infer.network.indices import split_member

_VARIABLE_HEADINGS = ("variable", "species", "name", "observable", "compartment", "var", "key")
_VALUE_HEADINGS = ("value", "values", "measurement", "count", "amount", "y")


def find_variable_column(table: Table, free: Sequence[int], names: Collection[str]) -> int | None:
    """The column whose cells hold the model's names, if the headings do not."""
    wanted = set(map(folded, names))
    members = {label_key(name) for name in names if split_member(name)[1]}
    if any(table.header[j] in names for j in free):
        return None
    in_header = len(wanted.intersection(without_unit(table.header[j]) for j in free))
    in_header += len(members.intersection(label_key(table.header[j]) for j in free))
    scores = {}
    for j in free:
        words = {cell for cell in set(table.columns[j]) if isinstance(cell, str)}
        found = len(wanted.intersection(without_unit(w) for w in words if not is_value(w)))
        found += len(members.intersection(map(label_key, words))) if members else 0
        usual = folded(table.header[j]) in _VARIABLE_HEADINGS
        if found and (in_header == 0 or (usual and found >= in_header)):
            scores[j] = (usual, found)
    return max(scores, key=scores.__getitem__, default=None)


def find_value_column(table: Table, free: Sequence[int]) -> int:
    """The column with a usual heading for values, or else the only one with numbers."""
    for heading in _VALUE_HEADINGS:
        usual = [j for j in free if without_unit(table.header[j]) == heading]
        if len(usual) == 1:
            return usual[0]
    numeric = [j for j in free if table.header[j] and any(map(is_value, table.columns[j]))]
    if len(numeric) != 1:
        names = listed(quoted(table.header[j]) for j in numeric)
        raise InputError(
            "the table has a row per measurement, and "
            + (f"the values could be in any of {names}" if numeric else "no column of values"),
            "Name the column with --value-column NAME.",
            table.header_place,
        )
    return numeric[0]


def variable_of_rows(
    table: Table, column: int, names: Sequence[str], moments: Sequence[Hashable]
) -> list[str | None]:
    """The model's name for each row's variable, or None where the model has no use for it.

    `moments` are the rows' experiments and times. Labels that differ in case are one variable,
    typed in two ways, unless they meet at a moment.
    """
    labels = [as_text(cell) for cell in table.columns[column]]
    if "" in labels:
        place = table.place(labels.index(""), column)
        raise InputError("this row names no variable", "Fill it in, in every row.", place)
    seen_at: dict[str, set[Hashable]] = {}
    for label, moment in zip(labels, moments, strict=True):
        seen_at.setdefault(label, set()).add(moment)
    matched = match_names(names, {label: label for label in seen_at}, table.header_place)
    meaning = {label: name for name, label in matched.items()}
    spellings = Counter(map(folded, names))
    usual = {
        folded(label): label for label, name in meaning.items() if spellings[folded(name)] == 1
    }
    for label in seen_at.keys() - meaning.keys():
        twin = usual.get(folded(label))
        if twin is not None and seen_at[label].isdisjoint(seen_at[twin]):
            meaning[label] = meaning[twin]
    return [meaning.get(label) for label in labels]
