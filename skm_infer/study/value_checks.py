"""Single cells that the model could never have produced."""

import numpy as np
import sympy

from skm_infer.distributions.families import FAMILIES
from skm_infer.errors import InputError
from skm_infer.formats.tables.cells import as_text
from skm_infer.formats.tables.reader import Measurements, Series
from skm_infer.network.model import Network, symbol
from skm_infer.study.inputs import of_experiment
from skm_infer.study.observables import (
    Observable,
    empty_window,
    fixed_values,
    linear_form,
    number,
    observables,
    reduced,
    value_of,
)


def check_start(table: Measurements, series: Series, start: float) -> None:
    """Refuse rows from before the initial state holds."""
    if series.times[0] < start:
        first = as_text(float(series.times[0]))
        origin = f" Dates count in days from {table.first_date}." if table.first_date else ""
        raise InputError(
            f"the first time{of_experiment(series)}, {first}, is before the model's start, "
            f"{as_text(float(start))}",
            f"Write `start {first}` in the model, or delete the earlier rows.{origin}",
            table.place(series, 0),
        )


def check_values(
    network: Network, table: Measurements, starts: list[float], inputs: list[np.ndarray]
) -> list[str]:
    """Refuse a value outside its column's range. Returns warnings about doubtful ones."""
    warnings = []
    for observable in observables(network):
        position = table.names.index(observable.column)
        is_count = _is_exact_count(network, observable)
        counts_firings = not observable.centre.free_symbols.isdisjoint(empty_window(network))
        for series, start, given in zip(table.series, starts, inputs, strict=True):
            column = _Column(table, series, observable.column, series.values[:, position])
            if is_count:
                remedy = "Correct it, or give the column noise: observe ... ~ normal(..., sd)."
                column.refuse(column.values < 0, "is negative, which a count cannot be", remedy)
            _check_support(observable, column)
            if observable.family == "binomial":
                _check_trials(network, observable, column, given)
            if counts_firings:
                warnings += _check_windows(network, observable, column, start)
    return list(dict.fromkeys(warnings))


class _Column:
    """One experiment's values of one column."""

    def __init__(self, table: Measurements, series: Series, name: str, values: np.ndarray) -> None:
        self.table, self.series, self.name, self.values = table, series, name, values

    def refuse(self, faulty: np.ndarray, fault: str, remedy: str) -> None:
        """Raise at the first row that is `faulty`, if any is."""
        for row in np.flatnonzero(faulty).tolist():
            cause = f"{as_text(float(self.values[row]))} {fault}"
            raise InputError(cause, remedy, self.table.place(self.series, row, self.name))


def _is_exact_count(network: Network, observable: Observable) -> bool:
    """Whether the column is, without error, a sum of species or firings."""
    if observable.family != "exact":
        return False
    counts = {*empty_window(network), *(symbol(species.name) for species in network.species)}
    form = linear_form(reduced(observable.centre, fixed_values(network)), counts)
    return form is not None and all(part.is_nonnegative for part in (*form[0].values(), form[1]))


def _check_support(observable: Observable, column: _Column) -> None:
    name, values = observable.family, column.values
    support = FAMILIES[name].support if name in FAMILIES else "real"
    remedy = "Correct it, write NA if it is missing, or observe the column with another family."
    if support == "count":
        column.refuse(values < 0, f"is negative, which a {name} count cannot be", remedy)
        column.refuse(values % 1 > 0, f"is not a whole number, as a {name} count must be", remedy)
    elif support in ("positive", "unit"):
        faulty = values <= 0 if name == "lognormal" else values < 0
        column.refuse(faulty, f"is not positive, as a {name} value must be", remedy)
    if support == "unit":
        column.refuse(values > 1, f"is above 1, which a {name} value cannot be", remedy)


def _check_trials(
    network: Network, observable: Observable, column: _Column, inputs: np.ndarray
) -> None:
    trials = reduced(observable.arguments[0], fixed_values(network))
    used = [k for k, name in enumerate(network.inputs) if symbol(name) in trials.free_symbols]
    if len(used) < len(trials.free_symbols):
        return
    symbols = [symbol(network.inputs[k]) for k in used]
    settings = [tuple(row) for row in inputs[:, used].tolist()]
    by_setting = {
        setting: value_of(trials, dict(zip(symbols, map(number, setting), strict=True)))
        for setting in set(settings)
    }
    most = np.rint(np.array([by_setting[setting] for setting in settings], float)).clip(0)
    above = column.values > most
    fault = f"is more than the binomial's n, {most[above.argmax()]:.0f}"
    column.refuse(above, fault, "Correct the count, or the n of its `observe` line.")


def _check_windows(
    network: Network, observable: Observable, column: _Column, start: float
) -> list[str]:
    """A count() covers the time since the previous row, and at the start there is none."""
    times, warnings = column.series.times, []
    early = (times == start) & (column.values > 0)
    if early.any():
        later = times[times > start]
        earlier = start - (later[0] - start if len(later) else 1)
        remedy = f"Say when the first period began, as in `start {earlier:.12g}`, or write NA here."
        centre = reduced(observable.centre, {**fixed_values(network), **empty_window(network)})
        if centre == sympy.S.Zero and observable.family not in ("normal", "student_t"):
            fault = "is counted at the start, when nothing has yet had time to happen"
            column.refuse(early, fault, remedy)
        warnings.append(
            f"'{column.name}' is positive at the start, where count() is 0, so the value is "
            f"not put down to any firing. {remedy}"
        )
    if column.table.is_long and np.isnan(column.values[times > start]).any():
        warnings.append(
            f"the count() in '{column.name}' starts afresh at every time in the table, "
            "including those at which only other variables were measured"
        )
    return warnings
