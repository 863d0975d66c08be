"""A network as a dynamical system: everything that the kernels evaluate, with its slopes.

Definitions are written out and fixed parameters are numbers. The states are the network's and a
counter for each observed count of firings. They are ordered so that the first `rank`
rows of the diffusion matrix are independent, and conservation laws fix the others' noise.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from skm_infer.codegen.compiled import independent_rows
from skm_infer.distributions.base import Distribution
from skm_infer.network import algebra, laws
from skm_infer.network.events import settle_events, timing
from skm_infer.network.model import TIME, Event, Law, Network, symbol
from skm_infer.timetable import Timing

Slopes = list[dict[int, sympy.Expr]]  # for each expression, its derivatives that are not zero


@dataclass(frozen=True)
class Measurement:
    """One observation statement. `means` has an entry for each of its columns."""

    columns: range
    family: str
    arguments: tuple[sympy.Expr, ...]  # as the density sees them
    means: tuple[sympy.Expr, ...]  # without floors; each is a `Distribution.centre`
    relation: str = "="  # or such as "<", for the column of limits of some censored cells

    @property
    def noise(self) -> Distribution | None:
        """The symbolic distribution, unless the family is "exact" or "mvnormal"."""
        return laws.symbolic(Law(self.family, self.arguments))


@dataclass(frozen=True)
class Burst:
    """A geometric number of one species. Its `flow` gives the drift, and never fires by itself."""

    reaction: int
    flow: int
    position: int  # of the species
    mean: sympy.Expr


class System:
    """Built from a network that has been bound to its data."""

    def __init__(self, network: Network) -> None:
        bursts = [(j, *burst) for j, r in enumerate(network.reactions) for burst in r.bursts]
        flows = range(len(network.reactions), len(network.reactions) + len(bursts))
        self.network = network = algebra.with_burst_flows(network)
        self._fixed = {
            symbol(p.name): _number(p.value) for p in network.parameters if p.prior is None
        }
        self.parameters = [symbol(p.name) for p in network.parameters if p.prior is not None]
        self.inputs = [symbol(name) for name in network.inputs]
        self.hazards = [self.close(h) for h in algebra.hazards(network)]
        noisy = algebra.noisy_reactions(network)
        self.rate_noises = {j: self.close(network.reactions[j].noise) for j in noisy}
        self.drifts = {symbol(v.name): self.floored(v.drift) for v in network.variables}
        noises = {symbol(v.name): self.floored(v.noise) for v in network.variables}
        self.noises = {x: noise for x, noise in noises.items() if noise != 0}
        self.moving = [x for x, drift in self.drifts.items() if drift != 0 or x in self.noises]
        self.measurements = list(self._measure())
        self.censored = list(self._censor())
        self.settled = settle_events(network, close=self.close)
        lists = _listed_together(self.settled.events)
        self.events = [events[0] for events in lists]
        self.timings = tuple(
            tuple(map(_timing, each)) for each in lists if each[0].time is not None
        )
        self.timed = [event for event in self.events if event.condition is None]
        self.triggered = [event for event in self.events if event.condition is not None]
        self.conditions = [event.condition for event in self.events if event.condition is not None]
        self.draws = [(event, *draw) for event in self.events for draw in event.draws]
        self._order_states()
        self.bursts = [
            Burst(j, flow, self.place(name), algebra.Positive(self.floored(mean)))
            for flow, (j, name, mean) in zip(flows, bursts, strict=True)
        ]

    @cached_property
    def anticipated(self) -> list[Event]:
        """The triggered events that wait for a time, and for nothing that moves on the way."""
        moving = {*self.moving, *(x for x, on in zip(self.states, self.reacts, strict=True) if on)}
        pairs = zip(self.triggered, self.conditions, strict=True)
        return [event for event, test in pairs if test.has(TIME) and not test.free_symbols & moving]

    @cached_property
    def unshared(self) -> list[Event]:
        """The triggered events that may fire at different times for different particles."""
        pairs = zip(self.triggered, self.conditions, strict=True)
        return [e for e, test in pairs if e not in self.anticipated or test.has(*self.states)]

    def close(self, expression: sympy.Basic) -> sympy.Basic:
        """The expression in states, estimated parameters, inputs and time alone."""
        return self.network.inline(expression).xreplace(self._fixed)

    def floored(self, expression: sympy.Basic) -> sympy.Basic:
        return algebra.floor_species(self.network, self.close(expression))

    def slopes(self, expressions: Iterable[sympy.Expr]) -> Slopes:
        return [
            {self.position[x]: e.diff(x) for x in self.in_order(e.free_symbols)}
            for e in expressions
        ]

    def place(self, name: str) -> int:
        """A state's position."""
        return self.position[symbol(name)]

    def in_order(self, symbols: Iterable[sympy.Basic]) -> list[sympy.Symbol]:
        """Those of the symbols that are states, in the kernels' order."""
        return sorted((x for x in symbols if x in self.position), key=self.position.__getitem__)

    def is_affine(self, expression: sympy.Expr) -> bool:
        steps = (sympy.Piecewise, sympy.floor, sympy.ceiling, sympy.Mod, sympy.sign)
        parts = [*self.slopes([expression])[0].values(), *expression.atoms(*steps)]
        return not any(self.in_order(part.free_symbols) for part in parts)

    def informative_spread(self, measurement: Measurement) -> sympy.Expr | None:
        """The scale of a measured column's noise, if the state enters through that alone."""
        noise = measurement.noise
        if noise is None or noise.spread is None or measurement.relation != "=":
            return None
        in_centre, in_spread = self.slopes([*measurement.means, noise.spread])
        return noise.spread if in_spread and not in_centre else None

    @cached_property
    def hazard_slopes(self) -> Slopes:
        return self.slopes(self.hazards)

    @cached_property
    def exits(self) -> dict[int, list[int]]:
        """The reactions that take from each species, by its position."""
        taking = ([j for j, change in enumerate(row) if change < 0] for row in self.changes)
        return {i: reactions for i, reactions in enumerate(taking) if reactions}

    def exit_rates(self, averages_noise: bool) -> dict[int, sympy.Expr]:
        """The hazard of each of the `exits` for one individual, r.

        With noise s, as many stay on average as at the steady rate log(1 + r s^2) / s^2. If
        `averages_noise`, a rational function near that is given, which is sound at s = 0.
        """
        rates = {}
        for i, reactions in self.exits.items():
            present, at_least_one = (k + algebra.Positive(self.states[i] - k) for k in (0, 1))
            for j in reactions:
                is_factor = present in sympy.Mul.make_args(self.hazards[j])
                rate = self.hazards[j] / (present if is_factor else at_least_one)
                noise = self.rate_noises.get(j, 0) if averages_noise else 0
                rates[j] = rate / (1 + rate * noise**2 / 2) if noise != 0 else rate
        return rates

    @cached_property
    def initials(self) -> list[sympy.Expr | Law]:
        given = {symbol(state.name): state.initial for state in self.network.states}
        initials = [given.get(x, sympy.S.Zero) for x in self.states]
        return [
            replace(i, arguments=tuple(map(self.close, i.arguments)))
            if isinstance(i, Law)
            else self.close(i)
            for i in initials
        ]

    @cached_property
    def uncertain(self) -> list[int]:
        return [i for i, initial in enumerate(self.initials) if isinstance(initial, Law)]

    @cached_property
    def exact_columns(self) -> dict[int, sympy.Expr]:
        return {m.columns[0]: m.means[0] for m in self.measurements if m.family == "exact"}

    @cached_property
    def switches(self) -> dict[sympy.Basic, float]:
        """The comparisons of time with a number in hazards, and their times."""
        found = {}
        for expression in self.hazards:
            for relation in expression.atoms(sympy.Rel):
                if relation.free_symbols == {TIME}:
                    gap = relation.lhs - relation.rhs
                    if (slope := gap.diff(TIME)).is_Number and slope != 0:
                        found[relation] = float(-gap.subs(TIME, 0) / slope)
        return found

    def defensive_share(self, unseen: Iterable[Event]) -> float:
        """Of the particles that ignore their guidance, where it could hide likely paths.

        A linear Gaussian guide cannot foresee `unseen` events, an outlier, a saturating signal
        or the flat side of a censored value.
        """
        assigned = [symbol(name) for event in unseen for name, _ in event.assignments]
        if any(self.is_active[self.position[x]] for x in assigned):
            return 1 / 4
        is_plain = self.has_normal_errors and all(map(self._is_straight, self.measurements))
        return 0.0 if is_plain else 1 / 16

    @property
    def has_normal_errors(self) -> bool:
        return not self.censored and all(
            each.noise.is_nearly_normal and self.informative_spread(each) is None
            for each in self.measurements
            if each.noise is not None
        )

    def _is_straight(self, measurement: Measurement) -> bool:
        noise, means = measurement.noise, measurement.means
        is_log = noise is not None and noise.centre_is_log
        return all(map(self.is_affine, map(sympy.exp, means) if is_log else means))

    def varies_with_time(self, expressions: Iterable[sympy.Basic]) -> bool:
        """Whether any of them changes with time, other than at the `switches` or foreseen ones."""
        jumps = [*self.switches, *(s for s in self.settled.foreseen if s.is_Relational)]
        stand_ins = {relation: sympy.Dummy() > 0 for relation in jumps}
        return any(e.has(TIME) and e.xreplace(stand_ins).has(TIME) for e in expressions)

    def _measure(self) -> Iterable[Measurement]:
        first = 0
        for observation in self.network.observations:
            law, width = observation.distribution, len(observation.columns)
            arguments = tuple(map(self.close, laws.observed_arguments(self.network, law)))
            means = tuple(map(self.close, laws.centres(law, width)))
            yield Measurement(range(first, first + width), law.family, arguments, means)
            first += width

    def _censor(self) -> Iterable[Measurement]:
        by_column = {measurement.columns[0]: measurement for measurement in self.measurements}
        for k, (column, relation) in enumerate(self.network.censored, len(self.network.columns)):
            yield replace(by_column[column], columns=range(k, k + 1), relation=relation)

    def _order_states(self) -> None:
        network = self.network
        observed = {x for m in self.measurements for a in m.arguments for x in a.free_symbols}
        self.counters = list(network.counters)
        names = [reaction.name for reaction in network.reactions]
        counted = [names.index(counter.reaction) for counter in self.counters]
        self.species = [symbol(species.name) for species in network.species]
        self.declared = [*(symbol(state.name) for state in network.states), *self.counters]

        reactions = len(network.reactions)
        changes = np.zeros((len(self.declared), reactions))
        changes[: len(self.species)] = np.array(algebra.stoichiometry(network), dtype=float)
        changes[len(network.states) :] = np.eye(reactions)[counted]
        active = self._upstream(observed, dict(zip(self.declared, changes, strict=True)))
        own_noise = np.diag([float(x in self.noises) for x in self.declared])
        by_need = sorted(range(len(self.declared)), key=lambda i: self.declared[i] not in active)
        leading = independent_rows(np.hstack([changes, own_noise]), by_need)
        order = leading + [i for i in by_need if i not in leading]

        self.rank = len(leading)
        self.states = [self.declared[i] for i in order]
        self.position = {x: i for i, x in enumerate(self.states)}
        self.changes: list[list[float]] = changes[order].tolist()
        self.is_active = [x in active for x in self.states]
        self.is_species = [x in self.species for x in self.states]
        self.reacts = [
            x in self.species and any(self.changes[i]) for i, x in enumerate(self.states)
        ]

    def _upstream(self, symbols: set, changes: dict[sympy.Symbol, np.ndarray]) -> set:
        """The symbols, and every state that can affect one of them."""
        found, waiting = set(), list(symbols)
        while waiting:
            x = waiting.pop()
            if x in found or x not in changes:
                continue
            found.add(x)
            causes = [self.hazards[j] for j in np.flatnonzero(changes[x])]
            causes += [own[x] for own in (self.drifts, self.noises) if x in own]
            for event in self.events:
                values = [value for name, value in event.assignments if symbol(name) == x]
                values += [a for name, law in event.draws if name == x.name for a in law.arguments]
                is_triggered = event.condition is not None
                causes += [*values, event.condition] if values and is_triggered else values
            waiting += [y for cause in causes for y in cause.free_symbols]
        return found


def _listed_together(events: Iterable[Event]) -> list[list[Event]]:
    """Neighbours that do the same at different fixed times, and so can share their code."""
    lists: list[list[Event]] = []
    shared, times = None, set[float]()
    for event in events:
        time = None if event.time is None or event.every is not None else float(event.time)
        action = None if time is None else replace(event, time=None)
        if action is None or action != shared or time in times:
            shared, times = action, set()
            lists.append([])
        lists[-1].append(event)
        times.add(time or 0.0)
    return lists


def _timing(event: Event) -> Timing:
    first, every, last = map(float, timing(event))
    return Timing(first, every, last, event.source)


def _number(value: float | None) -> sympy.Expr:
    assert value is not None, "binding gives every parameter a value or a prior"
    return sympy.Integer(int(value)) if value % 1 == 0 and abs(value) < 1e9 else sympy.Float(value)
