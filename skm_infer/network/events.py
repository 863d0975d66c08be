"""What a network's events mean. The simulators and the filters all take it from here.

An event whose time is a fixed number is *timed*: it cuts the run into spans, as a data row does.
Every other event has a *condition*, and fires when that turns true. An estimated time T, or one
that an input gives, becomes the condition t >= T.

No condition may turn true unseen, so each is tested wherever one of its switches jumps:

- A switch on time, clocks and whatever only events change is *foreseen*. A step that holds it is
  split there, so that the event fires on time.
- Any other is *watched*. After a step, conditions are tested at those that lie on the straight
  line from the old state to the new, and an event that is found fires at the step's end.

An integrator that follows the state continuously locates both kinds, and stops there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import sympy

from skm_infer.network.algebra import floor_species
from skm_infer.network.model import TIME, Event, Law, Network, symbol
from skm_infer.network.switches import Slopes, clocks, switches, widen_equalities

_EARLY = 1e-12  # of a period: a repeat that rounding puts just after a row still belongs to it


@dataclass(frozen=True, eq=False)
class SettledEvents:
    """A network's events in the order written, each with a fixed `time` or else a `condition`."""

    events: tuple[Event, ...]
    held: tuple[sympy.Basic, ...]  # by event: whether its condition held just before the start
    foreseen: list[sympy.Basic]
    watched: list[sympy.Basic]
    clocks: Slopes  # the states that foreseen switches may take to move at a steady rate

    @property
    def conditions(self) -> list[sympy.Basic]:
        """By event; false for a timed one."""
        return [sympy.false if e.condition is None else e.condition for e in self.events]


def settle_events(
    network: Network,
    slopes: Slopes | None = None,
    close: Callable[[sympy.Basic], sympy.Basic] | None = None,
) -> SettledEvents:
    """The events under a stochastic dynamics, or under the ODE that has these `slopes`.

    `close` rewrites each expression, and by default writes the definitions out.
    """
    close = close or network.inline
    slopes, noises = _motion(network, close) if slopes is None else (slopes, {})
    moving = {**slopes, **noises}
    scales = {x: TIME * slope for x, slope in slopes.items()} | noises
    steady = {x: slopes[x] for x in slopes if x in clocks(moving) - noises.keys()}
    unsteady = moving.keys() - steady.keys()
    varying = {symbol(p.name) for p in network.parameters if p.prior is not None}
    varying |= set(map(symbol, network.inputs))

    events, held, foreseen, watched = [], [], [], []
    for event in (_closed(event, close) for event in network.events):
        before = sympy.false if event.fires_at_start else sympy.true
        if any(part.free_symbols & varying for part in timing(event)):
            condition, before = reached(event), _reached(event, sympy.Gt, -_EARLY)
            event = replace(
                event, time=None, every=None, until=None, condition=condition, persistent=True
            )
        if event.condition is not None:
            event = replace(event, condition=widen_equalities(event.condition, scales))
            own = switches([event.condition], moving.keys(), steady.keys())
            unforeseen = [switch for switch in own if switch.free_symbols & unsteady]
            foreseen += [switch for switch in own if switch not in unforeseen]
            # With one alone, the step's end shows whether the condition has turned true.
            watched += unforeseen if len(unforeseen) > 1 else []
        events.append(event)
        held.append(before)
    del steady[TIME]
    return SettledEvents(
        tuple(events), tuple(held), [*dict.fromkeys(foreseen)], [*dict.fromkeys(watched)], steady
    )


def timing(event: Event) -> tuple[sympy.Expr, ...]:
    """An `at` event's first time, period and last possible time. Empty for a `when` event."""
    if event.time is None:
        return ()
    if event.every is None:
        return event.time, sympy.S.One, event.time
    return event.time, event.every, sympy.oo if event.until is None else event.until


def reached(event: Event) -> sympy.Basic:
    """A condition that turns true at each time of an `at` event, and at no other."""
    return _reached(event, sympy.Ge, _EARLY)


def _reached(event: Event, compare: type[sympy.Rel], early: float) -> sympy.Basic:
    """A repeating event's condition holds through the first half of each period."""
    if event.every is None:
        return compare(TIME, event.time)
    periods = sympy.Add((TIME - event.time) / event.every, early)
    whole = sympy.floor(periods, evaluate=False)
    tests = [sympy.Ge(whole, 0, evaluate=False), sympy.Lt(periods, whole + 0.5, evaluate=False)]
    if event.until is not None:
        last = (event.until - event.time) / event.every + _EARLY
        tests.append(sympy.Le(whole, last, evaluate=False))
    return sympy.And(*tests)


def _closed(event: Event, close: Callable[[sympy.Basic], sympy.Basic]) -> Event:
    parts = {name: getattr(event, name) for name in ("time", "every", "until", "condition")}
    return replace(
        event,
        assignments=tuple((name, close(value)) for name, value in event.assignments),
        draws=tuple(
            (name, Law(law.family, tuple(map(close, law.arguments)))) for name, law in event.draws
        ),
        **{name: close(part) for name, part in parts.items() if part is not None},
    )


def _motion(
    network: Network, close: Callable[[sympy.Basic], sympy.Basic]
) -> tuple[Slopes, dict[sympy.Symbol, sympy.Expr]]:
    """The slopes of what moves without noise, and the scale of each other state that moves."""
    slopes = {TIME: sympy.S.One}
    noises: dict[sympy.Symbol, sympy.Expr] = {}
    for reaction in network.reactions:
        noises |= dict.fromkeys(map(symbol, reaction.changed), sympy.S.One)
    for variable in network.variables:
        drift, noise = (floor_species(network, close(x)) for x in (variable.drift, variable.noise))
        if not (noise.is_Number and noise.is_zero):
            noises[symbol(variable.name)] = noise
        elif not (drift.is_Number and drift.is_zero):
            slopes[symbol(variable.name)] = drift
    return slopes, noises
