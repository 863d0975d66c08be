"""Dates in a model. Which day is time 0 is not known until there are data, or a start.

Each date that an expression holds is a fixed parameter. Its name is the date with non-breaking
hyphens, which reading a file makes plain, so no quoted name can be mistaken for it. Until the
calendar is set, the values of parameters that are dates count days from 1970.
"""

import math
import re
from dataclasses import replace
from datetime import datetime, timedelta

import sympy

from skm_infer.dataset import date_after
from skm_infer.errors import InputError
from skm_infer.network.arithmetic import BadExpression, substitute
from skm_infer.network.model import FIRST, Network, Parameter, symbol
from skm_infer.network.usage import expressions, point_at, start_symbols, statements

_EPOCH = datetime(1970, 1, 1)
_HYPHEN = "\N{NON-BREAKING HYPHEN}"
_WRITTEN = re.compile(_HYPHEN.join(["[0-9]{4}", "[0-9]{2}", "[0-9]{2}"]))


def day_number(text: str) -> float:
    """The days from 1970 to a date in ISO 8601, by the clock of its own time zone."""
    return (datetime.fromisoformat(text).replace(tzinfo=None) - _EPOCH) / timedelta(days=1)


def date_text(day: float) -> str:
    """The inverse of `day_number`, to the second."""
    if (text := date_after(_EPOCH.isoformat(), day)) is None:
        raise InputError("a date falls outside the years 1 to 9999", "Check the times, in days.")
    return text


def date_symbol(text: str) -> sympy.Symbol:
    """The symbol of a date written YYYY-MM-DD."""
    try:
        day_number(text)
    except ValueError:
        remedy = "Correct it. For a subtraction, put blanks around the minus signs."
        raise BadExpression(f"there is no date {text}", remedy) from None
    return symbol(text.replace("-", _HYPHEN))


def written_date(name: str) -> str | None:
    """The date, if a parameter of this name only stands for one in an expression."""
    return name.replace(_HYPHEN, "-") if _WRITTEN.fullmatch(name) else None


def with_written_dates(network: Network) -> Network:
    """The network with a parameter for each date in its expressions."""
    uses = [(network.start_source, start_symbols(network))]
    uses += [(s.source, e.free_symbols) for s in statements(network) for e in expressions(s)]
    places = {x.name: at for at, used in reversed(uses) for x in used}
    dates = (
        Parameter(name, day_number(date), is_date=True, source=point_at(places[name], date))
        for name in sorted(places.keys() - {*network.names})
        if (date := written_date(name))
    )
    return replace(network, parameters=(*network.parameters, *dates))


def named_parameters(network: Network) -> list[Parameter]:
    """The parameters that a user knows of: all but the dates in expressions."""
    return [parameter for parameter in network.parameters if not written_date(parameter.name)]


def as_day(expression: sympy.Expr, values: dict[sympy.Symbol, float], dates: set) -> float | None:
    """The day number of an expression that moves day for day with its `dates`; else None."""
    found = []
    for shift in (0, 1):
        known = {x: sympy.Float(value + shift * (x in dates)) for x, value in values.items()}
        if not (value := substitute(expression, known)).is_number:
            return None
        found.append(float(value))
    return found[0] if abs(found[1] - found[0] - 1) < 1e-6 else None


def start_day(network: Network) -> float | None:
    """The day number of the start, if that is a date."""
    if not isinstance(network.start, sympy.Expr):
        return None
    values = {symbol(p.name): p.value for p in network.parameters if p.value is not None}
    dates = {symbol(p.name) for p in network.parameters if p.is_date}
    return as_day(network.inline(network.start), values, dates)


def first_date(network: Network) -> Parameter | None:
    """The earliest of the model's dates, if it has any and no calendar yet."""
    dates = (parameter for parameter in network.parameters if parameter.is_date)
    return min(dates, key=lambda parameter: parameter.value or 0, default=None)


def on_calendar(network: Network, origin: float) -> Network:
    """The network with each date as a time, counted in days from the day number `origin`."""
    parameters = (
        replace(p, value=p.value - origin, is_date=False)
        if p.is_date and p.value is not None
        else p
        for p in network.parameters
    )
    return replace(network, parameters=tuple(parameters))


def start_time(network: Network) -> float:
    """The start when there are no data: at the parameters' values, with the first row at 0."""
    if not isinstance(network.start, sympy.Expr):
        return network.start or 0.0
    known = (p for p in network.parameters if p.value is not None and not math.isnan(p.value))
    values = {symbol(p.name): sympy.Float(p.value) for p in known}
    try:
        start = substitute(network.inline(network.start), {**values, FIRST: sympy.S.Zero})
    except BadExpression as error:
        raise error.at(network.start_source) from None
    for name in sorted(x.name for x in start.free_symbols):
        cause = f"there is no value for '{name}', on which the start depends"
        raise InputError(cause, f"Add --set {name}=VALUE.", network.start_source)
    return float(start)
