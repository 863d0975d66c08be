"""Which expressions a network holds, and where a name stands in them."""

import re
from collections.abc import Iterator
from dataclasses import replace

import sympy

from skm_infer.errors import Source
from skm_infer.network.model import (
    Definition,
    Event,
    Law,
    Network,
    Observation,
    Parameter,
    Reaction,
    Species,
    Statement,
    Variable,
    symbol,
)


def statements(network: Network) -> tuple[Statement, ...]:
    """Everything in the network that may hold an expression."""
    return (
        *network.parameters,
        *network.definitions,
        *network.states,
        *network.reactions,
        *network.events,
        *network.observations,
    )


def expressions(statement: Statement) -> Iterator[sympy.Basic]:
    """The expressions of one statement, as written."""
    match statement:
        case Species():
            yield from parts(statement.initial)
        case Variable():
            yield from (*parts(statement.initial), statement.drift, statement.noise)
        case Parameter():
            yield from parts(statement.prior)
        case Definition():
            yield statement.expression
        case Reaction():
            yield from (statement.rate, statement.noise)
            yield from (mean for _, mean in statement.bursts)
        case Event():
            for part in (statement.time, statement.every, statement.until, statement.condition):
                yield from parts(part)
            yield from (value for _, value in statement.assignments)
            yield from (part for _, law in statement.draws for part in law.arguments)
        case Observation():
            yield from parts(statement.distribution)


def parts(value: sympy.Basic | Law | None) -> tuple[sympy.Basic, ...]:
    """A distribution's arguments, an expression alone, or nothing."""
    if isinstance(value, Law):
        return value.arguments
    return () if value is None else (value,)


def start_symbols(network: Network) -> set[sympy.Symbol]:
    """The symbols in the start time, as it is written."""
    return network.start.free_symbols if isinstance(network.start, sympy.Expr) else set()


def used_names(network: Network) -> set[str]:
    """The names that reactions, states, events, priors, observations and the start depend on.

    A definition passes on its names only if it is itself used or reported.
    """
    used = {symbol(d.name) for d in network.definitions if d.reported} | start_symbols(network)
    for statement in statements(network):
        if not isinstance(statement, Definition):
            used.update(*(expression.free_symbols for expression in expressions(statement)))
    for definition in reversed(network.definitions):
        if symbol(definition.name) in used:
            used.update(definition.expression.free_symbols)
    return {used_symbol.name for used_symbol in used}


def point_at(source: Source | None, word: str, last: bool = False) -> Source | None:
    """The source, moved on to the first or last place in its line where `word` stands, if any."""
    if source is None or source.text is None:
        return source
    pattern = re.compile(rf"(?<![^\W\d]){re.escape(word)}(?!\w)")
    code = source.text.partition("#")[0]
    found = [match.start() + 1 for match in pattern.finditer(code, (source.column or 1) - 1)]
    return replace(source, column=found[-1 if last else 0]) if found else source
