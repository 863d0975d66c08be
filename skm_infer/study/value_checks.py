"""Single cells that the model could never have produced."""

from typing import Any

import numpy as np
import sympy

from skm_infer.dataset import RELATIONS
from skm_infer.distributions.families import of_counts
from skm_infer.errors import InputError
from skm_infer.formats.tables.cells import as_text
from skm_infer.formats.tables.reader import Measurements, Series
from skm_infer.network.model import FiringCount, Network, number, symbol
from skm_infer.study.observables import (
    Observable,
    empty_window,
    fixed_values,
    linear_form,
    observables,
    reduced,
    value_of,
)


def check_values(
    network: Network, table: Measurements, starts: list[float], inputs: list[np.ndarray]
) -> list[str]:
    """Refuse a value outside its column's range. Returns warnings about doubtful ones."""
    warnings = []
    joint = {
        c for o in network.observations if o.distribution.family == "mvnormal" for c in o.columns
    }
    for observable in observables(network):
        is_count = _is_exact_count(network, observable)
        counts_firings = not observable.centre.free_symbols.isdisjoint(empty_window(network))
        for series, start, given in zip(table.series, starts, inputs, strict=True):
            column = _Column(table, series, observable.column)
            if is_count:
                remedy = "Correct it, or give the column noise: observe ... ~ normal(..., sd)."
                column.refuse(column.values < 0, "is negative, which a count cannot be", remedy)
                column.refuse_empty_tails(0, np.nan, True, "a count ends", remedy)
            if observable.column in joint:
                _refuse_censored(column)
            if observable.noise is not None:
                _check_support(observable, column, _bounds(network, observable, given))
            if counts_firings:
                warnings += _check_windows(network, observable, column, start)
    return list(dict.fromkeys(warnings))


class _Column:
    """One experiment's values of one column, and by relation the limits of its censored cells."""

    def __init__(self, table: Measurements, series: Series, name: str) -> None:
        self.table, self.series, self.name = table, series, name
        position = table.names.index(name)
        self.values = series.values[:, position]
        self.censored = {r: limits for (k, r), limits in series.censored.items() if k == position}

    def refuse(self, faulty: np.ndarray, fault: str, remedy: str, relation: str = "") -> None:
        """Raise at the first row that is `faulty`, if any is."""
        for row in np.flatnonzero(faulty).tolist():
            cell = relation + as_text(float(self.censored.get(relation, self.values)[row]))
            raise InputError(
                f"{cell} {fault}", remedy, self.table.place(self.series, row, self.name)
            )

    def refuse_empty_tails(
        self, low: Any, high: Any, has_ends: bool, what: str, remedy: str
    ) -> None:
        """Raise at a censored cell that leaves no value between the ends, which may be NaN."""
        for relation, limits in self.censored.items():
            end = np.broadcast_to(high if ">" in relation else low, limits.shape)
            holds = RELATIONS[relation if has_ends else relation[0]](end, limits)
            faulty = ~holds & ~np.isnan(end + limits)
            fault = f"is impossible, as {what} at {end[faulty.argmax()]:.12g}"
            self.refuse(faulty, fault, remedy, relation)


def _is_exact_count(network: Network, observable: Observable) -> bool:
    """Whether the column is, without error, a sum of species or firings."""
    if observable.family != "exact":
        return False
    counts = {*empty_window(network), *(symbol(species.name) for species in network.species)}
    form = linear_form(reduced(observable.centre, fixed_values(network)), counts)
    return form is not None and all(part.is_nonnegative for part in (*form[0].values(), form[1]))


def _check_support(observable: Observable, column: _Column, bounds: np.ndarray) -> None:
    assert observable.noise is not None
    name, values, support = observable.family, column.values, observable.noise.support
    remedy = "Correct it, write NA if it is missing, or observe the column with another family."
    if support.is_whole:
        column.refuse(values < 0, f"is negative, which a {name} count cannot be", remedy)
        column.refuse(values % 1 > 0, f"is not a whole number, as a {name} count must be", remedy)
    if support.low == 0:
        remedy += " For a value too small to measure, write the detection limit, as in <20."
    faulty = ~np.isnan(values) & ~support.holds(values)
    column.refuse(faulty, f"is not {support.words}, as a {name} value must be", remedy)

    remedy = "Correct it, or the arguments on its `observe` line."
    low, high = bounds
    for faulty, side, end in ((values < low, "below", low), (values > high, "above", high)):
        fault = f"is {side} {end[faulty.argmax()]:.12g}, where its {name} distribution ends"
        column.refuse(faulty, fault, remedy)
    column.refuse_empty_tails(low, high, support.is_whole, f"its {name} distribution ends", remedy)


def _refuse_censored(column: _Column) -> None:
    remedy = "Give the column an `observe` line of its own, or write NA."
    for relation, limits in column.censored.items():
        column.refuse(
            ~np.isnan(limits), "is censored, which mvnormal cannot take", remedy, relation
        )


def _bounds(network: Network, observable: Observable, inputs: np.ndarray) -> np.ndarray:
    """(2, rows) the ends of the support, NaN where they depend on more than the inputs."""
    unknown = of_counts(observable.family, [np.nan] * len(observable.arguments))
    if not np.isnan(unknown.bounds).any():
        return np.repeat(np.c_[list(unknown.bounds)], len(inputs), axis=1)
    arguments = [_by_row(network, argument, inputs) for argument in observable.arguments]
    bounds = of_counts(observable.family, arguments).bounds
    return np.array([np.broadcast_to(end, len(inputs)) for end in bounds])


def _by_row(network: Network, expression: sympy.Expr, inputs: np.ndarray) -> np.ndarray:
    expression = reduced(expression, fixed_values(network))
    used = [k for k, name in enumerate(network.inputs) if symbol(name) in expression.free_symbols]
    if len(used) < len(expression.free_symbols):
        return np.full(len(inputs), np.nan)
    symbols = [symbol(network.inputs[k]) for k in used]
    settings = [tuple(row) for row in inputs[:, used].tolist()]
    by_setting = {
        setting: value_of(expression, dict(zip(symbols, map(number, setting), strict=True)))
        for setting in set(settings)
    }
    return np.array([by_setting[setting] for setting in settings], float)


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
        if centre == sympy.S.Zero and observable.is_strict:
            fault = "is counted at the start, when nothing has yet had time to happen"
            column.refuse(early, fault, remedy)
        warnings.append(
            f"'{column.name}' is positive at the start, where count() is 0, so the value is "
            f"not put down to any firing. {remedy}"
        )
    by_row = any(x.span is None for x in observable.centre.atoms(FiringCount))
    if by_row and column.table.is_long and np.isnan(column.values[times > start]).any():
        warnings.append(
            f"the count() in '{column.name}' starts afresh at every time in the table, "
            "including those at which only other variables were measured"
        )
    return warnings
