"""What each column says about the state, in the forms that the defaults and the checks need."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sympy

from skm_infer.distributions.base import Distribution
from skm_infer.network.arithmetic import BadExpression, substitute
from skm_infer.network.laws import symbolic, typical_value
from skm_infer.network.model import TIME, Event, Law, Network, number, symbol

Known = Mapping[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True)
class Observable:
    """One column's own distribution, with definitions written out and no "mvnormal"."""

    column: str
    family: str
    arguments: tuple[sympy.Expr, ...]

    @property
    def centre(self) -> sympy.Expr:
        """The mean, or the median where tails are long."""
        return typical_value(Law(self.family, self.arguments))

    @property
    def noise(self) -> Distribution | None:
        """The symbolic distribution; None if the column is exact."""
        return symbolic(Law(self.family, self.arguments))

    @property
    def is_strict(self) -> bool:
        """Whether a centre of 0 leaves no other value possible."""
        return self.noise is None or self.noise.support.low >= 0


def observables(network: Network) -> list[Observable]:
    """An observable for each of `network.columns`."""
    found = []
    for observation in network.observations:
        family, size = observation.distribution.family, len(observation.columns)
        arguments = tuple(map(network.inline, observation.distribution.arguments))
        if family != "mvnormal":
            found.append(Observable(observation.columns[0], family, arguments))
            continue
        for i, column in enumerate(observation.columns):
            sd = sympy.sqrt(arguments[size + i * size + i])
            found.append(Observable(column, "normal", (arguments[i], sd)))
    return found


def fixed_values(network: Network) -> dict[sympy.Symbol, sympy.Expr]:
    """The parameters that are not estimated."""
    fixed = (p for p in network.parameters if p.prior is None and p.value is not None)
    return {symbol(parameter.name): number(parameter.value or 0) for parameter in fixed}


def empty_window(network: Network) -> dict[sympy.Symbol, sympy.Expr]:
    """Every count() and total() at 0, as it is at the start."""
    return dict.fromkeys(network.counters, sympy.S.Zero)


def certain_initials(network: Network) -> dict[sympy.Symbol, sympy.Expr]:
    """The initial values that are given, and not by a distribution."""
    return {
        symbol(state.name): network.inline(state.initial)
        for state in network.states
        if state.initial is not None and not isinstance(state.initial, Law)
    }


def first_conditions(
    network: Network, start: float, inputs: Mapping[str, float]
) -> dict[sympy.Symbol, sympy.Expr]:
    """All that is known at an experiment's start, the state apart."""
    given = {symbol(name): number(value) for name, value in inputs.items()}
    return {**fixed_values(network), **empty_window(network), **given, TIME: number(start)}


def set_at_start(network: Network, conditions: Known) -> set[sympy.Symbol]:
    """The states that an event may change at the start, before the first observation."""
    start = float(conditions[TIME])

    def may_fire(event: Event) -> bool:
        first = None if event.time is None else value_of(network.inline(event.time), conditions)
        return first is not None and (first == start if event.every is None else first <= start)

    timed = list(filter(may_fire, network.events))
    triggered = [event for event in network.events if event.condition is not None]
    if not timed and not any(event.fires_at_start for event in triggered):
        return set()
    # One event can turn another's condition true.
    return {symbol(name) for event in timed + triggered for name, _ in event.assignments}


def reduced(expression: sympy.Expr, known: Known) -> sympy.Expr:
    """The expression with what is known put in, or nan if it then has no value."""
    try:
        return substitute(expression, known)
    except BadExpression:
        return sympy.nan


def value_of(expression: sympy.Expr, known: Known) -> float | None:
    """The expression's value, if what is known settles it."""
    value = reduced(expression, known)
    return float(value) if value.is_number and value.is_real else None


def linear_form(
    expression: sympy.Expr, unknowns: Collection[sympy.Symbol]
) -> tuple[dict[sympy.Symbol, sympy.Expr], sympy.Expr] | None:
    """The slope in each unknown that appears and the offset, or None if it is not linear."""
    if expression.free_symbols.isdisjoint(unknowns):
        return {}, expression
    if expression.is_Symbol:
        return {expression: sympy.S.One}, sympy.S.Zero
    forms = [form for part in expression.args if (form := linear_form(part, unknowns))]
    if len(forms) < len(expression.args):
        return None
    varying = [form for form in forms if form[0]]
    if expression.is_Add:
        names = {x: None for slopes, _ in varying for x in slopes}
        totals = {x: sympy.Add(*(slopes.get(x, 0) for slopes, _ in varying)) for x in names}
        return totals, sympy.Add(*(offset for _, offset in forms))
    if expression.is_Mul and len(varying) == 1:
        factor = sympy.Mul(*(offset for slopes, offset in forms if not slopes))
        slopes, offset = varying[0]
        return {x: factor * slope for x, slope in slopes.items()}, factor * offset
    return None
