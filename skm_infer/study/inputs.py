"""Input columns, which hold their value until it next changes."""

from collections.abc import Sequence

import numpy as np

from skm_infer.dataset import date_after
from skm_infer.errors import InputError
from skm_infer.formats.tables.cells import as_text
from skm_infer.formats.tables.reader import Measurements, Series


def filled_inputs(table: Measurements, series: Series, names: Sequence[str]) -> np.ndarray:
    """(rows, inputs), without gaps."""
    _, moment = np.unique(series.times, return_inverse=True)
    inputs = np.empty((len(series.times), len(names)))
    for k, name in enumerate(names):
        values = agreed_values(table, series, name, "An input has one value at a time.")
        given = ~np.isnan(values)
        if not given[0]:
            raise InputError(
                f"the input '{name}' has no value in the first row{of_experiment(series)}",
                "Give it one there. Later rows may leave it empty until it changes.",
                table.place(series, 0, name),
            )
        inputs[:, k] = values[given][np.cumsum(given) - 1][moment]
    return inputs


def agreed_values(table: Measurements, series: Series, name: str, remedy: str) -> np.ndarray:
    """A column's value at each distinct time, or NaN. Replicates that differ are refused."""
    position = table.names.index(name)
    values = series.values[:, position]
    _, firsts, moment = np.unique(series.times, return_index=True, return_inverse=True)
    least = np.fmin.reduceat(values, firsts)
    for row in np.flatnonzero(values > least[moment]).tolist():
        other = np.flatnonzero((moment == moment[row]) & (values == least[moment[row]]))[0]
        raise InputError(
            f"'{name}' is {as_text(float(values[row]))} here and {as_text(float(values[other]))} "
            f"on line {series.lines[other, position]}, at the same time",
            f"{remedy} If the rows belong to separate series, name the column that tells them "
            "apart with --group-by.",
            table.place(series, row, name),
        )
    return least


def of_experiment(series: Series) -> str:
    """ " of experiment 'a'" where there are several, for a message."""
    return f" of experiment '{series.name}'" if series.name else ""


def shown_time(table: Measurements, time: float) -> str:
    """A time as the table gives it, a number or a date, for a message."""
    if table.first_date is None:
        return f"{time:.12g}"
    return date_after(table.first_date, time) or f"day {time:.12g}"
