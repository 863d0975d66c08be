"""Inputs that only observations use, such as error bars or the numbers tested.

Such an input is needed only beside a value that uses it, and rows of one time may differ in it.
If none do, an empty cell keeps the last value, as it does for any input.
"""

from dataclasses import replace

import numpy as np
import sympy

from skm_infer.errors import InputError, listed
from skm_infer.formats.tables.cells import lines_named, quoted
from skm_infer.formats.tables.reader import Measurements, Series
from skm_infer.network.model import Network, symbol
from skm_infer.network.usage import used_names
from skm_infer.study.inputs import agreed_values, filled_inputs
from skm_infer.study.observables import Observable, observables


def per_value_inputs(network: Network) -> tuple[str, ...]:
    """The inputs that each row of a long table has for itself; none if columns are correlated."""
    is_joint = any(len(observation.columns) > 1 for observation in network.observations)
    return () if is_joint else _measurement_inputs(network)


def inputs_by_row(network: Network, table: Measurements) -> tuple[Network, list[np.ndarray]]:
    """The network with its `row_inputs`, and each experiment's (rows, inputs) without gaps."""
    own = _measurement_inputs(network)
    driving = [k for k, name in enumerate(network.inputs) if name not in own]
    inputs = [np.empty((len(series.times), len(network.inputs))) for series in table.series]
    for series, filled in zip(table.series, inputs, strict=True):
        filled[:, driving] = filled_inputs(table, series, [network.inputs[k] for k in driving])
    for name in own:
        users = [o for o in observables(network) if any(a.has(symbol(name)) for a in o.arguments)]
        is_per_row = all(user.family != "exact" for user in users) and _varies(table, name)
        columns, borrowing = _filled(table, name, [user.column for user in users], is_per_row)
        for user in users:
            _check_scale(table, name, user, columns)
        for filled, column in zip(inputs, columns, strict=True):
            filled[:, network.inputs.index(name)] = column
        if is_per_row:
            network = replace(network, row_inputs=(*network.row_inputs, name))
        if borrowing:
            note = f"the input {quoted(name)} keeps its last value on {lines_named(borrowing)}"
            network = network.noting([f"{note}, where it is empty"])
    return network, inputs


def _measurement_inputs(network: Network) -> tuple[str, ...]:
    """The inputs on which the states do not depend."""
    used = used_names(replace(network, observations=())) if network.inputs else set()
    return tuple(name for name in network.inputs if name not in used)


def _varies(table: Measurements, name: str) -> bool:
    """Whether two rows of one experiment and time hold different values."""
    for series in table.series:
        values = series.values[:, table.names.index(name)]
        _, firsts = np.unique(series.times, return_index=True)
        if np.any(np.fmax.reduceat(values, firsts) > np.fmin.reduceat(values, firsts)):
            return True
    return False


def _filled(
    table: Measurements, name: str, users: list[str], is_per_row: bool
) -> tuple[list[np.ndarray], list[int]]:
    """One input in each experiment, and the lines that need it and take it from another row."""
    position, columns = table.names.index(name), list(map(table.names.index, users))
    given = [series.values[:, position] for series in table.series]
    known = np.concatenate(given)
    spare = np.nanmedian(known) if np.isfinite(known).any() else 1.0  # for rows that need none
    filled, borrowing = [], []
    for series, values in zip(table.series, given, strict=True):
        uses = series.is_present[:, columns]
        held = values if is_per_row else _held(table, series, name)
        for row, k in np.argwhere(uses & np.isnan(held)[:, None]).tolist():
            raise InputError(
                f"the input {quoted(name)} is empty, and the value of {quoted(users[k])} "
                "in this row needs it",
                f"Give it beside every value of {listed(map(quoted, users))}, "
                "or write NA for the value.",
                table.place(series, row, name),
            )
        borrowing += series.lines[uses.any(axis=1) & np.isnan(values), position].tolist()
        held = _carried(_carried(held)[::-1])[::-1]
        filled.append(np.where(np.isnan(held), spare, held))
    return filled, sorted(set(borrowing))


def _check_scale(
    table: Measurements, name: str, user: Observable, values: list[np.ndarray]
) -> None:
    """Refuse an error bar of 0, such as a spreadsheet gives for replicates that happen to agree."""
    spread = user.noise and user.noise.layers[-1].spread
    if spread is None or symbol(name) not in sympy.Mul.make_args(spread):
        return
    for series, own in zip(table.series, values, strict=True):
        is_used = series.is_present[:, table.names.index(user.column)]
        for row in np.flatnonzero(is_used & (own <= 0)).tolist():
            raise InputError(
                f"the noise of {quoted(user.column)} cannot have a scale of {own[row]:g}",
                "Give a positive error bar, or write NA for the value.",
                table.place(series, row, name),
            )


def _held(table: Measurements, series: Series, name: str) -> np.ndarray:
    """The latest value at or before each row's time."""
    remedy = "An input that an exact column uses has one value at a time."
    _, moment = np.unique(series.times, return_inverse=True)
    return _carried(agreed_values(table, series, name, remedy))[moment]


def _carried(values: np.ndarray) -> np.ndarray:
    """With each NaN replaced by the last number before it, if there is one."""
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]
