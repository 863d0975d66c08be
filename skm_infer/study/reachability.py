"""Data that need a reaction which can never fire, as cases do when nobody is infected.

Every state with a known initial count is first supposed to keep it. A reaction whose hazard is
not then 0 frees the states that it changes, as does an event that may fire, and so on until
nothing more is freed. What remains cannot change on any path, whatever the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError, listed
from skm_infer.formats.reactions.syntax import spell
from skm_infer.formats.tables.cells import as_text, quoted
from skm_infer.formats.tables.reader import Measurements
from skm_infer.network import algebra
from skm_infer.network.laws import draw_variance, symbolic
from skm_infer.network.model import Event, Network, Reaction, number, symbol
from skm_infer.study.constant_sums import TOLERANCE
from skm_infer.study.inputs import shown_time
from skm_infer.study.observables import (
    Known,
    Observable,
    certain_initials,
    empty_window,
    fixed_values,
    observables,
    reduced,
    value_of,
)


@dataclass(frozen=True)
class _Conditions:
    """What is known of an experiment up to some time. Many experiments share them."""

    zero_at_start: frozenset[str]  # inputs
    zero_throughout: frozenset[str]
    events: tuple[int, ...]  # those that may have fired by then


def check_reachable(
    network: Network, table: Measurements, experiments: Sequence[Experiment]
) -> None:
    """Refuse a value that has probability 0 because what it measures can never change."""
    strict = {k: each for k, each in enumerate(observables(network)) if each.is_strict}
    if not strict:
        return
    network, fixed = algebra.with_burst_flows(network), fixed_values(network)
    event_times = [
        None if event.time is None else value_of(network.inline(event.time), fixed)
        for event in network.events
    ]

    @cache
    def frozen(conditions: _Conditions) -> Known:
        return _frozen(network, conditions)

    @cache
    def expected(k: int, conditions: _Conditions) -> float | None:
        return value_of(strict[k].centre, frozen(conditions))

    for series, experiment in zip(table.series, experiments, strict=True):
        for k, observable in strict.items():
            values = experiment.values[:, k]
            # Less can have happened by the first positive value than by the last row.
            for last in {int(np.argmax(values > 0)), len(values) - 1}:
                conditions = _conditions(network, experiment, experiment.times[last], event_times)
                centre = expected(k, conditions)
                if centre is None or (centre != 0 and observable.family != "exact"):
                    continue
                differs = abs(values[: last + 1] - centre) > TOLERANCE * max(abs(centre), 1)
                for row in np.flatnonzero(differs):
                    reason, remedy = _explain(network, observable, frozen(conditions))
                    raise InputError(
                        f"{as_text(float(values[row]))} is impossible: {reason}"
                        f"{quoted(observable.column)} can only be {centre:.12g} at time "
                        f"{shown_time(table, experiment.times[row])}",
                        remedy,
                        table.place(series, int(row), observable.column),
                    )


def _conditions(
    network: Network, experiment: Experiment, until: float, event_times: Sequence[float | None]
) -> _Conditions:
    is_zero = experiment.inputs[experiment.times <= until] == 0
    names = np.array(network.inputs, object)
    latest = until + TOLERANCE * abs(until)  # rounding may set an event just after its row
    events = tuple(i for i, time in enumerate(event_times) if time is None or time <= latest)
    return _Conditions(frozenset(names[is_zero[0]]), frozenset(names[is_zero.all(axis=0)]), events)


def _frozen(network: Network, conditions: _Conditions) -> Known:
    """The value of each parameter, input, state and count() that is known and cannot change."""
    fixed = fixed_values(network)
    at_start = fixed | dict.fromkeys(map(symbol, conditions.zero_at_start), sympy.S.Zero)
    known = fixed | dict.fromkeys(map(symbol, conditions.zero_throughout), sympy.S.Zero)
    known |= empty_window(network)
    for x, initial in certain_initials(network).items():
        count = value_of(initial, at_start)
        if count is not None and count >= 0 and count.is_integer():  # others may be rounded
            known[x] = number(count)

    # Each rule frees some symbols unless its expression vanishes.
    rules = [
        (rate, _counters(network, reaction) | _changed(reaction))
        for reaction, rate in zip(network.reactions, algebra.rates(network), strict=True)
    ]
    for variable in network.variables:
        rules += [
            (network.inline(e), {symbol(variable.name)}) for e in (variable.drift, variable.noise)
        ]
    for i in conditions.events:
        rules += _event_rules(network, network.events[i])
    positive = _positive_parameters(network)  # so that I^alpha vanishes with I
    rules = [(expression.xreplace(positive), changed) for expression, changed in rules]
    readers: dict[sympy.Symbol, list] = {}
    for rule in rules:
        for x in rule[0].free_symbols:
            readers.setdefault(x, []).append(rule)
    while rules:
        expression, changed = rules.pop()
        if (freed := changed & known.keys()) and not _vanishes(expression, known):
            for x in freed:
                del known[x]
                rules += readers.get(x, [])
    return known


def _positive_parameters(network: Network) -> Known:
    priors = {p.name: symbolic(p.prior) for p in network.parameters if p.prior is not None}
    names = (name for name, prior in priors.items() if prior and prior.support.low >= 0)
    return {symbol(name): sympy.Dummy(positive=True) for name in names}


def _event_rules(network: Network, event: Event) -> list[tuple[sympy.Basic, set[sympy.Symbol]]]:
    """An assignment changes nothing if its condition is false or its value is the old one."""
    rules = []
    for name, value in event.assignments:
        x = symbol(name)
        change = network.inline(value) - x
        if law := dict(event.draws).get(name):
            change = change**2 + network.inline(draw_variance(law))
        if event.condition is not None:
            change = sympy.Tuple(change, network.inline(event.condition))
        rules.append((change, {x}))
    return rules


def _vanishes(expression: sympy.Basic, known: Known) -> bool:
    if isinstance(expression, sympy.Tuple):
        return any(_vanishes(part, known) for part in expression)
    value = reduced(expression, known)
    return value is sympy.false or bool(value.is_Number and value.is_zero)


def _counters(network: Network, reaction: Reaction) -> set[sympy.Symbol]:
    return {x for x in network.counters if x.reaction == reaction.name}


def _changed(reaction: Reaction) -> set[sympy.Symbol]:
    return set(map(symbol, reaction.changed))


def _explain(network: Network, observable: Observable, known: Known) -> tuple[str, str]:
    """The idle reactions that a column depends on and what keeps them idle, and the remedy."""
    rates = dict(zip(network.reactions, algebra.rates(network), strict=True))
    needed, idle = observable.centre.free_symbols & known.keys(), []

    def is_needed(reaction: Reaction) -> bool:
        made = {symbol(name) for name, _ in reaction.products}
        helps = any(x in made or known[x] != 0 for x in _changed(reaction) & needed)
        return helps or bool(_counters(network, reaction) & needed)

    while more := [r for r in network.reactions if r not in idle and is_needed(r)]:
        idle += more
        for reaction in more:
            causes = rates[reaction].free_symbols & known.keys()
            needed |= {x for x in causes if known[x] == 0} or causes
    causes = [name for name in network.names if symbol(name) in needed]
    causes = [name for name in causes if known[symbol(name)] == 0] or causes
    values = listed((f"{spell(name)} = {float(known[symbol(name)]):.12g}" for name in causes), 4)
    reason = f"with {values}, " if causes else ""
    if idle:
        names = listed((quoted(reaction.name) for reaction in idle), 4)
        reason += f"the reaction{'s' * (len(idle) > 1)} {names} can never fire, so "
    settable = [name for name in causes if name not in network.inputs]
    example = f", as with --set {settable[0]}=VALUE" if settable else ""
    remedy = f"Change what the model starts from{example}, or add what sets it off."
    return reason, remedy
