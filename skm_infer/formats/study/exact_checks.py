"""Error-free columns that contradict one another, the initial state or a conservation law."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError
from skm_infer.formats.study.inputs import agreed_values
from skm_infer.formats.study.observables import (
    Known,
    Observable,
    certain_initials,
    empty_window,
    first_conditions,
    fixed_values,
    linear_form,
    number,
    observables,
    reduced,
    set_at_start,
    value_of,
)
from skm_infer.formats.tables.reader import Measurements, Series
from skm_infer.network.model import Network, symbol

_TOLERANCE = 1e-8  # relative; it lets through values that were rounded to ten digits
_NEGLIGIBLE = 1e-9  # of a weight or a singular value, beside others of about 1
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
    moves = _moves(network, system.unknowns)
    for series, experiment in zip(table.series, experiments, strict=True):
        remedy = f"An exact column has one value at a time: correct it, or {_ADD_NOISE}."
        values = {o.column: agreed_values(table, series, o.column, remedy) for o in exact}
        inputs = dict(zip(network.inputs, experiment.inputs[0], strict=True))
        conditions = first_conditions(network, experiment.start, inputs)
        initial = {
            state: number(value)
            for state, expression in certain_initials(network).items()
            if (value := value_of(expression, conditions)) is not None
        }
        if series.times[0] == experiment.start:
            moved = set_at_start(network, conditions)
            known = {**conditions, **{x: v for x, v in initial.items() if x not in moved}}
            for observable in exact:
                _check_first(observable, values[observable.column][0], known, table, series)
        if system.columns:
            observed = np.column_stack([values[column] for column in system.columns])
            _check_sums(system, observed, None, {}, table, series)
            _check_sums(system, observed, moves, initial, table, series)


def _check_first(
    observable: Observable, value: float, known: Known, table: Measurements, series: Series
) -> None:
    expected = value_of(observable.centre, known)
    if expected is not None and abs(value - expected) > _TOLERANCE * max(abs(value), abs(expected)):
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
    free |= set(unknowns[len(network.species) :])
    moves = np.zeros((len(unknowns), len(network.reactions) + len(free)))
    for j, reaction in enumerate(network.reactions):
        for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
            for name, coefficient in side:
                moves[position[symbol(name)], j] += sign * coefficient
    moves[
        sorted(map(position.__getitem__, free)), len(network.reactions) + np.arange(len(free))
    ] = 1
    return moves


def _check_sums(
    system: _System,
    observed: np.ndarray,
    moves: np.ndarray | None,
    initial: Known,
    table: Measurements,
    series: Series,
) -> None:
    """Each sum of columns that `moves` leave alone must keep its value. None moves everything.

    `observed` is (distinct times, columns). Rows with other gaps show other sums, so what is
    known of the initial state is carried from one pattern of gaps to the next.
    """
    state = np.array([float(initial.get(x, 0)) for x in system.unknowns])
    unsettled = np.eye(len(state))[:, [x not in initial for x in system.unknowns]]
    patterns, firsts, pattern_of = np.unique(
        ~np.isnan(observed), axis=0, return_index=True, return_inverse=True
    )
    for p in np.argsort(firsts):
        present, moments = patterns[p], np.flatnonzero(pattern_of.ravel() == p)
        sizes = np.abs(system.slopes[present]).max(axis=1, initial=0)
        sizes[sizes == 0] = 1
        slopes = system.slopes[present] / sizes[:, None]
        sums = _left_null_space(slopes if moves is None else slopes @ moves)
        if not len(sums):
            continue
        values = (observed[np.ix_(moments, present)] - system.offsets[present]) / sizes
        revealed = sums @ slopes @ unsettled
        state = state + unsettled @ _least_squares(revealed, sums @ (values[0] - slopes @ state))
        unsettled = unsettled @ _left_null_space(revealed.T).T
        excess = (values - slopes @ state) @ sums.T @ sums
        scale = np.abs(values).max(axis=1) + np.abs(slopes * state).max()
        for i in np.flatnonzero(np.abs(excess).max(axis=1) > _TOLERANCE * scale):
            weights = np.zeros(len(system.columns))
            weights[present] = (
                excess[i] / sizes * (np.abs(excess[i]) > np.abs(excess[i]).max() / 1e6)
            )
            expected = system.slopes @ state + system.offsets
            rows = (weights, observed[moments[i]], expected)
            raise _contradiction(system.columns, *rows, moves is None, table, series, moments[i])


def _left_null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows w with w matrix = 0."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=matrix.shape[0] > matrix.shape[1])
    return left.T[np.count_nonzero(singular > _NEGLIGIBLE) :]


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """NumPy's own has a relative cut-off, and would invert a matrix of rounding errors."""
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > _NEGLIGIBLE
    return right[kept].T @ (left[:, kept].T @ target / singular[kept])


def _contradiction(
    columns: Sequence[str],
    weights: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    by_definition: bool,
    table: Measurements,
    series: Series,
    moment: int,
) -> InputError:
    used = np.flatnonzero(weights)
    names = [columns[k] for k in used]
    weights = np.round(weights[used] / np.abs(weights[used]).min() * np.sign(weights[used[0]]), 6)
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} ' * bool(abs(weight) != 1)}{name}"
        for weight, name in zip(weights, names, strict=True)
    ]
    reason = "the `observe` lines make it" if by_definition else "the reactions conserve it at"
    return InputError(
        f"{' '.join(terms)[2:]} is {weights @ observed[used]:.12g} here, but {reason} "
        f"{round(weights @ expected[used], 7) + 0:.12g}",
        f"Correct the row or the model, or {_ADD_NOISE}.",
        table.place(series, _row_with(table, series, moment, names[0]), *names),
    )


def _row_with(table: Measurements, series: Series, moment: int, column: str) -> int:
    """The first row of a distinct time that has a value in the column."""
    present = ~np.isnan(series.values[:, table.names.index(column)])
    return int(np.argmax(present & (series.times == np.unique(series.times)[moment])))
