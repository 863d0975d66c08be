"""Mappings of arrays and DataFrames, known by their behaviour so that no library is imported."""

from typing import Any

import numpy as np

from skm_infer.errors import InputError, Source
from skm_infer.formats.tables.cells import Cell, Table, check_size, native_cell, text_cell

_FILE = "<data>"
_REMEDY = "Give a path, a DataFrame, or a mapping from names to arrays of one length."


def read_in_memory(data: Any) -> Table:
    """The table that `data` holds. Its rows count from 1 in place of lines."""
    named = _named_columns(data)
    header = [text_cell(str(name)) for name, _ in named]
    columns = [_cells(name, values, len(named)) for name, values in named]
    lengths = [len(column) for column in columns]
    if len(set(lengths)) > 1:
        sizes = ", ".join(f"'{name}' has {n}" for name, n in zip(header, lengths, strict=True))
        raise InputError(f"the columns differ in length: {sizes}", _REMEDY, Source(_FILE))
    kept = [i for i, row in enumerate(zip(*columns, strict=True)) if any(c != "" for c in row)]
    columns = [[column[i] for i in kept] for column in columns]
    return Table(_FILE, header, columns, [i + 1 for i in kept])


def _named_columns(data: Any) -> list[tuple[Any, Any]]:
    if hasattr(data, "items"):
        return [*_index_columns(getattr(data, "index", None)), *data.items()]
    names = getattr(getattr(data, "dtype", None), "names", None)  # a structured array
    names = names or getattr(data, "column_names", None) or getattr(data, "columns", None)
    if names is None:
        raise InputError(f"the data cannot be a {type(data).__name__}", _REMEDY)
    return [(name, data[name]) for name in names]


def _index_columns(index: Any) -> list[tuple[Any, Any]]:
    """A pandas index, unless it merely numbers the rows."""
    return [
        ("" if name is None else name, index.get_level_values(level))
        for level, name in enumerate(getattr(index, "names", ()))
        if name is not None or index.get_level_values(level).dtype.kind in "fMm"
    ]


def _cells(name: Any, values: Any, width: int) -> list[Cell]:
    if isinstance(values, list | tuple):
        values = np.fromiter(values, object)  # each item keeps its type
    array = np.asanyarray(values)
    if array.ndim != 1:
        raise InputError(f"the column '{name}' is not a flat list", _REMEDY, Source(_FILE))
    check_size(_FILE, len(array), width)
    items = array if array.dtype.kind in "Mm" else array.tolist()
    return [native_cell(_python_value(item)) for item in items]


def _python_value(item: Any) -> Any:
    if isinstance(item, np.datetime64):
        return item.astype("datetime64[us]").item()
    if isinstance(item, np.timedelta64):
        return item.astype("timedelta64[us]").item()
    return item
