"""What one experiment's first row says about the species that have no initial count."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError, Source
from skm_infer.network.model import TIME, Law, Network, symbol
from skm_infer.study.observables import (
    Known,
    Observable,
    certain_initials,
    empty_window,
    first_conditions,
    linear_form,
    number,
    observables,
    reduced,
    set_at_start,
)

FIRST = sympy.Symbol("first()", real=True)  # stands for a reading's value


@dataclass(frozen=True)
class Reading:
    """An initial count in terms of `FIRST`, so that experiments can share its form."""

    initial: sympy.Expr | Law
    value: float
    cell: tuple[int, int] | None = None  # the row and column of a noisy value that it uses up


def read_first_row(network: Network, experiment: Experiment, file: str) -> dict[str, Reading]:
    """A reading for each species without an initial count that the row determines."""
    if experiment.times[0] > experiment.start:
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
            readings[x.name] = Reading(FIRST + rest, float(constant))
            known[x] = number(float(constant)) + rest
    for observable, cell in seen.items():
        value = float(experiment.values[cell])
        if observable.family != "exact" and (found := _invert(observable, known, states)):
            x, initial = found
            usable = _has_spread(initial, {**conditions, FIRST: number(value)})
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
    """The one state that a noisy column is linear in, and where a value of `FIRST` puts it."""
    arguments = tuple(reduced(argument, known) for argument in observable.arguments)
    observable = Observable(observable.column, observable.family, arguments)
    form = linear_form(observable.centre, states)
    if form is None or len(form[0]) != 1:
        return None
    ((x, slope),), offset = form[0].items(), form[1]
    centre = (FIRST - offset) / slope
    if observable.family == "lognormal" and offset == 0:
        initial = Law("lognormal", (sympy.log(centre), arguments[1]))
    elif observable.family == "student_t" and not (arguments[0] - 2).is_positive:
        # It may have no sd, so the count takes the noise's own shape.
        initial = Law("student_t", (arguments[0], centre, arguments[2] / abs(slope)))
    elif (sd := _sd(observable, x)) is not None:
        initial = Law("normal", (centre, sd / abs(slope)))
    else:
        return None
    arguments = tuple(reduced(argument, {x: centre}) for argument in initial.arguments)
    if any(argument.free_symbols.intersection(states) for argument in arguments):
        return None
    return x, Law(initial.family, arguments)


def _sd(observable: Observable, state: sympy.Symbol) -> sympy.Expr | None:
    """The noise's sd about `FIRST`. Counts get one added, so that a 0 leaves room for doubt."""
    count = FIRST + 1
    match observable.family, observable.arguments:
        case "normal", (_, sd):
            return sd
        case "student_t", (df, _, scale):
            return scale * sympy.sqrt(df / (df - 2))
        case "lognormal", (_, log_sd):
            return FIRST * log_sd
        case "poisson", _:
            return sympy.sqrt(count)
        case "negbinomial", (_, size):
            return sympy.sqrt(count + count**2 / size)
        case "binomial", (trials, chance) if trials.has(state):
            return sympy.sqrt(count * (1 - chance))
        case "binomial", (trials, _):
            return sympy.sqrt(trials * count * (trials + 2 - count)) / (trials + 2)
    return None


def _has_spread(initial: Law, known: Known) -> bool:
    """Whether the arguments have values, and the last, which is the scale, can be positive."""
    if any(reduced(argument, known).has(sympy.nan) for argument in initial.arguments):
        return False
    factor, _ = reduced(initial.arguments[-1], known).as_coeff_Mul()
    return bool(factor > 0)
