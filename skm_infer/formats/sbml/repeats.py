"""Repeating events, which SBML writes with a variable that holds the next time."""

from dataclasses import replace

import sympy

from skm_infer.formats.sbml.arithmetic import same
from skm_infer.network.model import TIME, Event, Network, Variable, symbol
from skm_infer.network.usage import used_names

_NEVER = sympy.Float(1e99)  # not every tool takes infinity
_ROUNDING = 1e-9  # of a period


def next_times(network: Network) -> dict[str, Event]:
    """The repeating events, by a new name for the next time of each."""
    stem = "next_time"
    while any(name.startswith(stem) for name in network.names):
        stem += "_"
    numbered = enumerate(network.events, 1)
    return {f"{stem}_{k}": event for k, event in numbered if event.every is not None}


def without_repeats(network: Network, repeats: dict[str, Event]) -> Network:
    """The same model, for a tool that starts at time 0."""
    written = {id(event): _written_out(name, event) for name, event in repeats.items()}
    return replace(
        network,
        variables=(*network.variables, *(variable for variable, _ in written.values())),
        events=tuple(written[id(e)][1] if id(e) in written else e for e in network.events),
    )


def with_repeat(network: Network, name: str, timing: list[sympy.Expr]) -> Network | None:
    """The inverse for one event, given its first time, period and any end. None after an edit."""
    variable = next((v for v in network.variables if v.name == name), None)
    found = next((e for e in network.events if name in dict(e.assignments)), None)
    if variable is None or found is None or found.condition != sympy.Ge(TIME, symbol(name)):
        return None
    event = replace(
        found,
        assignments=tuple(pair for pair in found.assignments if pair[0] != name),
        condition=None,
        fires_at_start=False,
        time=timing[0],
        every=timing[1],
        until=timing[2] if timing[2:] else None,
    )
    clock, written = _written_out(name, event)
    steps = (dict(each.assignments)[name] for each in (found, written))
    pairs = (clock.initial, variable.initial), steps
    is_unedited = all(same(*map(network.inline, pair)) for pair in pairs)
    if not is_unedited or not found.fires_at_start or variable.drift != 0:
        return None
    restored = replace(
        network,
        variables=tuple(v for v in network.variables if v is not variable),
        events=tuple(event if e is found else e for e in network.events),
    )
    is_set_elsewhere = any(name in dict(e.assignments) for e in restored.events)
    return None if is_set_elsewhere or name in used_names(restored) else restored


def _written_out(name: str, event: Event) -> tuple[Variable, Event]:
    first, every, clock = sympy.S(event.time), sympy.S(event.every), symbol(name)

    def unless_ended(time: sympy.Expr) -> sympy.Expr:
        if event.until is None:
            return time
        return sympy.Piecewise((time, time <= event.until + _ROUNDING * every), (_NEVER, True))

    skipped = sympy.Max(sympy.ceiling(-first / every), 0)
    return Variable(name, unless_ended(first + skipped * every)), replace(
        event,
        assignments=(*event.assignments, (name, unless_ended(clock + every))),
        condition=sympy.Ge(TIME, clock),
        fires_at_start=True,
        time=None,
        every=None,
        until=None,
    )
