"""Error-free columns that contradict one another, the initial state or a conservation law."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError
from skm_infer.formats.tables.reader import Measurements, Series
from skm_infer.network.model import Network, number, symbol
from skm_infer.study.constant_sums import TOLERANCE, find_breach
from skm_infer.study.inputs import agreed_values
from skm_infer.study.observables import (
    Known,
    Observable,
    certain_initials,
    empty_window,
    first_conditions,
    fixed_values,
    linear_form,
    observables,
    reduced,
    set_at_start,
    value_of,
)

_ADD_NOISE = "give the columns noise, as in `observe X ~ normal(X, sd)`"


@dataclass(frozen=True, eq=False)
class _System:
    """The exact columns that are linear: y = slopes x + offsets, x being states and firings."""

    columns: list[str]
    unknowns: list[sympy.Symbol]
    slopes: np.ndarray  # (columns, unknowns)
    offsets: np.ndarray  # (columns,)


def check_exact(network: Network, table: Measurements, experiments: Sequence[Experiment]) -> None:
    """Refuse contradictions. Redundant columns that agree are left for the filters."""
    exact = [observable for observable in observables(network) if observable.family == "exact"]
    if not exact:
        return
    system = _linear_system(network, exact)
    any_move, moves = np.eye(len(system.unknowns)), _moves(network, system.unknowns)
    remedy = f"An exact column has one value at a time: correct it, or {_ADD_NOISE}."
    for series, experiment in zip(table.series, experiments, strict=True):
        values = {o.column: agreed_values(table, series, o.column, remedy) for o in exact}
        inputs = dict(zip(network.inputs, experiment.inputs[0], strict=True))
        conditions = first_conditions(network, experiment.start, inputs)
        initial = _constant_initials(network, conditions)

        _check_sums(system, values, any_move, {}, "the `observe` lines make it", table, series)
        if series.times[0] == experiment.start and not network.is_steady:
            moved = set_at_start(network, conditions)
            known = {**conditions, **{x: v for x, v in initial.items() if x not in moved}}
            for observable in exact:
                _check_first(observable, values[observable.column][0], known, table, series)
        _check_sums(system, values, moves, initial, "the reactions conserve it at", table, series)


def _constant_initials(network: Network, conditions: Known) -> Known:
    values = {x: value_of(initial, conditions) for x, initial in certain_initials(network).items()}
    return {x: number(value) for x, value in values.items() if value is not None}


def _check_first(
    observable: Observable, value: float, known: Known, table: Measurements, series: Series
) -> None:
    expected = value_of(observable.centre, known)
    if expected is not None and abs(value - expected) > TOLERANCE * max(abs(value), abs(expected)):
        raise InputError(
            f"'{observable.column}' is exactly {value:.12g} at the start, but the initial state "
            f"makes it {expected:.12g}",
            "Correct the `species` line or leave it out, or give an earlier `start` if the "
            "initial state held before this row.",
            table.place(series, _row_with(table, series, 0, observable.column), observable.column),
        )


def _linear_system(network: Network, exact: Sequence[Observable]) -> _System:
    unknowns = [*(symbol(state.name) for state in network.states), *empty_window(network)]
    columns, rows = [], []
    for observable in exact:
        form = linear_form(reduced(observable.centre, fixed_values(network)), set(unknowns))
        if form and all(part.is_number and part.is_real for part in (*form[0].values(), form[1])):
            columns.append(observable.column)
            rows.append([*(form[0].get(x, 0) for x in unknowns), form[1]])
    matrix = np.array(rows, float).reshape(len(rows), len(unknowns) + 1)
    return _System(columns, unknowns, matrix[:, :-1], matrix[:, -1])


def _moves(network: Network, unknowns: Sequence[sympy.Symbol]) -> np.ndarray:
    """(unknowns, directions): every way in which reactions, events and noise change them."""
    position = {x: i for i, x in enumerate(unknowns)}
    free = {symbol(name) for event in network.events for name, _ in event.assignments}
    free |= {symbol(name) for reaction in network.reactions for name, _ in reaction.bursts}
    free |= set(unknowns[len(network.species) :])
    changes = np.zeros((len(unknowns), len(network.reactions)))
    for j, reaction in enumerate(network.reactions):
        for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
            for name, coefficient in side:
                changes[position[symbol(name)], j] += sign * coefficient
    return np.hstack([changes, np.eye(len(unknowns))[:, [x in free for x in unknowns]]])


def _check_sums(
    system: _System,
    values: Mapping[str, np.ndarray],
    moves: np.ndarray,
    initial: Known,
    reason: str,
    table: Measurements,
    series: Series,
) -> None:
    """Each sum of columns that `moves` leave alone must keep its value."""
    if not system.columns:
        return
    observed = np.column_stack([values[column] for column in system.columns])
    state = np.array([float(initial.get(x, np.nan)) for x in system.unknowns])
    breach = find_breach(system.slopes, observed - system.offsets, moves, state)
    if breach is None:
        return
    used = np.flatnonzero(breach.weights)
    names, weights = [system.columns[k] for k in used], breach.weights[used]
    expected = round(weights @ (breach.expected + system.offsets)[used], 7) + 0  # never -0
    raise InputError(
        f"{_sum_text(weights, names)} is {weights @ observed[breach.row, used]:.12g} here, "
        f"but {reason} {expected:.12g}",
        f"Correct the row or the model, or {_ADD_NOISE}.",
        table.place(series, _row_with(table, series, breach.row, names[0]), *names),
    )


def _sum_text(weights: np.ndarray, names: Sequence[str]) -> str:
    terms = [
        ("- " if weight < 0 else "+ ") + (name if abs(weight) == 1 else f"{abs(weight):g} {name}")
        for weight, name in zip(weights, names, strict=True)
    ]
    return " ".join(terms).removeprefix("+ ")


def _row_with(table: Measurements, series: Series, moment: int, column: str) -> int:
    """The first row of a distinct time that has a value in the column."""
    present = ~np.isnan(series.values[:, table.names.index(column)])
    return int(np.argmax(present & (series.times == np.unique(series.times)[moment])))
