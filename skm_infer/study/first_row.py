"""What one experiment's first row says about the species that have no initial count."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.distributions.base import Distribution
from skm_infer.distributions.ranges import SCALE
from skm_infer.errors import InputError, Source
from skm_infer.network.model import TIME, Law, Network, number, symbol
from skm_infer.study.observables import (
    Known,
    Observable,
    certain_initials,
    empty_window,
    first_conditions,
    linear_form,
    observables,
    reduced,
    set_at_start,
)

VALUE = sympy.Dummy("value", real=True)  # stands for the value in the first row


@dataclass(frozen=True)
class Reading:
    """An initial count in terms of `VALUE`, so that experiments can share its form."""

    initial: sympy.Expr | Law
    value: float
    cell: tuple[int, int] | None = None  # the row and column of a noisy value that it uses up


def read_first_row(network: Network, experiment: Experiment, file: str) -> dict[str, Reading]:
    """A reading for each species without an initial count that the row determines."""
    if experiment.times[0] > experiment.start or network.is_steady:
        return {}
    inputs = dict(zip(network.inputs, experiment.inputs[0], strict=True))
    conditions = first_conditions(network, experiment.start, inputs)
    moved = set_at_start(network, conditions)
    seen = {
        observable: cell
        for column, observable in enumerate(observables(network))
        if (cell := _first_cell(experiment, column))
        and all(argument.free_symbols.isdisjoint(moved) for argument in observable.arguments)
    }
    known = {**certain_initials(network), **empty_window(network), TIME: conditions[TIME]}
    states = {symbol(state.name) for state in network.states}
    lacking = {symbol(species.name) for species in network.species if species.initial is None}

    exact = {o: experiment.values[cell] for o, cell in seen.items() if o.family == "exact"}
    readings = {}
    for x, solution in _solve(exact, known, conditions, states).items():
        if x in lacking:
            constant, rest = solution.as_coeff_Add()
            _refuse_negative(x, solution, Source(file, int(experiment.lines[0])))
            readings[x.name] = Reading(VALUE + rest, float(constant))
            known[x] = number(float(constant)) + rest
    for observable, cell in seen.items():
        value = float(experiment.values[cell])
        if observable.noise is None or (value == 0 and observable.noise.has_extra_zeros):
            continue
        if found := _invert(observable, known, states):
            x, initial = found
            own = {
                symbol(network.inputs[k]): number(experiment.inputs[cell[0], k])
                for k in experiment.row_inputs
            }
            usable = _has_spread(initial, {**conditions, **own, VALUE: number(value)})
            if usable and x in lacking and x.name not in readings:
                readings[x.name] = Reading(initial, value, cell)
    return readings


def _first_cell(experiment: Experiment, column: int) -> tuple[int, int] | None:
    """The column's value at the first time: of replicates, the middle one."""
    values = experiment.values[experiment.times == experiment.times[0], column]
    present = np.count_nonzero(~np.isnan(values))
    return (int(np.argsort(values, kind="stable")[present // 2]), column) if present else None


def _solve(
    exact: dict[Observable, float], known: Known, conditions: Known, states: Collection
) -> dict[sympy.Symbol, sympy.Expr]:
    """The states that linear combinations determine, by elimination in exact fractions.

    A column that adds nothing new is passed over here, and checked against the result later.
    """
    solved: dict[sympy.Symbol, sympy.Expr] = {}
    for observable, value in exact.items():
        equation = reduced(reduced(observable.centre, known), conditions) - number(value)
        fractions = {f: sympy.Rational(repr(float(f))) for f in equation.atoms(sympy.Float)}
        form = linear_form(equation.xreplace(fractions).xreplace(solved), states)
        slopes = {x: slope for x, slope in form[0].items() if slope != 0} if form else {}
        if not form or not slopes or not all(slope.is_number for slope in slopes.values()):
            continue
        x = min(slopes, key=str)
        pivot = slopes.pop(x)
        solution = sympy.Add(-form[1] / pivot, *(-s / pivot * y for y, s in slopes.items()))
        solved = {y: earlier.xreplace({x: solution}) for y, earlier in solved.items()}
        solved[x] = solution
    return {x: value for x, value in solved.items() if value.free_symbols.isdisjoint(states)}


def _refuse_negative(species: sympy.Symbol, count: sympy.Expr, source: Source) -> None:
    if count.is_negative:
        raise InputError(
            f"this row makes the initial count of '{species.name}' negative: {float(count):g}",
            "Correct the row, or the other species' initial counts.",
            source,
        )


def _invert(
    observable: Observable, known: Known, states: Collection
) -> tuple[sympy.Symbol, Law] | None:
    """The one state that a noisy column is linear in, and where a value of `VALUE` puts it."""
    arguments = tuple(reduced(argument, known) for argument in observable.arguments)
    observable = Observable(observable.column, observable.family, arguments)
    form = linear_form(observable.centre, states)
    if form is None or len(form[0]) != 1 or observable.noise is None:
        return None
    ((x, slope),), offset = form[0].items(), form[1]
    noise, centre = observable.noise.layers[-1], (VALUE - offset) / slope
    if noise.centre_is_log and offset == 0:
        initial = Law(noise.name, (sympy.log(centre), noise.spread))
    elif noise.spread is not None and not _has_variance(noise):
        initial = Law(noise.name, (*noise.arguments[:-2], centre, noise.spread / abs(slope)))
    else:
        sd = _sd(noise) * (VALUE if noise.centre_is_log else 1)
        sd = reduced(sd, {x: (_likely_centre(noise, x) - offset) / slope})
        initial = Law("normal", (centre, sd / abs(slope)))
    arguments = tuple(reduced(argument, {x: centre}) for argument in initial.arguments)
    if any(argument.free_symbols.intersection(states) for argument in arguments):
        return None
    return x, Law(initial.family, arguments)


def _has_variance(noise: Distribution) -> bool:
    """Whether a family with a scale surely has one, whatever that scale is."""
    standard = noise.changed(lambda allowed, value: sympy.S.One if allowed is SCALE else value)
    return bool(sympy.S(standard.variance).is_positive)


def _sd(noise: Distribution) -> sympy.Expr:
    """Its scale is known to be positive, so the root of a square needs no absolute value."""
    scale = sympy.Dummy(positive=True)
    variance = noise.changed(lambda allowed, value: scale if allowed is SCALE else value).variance
    return sympy.sqrt(variance).xreplace({scale: noise.arguments[-1]})


def _likely_centre(noise: Distribution, state: sympy.Symbol) -> sympy.Expr:
    """Given the value `VALUE`. Counts get Laplace's rule, so that a 0 leaves room for doubt."""
    if not noise.is_discrete:
        return VALUE
    most = sympy.S(noise.bounds[1])
    return VALUE + 1 if most.has(state, sympy.oo) else most * (VALUE + 1) / (most + 2)


def _has_spread(initial: Law, known: Known) -> bool:
    """Whether the arguments have values, and the last, which is the scale, can be positive."""
    if any(reduced(argument, known).has(sympy.nan) for argument in initial.arguments):
        return False
    factor, _ = reduced(initial.arguments[-1], known).as_coeff_Mul()
    return bool(factor > 0)
