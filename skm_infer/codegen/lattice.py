"""The whole-number states that a jump process can reach, as the master equation needs them.

Reactions, uncertain starts and events move the state along a few directions. A few of the states,
the coordinates z, tell where along those it lies. Conservation laws fix the rest: x = offset + B z.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import sympy

from skm_infer.codegen.compiled import independent_rows
from skm_infer.codegen.expressions import evaluate
from skm_infer.codegen.system import System
from skm_infer.distributions.families import distribution
from skm_infer.network.model import TIME, Event, Law, symbol
from skm_infer.network.usage import expressions

_ENTANGLED = "the random value of '{}' is tied to another assignment that may share its instant"
_MOST_CONSUMED = 4  # a reaction that takes more of a species is not checked for stopping at zero


class Lattice:
    """States are in the traced code's order. Only those that affect an observation span it."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._is_active = np.array(system.is_active, bool)
        self._changes = np.array(system.changes).reshape(len(system.states), len(system.hazards))
        seen = [tuple(change) for change in self._changes.T * self._is_active]
        # The last jumps are a pair for each burst: its reaction's own change, and one molecule.
        paired = [j for burst in system.bursts for j in (burst.reaction, burst.flow)]
        distinct = list(dict.fromkeys(c for j, c in enumerate(seen) if any(c) and j not in paired))
        jumps = [*distinct, *(seen[j] for j in paired)]
        self.jumps = np.array(jumps).reshape(len(jumps), len(system.states))
        self.jump_of = tuple(  # by reaction
            len(distinct) + paired.index(j) if j in paired else distinct.index(c) if any(c) else -1
            for j, c in enumerate(seen)
        )

    @cached_property
    def obstacle(self) -> str | None:
        """The feature of the model that a master equation cannot follow, if any."""
        system = self._system
        drawn = [system.states[i] for i in system.uncertain if not system.is_species[i]]
        for x in [*system.moving, *drawn]:
            return f"'{x.name}' takes continuous values"
        for cause in self._chance_obstacles():
            return cause
        stand_ins = {relation: sympy.Dummy() > 0 for relation in self._switches}
        if any(hazard.xreplace(stand_ins).has(TIME) for hazard in system.hazards):
            return "a rate changes with time, other than by a switch"
        assigned = [value for event in system.triggered for _, value in event.assignments]
        if any(part.xreplace(stand_ins).has(TIME) for part in [*system.conditions, *assigned]):
            return "an event with a condition depends on time, other than by waiting for it once"
        if system.network.is_steady and system.counters:
            return "under `start steady`, it cannot count a reaction's firings"
        for x in filter(self._can_die_out, system.species if system.network.is_steady else ()):
            return f"'{x.name}' can die out for good, which is then the only stationary law"
        return None

    def _chance_obstacles(self) -> Iterator[str]:
        """Those that bursts and random assignments bring."""
        system = self._system
        if (system.bursts or system.draws) and self.has_bystanders:
            yield "with bursts or random assignments, it cannot follow a state that no data bear on"
        if system.bursts and self.diverts:
            yield "a burst may set off an event"
        if len({burst.reaction for burst in system.bursts}) < len(system.bursts):
            yield "one reaction has several bursts"
        for burst in system.bursts:
            changed, _ = np.nonzero(self._changes[:, [burst.reaction, burst.flow]])
            if burst.mean.has(*(system.states[i] for i in changed)):
                yield "the mean of a burst depends on what it changes"
        for event, name, law in system.draws:
            if (
                event.condition is not None
                or not distribution(law.family, law.arguments).is_discrete
            ):
                yield f"the random value of '{name}' is not a count drawn at a fixed time"
            others = {symbol(other) for other, _ in event.assignments if other != name}
            if sympy.Tuple(*law.arguments).has(*others) or any(
                _touches(other, name, law) for other in system.triggered
            ):
                yield _ENTANGLED.format(name)

    @cached_property
    def drawing_events(self) -> list[int]:
        """For each random assignment, its event's place among the timed ones."""
        places = {id(event): k for k, event in enumerate(self._system.timed)}
        return [places[id(event)] for event, _, _ in self._system.draws]

    def clash(self, fires: np.ndarray) -> str | None:
        """An obstacle in which timed events fire together, given (nodes, timed events).

        A node's random assignments are made after its others, which must make no difference.
        """
        system = self._system
        for k, (_, name, law) in zip(self.drawing_events, system.draws, strict=True):
            for other in np.flatnonzero(fires[fires[:, k] > 0].any(axis=0)):
                if other != k and _touches(system.timed[other], name, law):
                    return _ENTANGLED.format(name)
        return None

    def _can_die_out(self, species: sympy.Symbol) -> bool:
        """Whether it is one of some species that multiply, but never come back once all are gone.

        They are a self-replicable siphon (Deshpande and Gopalkrishnan 2014).
        """
        from scipy.optimize import nnls

        system, gone = self._system, {species: sympy.S.Zero}
        while True:
            rows = self._changes[[system.position[x] for x in gone]]
            making = (system.hazards[j] for j in np.flatnonzero((rows > 0).any(axis=0)))
            if (hazard := next((h for h in making if h.xreplace(gone) != 0), None)) is None:
                break
            needed = [x for x in system.in_order(hazard.free_symbols) if hazard.subs(x, 0) == 0]
            if not needed:
                return False
            gone |= dict.fromkeys(needed, sympy.S.Zero)
        is_present = any(system.initials[system.position[x]] != 0 for x in gone)
        grows = nnls(np.hstack([rows, -np.eye(len(rows))]), np.ones(len(rows)))[1] < 1e-6
        return is_present and grows

    @cached_property
    def switch_times(self) -> tuple[sympy.Expr, ...]:
        """At which a hazard or a condition jumps, where the schedule has no node for that."""
        found = (time for key, time in self._switches.items() if key not in self._system.switches)
        return tuple(dict.fromkeys(found))

    @cached_property
    def _switches(self) -> dict[sympy.Basic, sympy.Expr]:
        """The comparisons of time with parameters, inputs and numbers, and when each turns."""
        system, found = self._system, {}
        for expression in [*system.hazards, *system.conditions]:
            for relation in sorted(expression.atoms(sympy.Rel), key=sympy.default_sort_key):
                is_order = relation.rel_op in ("<", "<=", ">", ">=")
                if is_order and relation.has(TIME) and not system.in_order(relation.free_symbols):
                    gap = relation.lhs - relation.rhs
                    if gap.is_polynomial(TIME) and not (slope := gap.diff(TIME)).has(TIME):
                        found[relation] = -gap.xreplace({TIME: sympy.S.Zero}) / slope
        return found

    @cached_property
    def is_driving(self) -> np.ndarray:
        """Whether each input bears on the state, and not on observations alone."""
        system = self._system
        parts = [*system.hazards, *self._settings]
        return np.array([any(part.has(u) for part in parts) for u in system.inputs], bool)

    @cached_property
    def has_fixed_densities(self) -> bool:
        """Whether the density of the data in each cell is the same at all parameter values."""
        system = self._system
        parts = [*self._settings, *(part for m in system.measurements for part in m.arguments)]
        return all(part.free_symbols.isdisjoint(system.parameters) for part in parts)

    @property
    def _settings(self) -> list[sympy.Basic]:
        """Whatever moves the state, other than the hazards."""
        system = self._system
        starts = [part for x in system.initials for part in getattr(x, "arguments", [x])]
        assigned = [value for event in system.events for _, value in event.assignments]
        assigned += [part for _, _, law in system.draws for part in law.arguments]
        return [*system.conditions, *starts, *assigned]

    @cached_property
    def counts_observed(self) -> int:
        """The columns whose noise is a family of counts, and so needs the gamma function."""
        return sum(bool(m.noise and m.noise.is_discrete) for m in self._system.measurements)

    @cached_property
    def diverts(self) -> bool:
        """Whether a reaction can set off an event."""
        reacting = [
            x for x, row in zip(self._system.states, self._changes, strict=True) if any(row)
        ]
        return any(condition.has(*reacting) for condition in self._system.conditions)

    @cached_property
    def directions(self) -> np.ndarray:
        """(states, any number) along which two paths of one experiment can differ."""
        system = self._system
        restarted = (system.position[x] for x in system.counters if x.span != math.inf)
        drawn = (system.position[symbol(name)] for _, name, _ in system.draws)
        free = {*system.uncertain, *restarted, *drawn}
        while True:
            varies = {x for i, x in enumerate(system.states) if i in free or any(self._changes[i])}
            found = {
                system.position[symbol(name)]
                for event in system.events
                for name, value in event.assignments
                if _is_uneven(symbol(name), value, varies)
                or (event.condition is not None and event.condition.free_symbols & varies)
            }
            if found <= free:
                return np.hstack([self._changes, np.eye(len(system.states))[:, sorted(free)]])
            free |= found

    def coordinates(self, widths: np.ndarray) -> tuple[int, ...]:
        """The choice whose box is smallest, given how wide a range each state needs."""
        by_width = [int(i) for i in np.argsort(widths, kind="stable") if self._is_active[i]]
        return tuple(independent_rows(self.directions, by_width))

    def basis(self, coordinates: tuple[int, ...]) -> np.ndarray:
        """B, (states, coordinates). The rows of bystanders are zero."""
        inverse = np.linalg.pinv(self.directions[list(coordinates)])
        return (self.directions @ inverse).round(12) * ~self.is_bystander[:, None]

    @cached_property
    def is_bystander(self) -> np.ndarray:
        """Whether each state is random, and neither affects data nor is fixed by any that do."""
        active = self.directions[self._is_active]
        rest = self.directions - self.directions @ np.linalg.pinv(active) @ active
        return np.abs(rest).sum(axis=1) > 1e-6

    @property
    def has_bystanders(self) -> bool:
        return bool(self.is_bystander.any())

    @cached_property
    def floors(self) -> np.ndarray:
        """0 for each state that no reaction can take below it, else minus infinity."""
        system = self._system

        def stops(x: sympy.Symbol, hazard: sympy.Expr, consumed: float) -> bool:
            counts = map(sympy.Integer, range(math.ceil(consumed)))
            return consumed <= _MOST_CONSUMED and all(hazard.xreplace({x: k}) == 0 for k in counts)

        is_guarded = [
            (x in system.species or x in system.counters)
            and all(stops(x, h, -change) for h, change in zip(system.hazards, row, strict=True))
            for x, row in zip(system.states, self._changes, strict=True)
        ]
        return np.where(is_guarded, 0, -np.inf)

    def ceilings(self, coordinates: tuple[int, ...]) -> np.ndarray:
        """The most that each state can be, as far as conservation laws with fixed totals tell."""
        system, found = self._system, np.full(len(self.directions), np.inf)
        assigned = {symbol(name) for event in system.events for name, _ in event.assignments}
        fixed = np.array(
            [
                value if getattr(value, "is_number", 0) and x not in assigned else np.nan
                for x, value in zip(system.states, system.initials, strict=True)
            ],
            float,
        )
        laws = np.eye(len(found))
        laws[:, list(coordinates)] -= (basis := self.basis(coordinates))
        for law in laws[basis.any(axis=1)]:
            held = np.flatnonzero(law)
            if (law >= 0).all() and (self.floors[held] == 0).all():
                found[held] = np.fmin(found[held], law[held] @ fixed[held] / law[held] + 1e-9)
        return np.floor(found)

    def rough_start(self, point: np.ndarray, inputs: np.ndarray, time: float) -> np.ndarray:
        """The initial state, with 0 for what is drawn."""
        given = [sympy.S.Zero if isinstance(x, Law) else x for x in self._system.initials]
        return self._numbers(given, point, inputs, time, np.zeros(0))

    def rough_hazards(
        self, point: np.ndarray, inputs: np.ndarray, time: float, x: np.ndarray
    ) -> np.ndarray:
        return self._numbers(self._system.hazards, point, inputs, time, x)

    def gauges(
        self, point: np.ndarray, inputs: np.ndarray, time: float, x: np.ndarray
    ) -> list[tuple[int, int, float, float]]:
        """(column, state, intercept, slope) wherever a column's mean is linear in one state."""
        system, found = self._system, []
        for measurement in system.measurements:
            for column, mean in zip(measurement.columns, measurement.means, strict=True):
                noise = measurement.noise
                mean = sympy.exp(mean) if noise is not None and noise.centre_is_log else mean
                seen = [system.position[each] for each in system.in_order(mean.free_symbols)]
                for i in (seen := [i for i in seen if self.directions[i].any()]):
                    probes = (np.where(np.arange(len(x)) == i, k, x) for k in (1, 2, 100))
                    a, b, c = (self._numbers([mean], point, inputs, time, y)[0] for y in probes)
                    if (
                        len(seen) == 1
                        and a != b
                        and math.isclose(c - a, 99 * (b - a), rel_tol=0.01)
                    ):
                        found.append((column, i, 2 * a - b, b - a))
        return found

    def _numbers(
        self, expressions: list, point: np.ndarray, inputs: np.ndarray, time: float, x: np.ndarray
    ) -> np.ndarray:
        """For a rough guess, so whatever is not a finite number counts as 0."""
        system = self._system
        symbols = [*system.parameters, *system.inputs, TIME, *system.states[: len(x)]]
        known = dict(zip(symbols, np.hstack([point, inputs, time, x]).tolist(), strict=True))
        try:
            return np.nan_to_num(np.array(evaluate(expressions, known), float), posinf=0, neginf=0)
        except (ArithmeticError, ValueError, TypeError, StopIteration):
            return np.zeros(len(expressions))


def _touches(event: Event, name: str, law: Law) -> bool:
    """Whether an event reads or sets a state that is drawn, or sets what its law reads."""
    x, assigned = symbol(name), [symbol(own) for own, _ in event.assignments]
    return sympy.Tuple(*expressions(event)).has(x) or sympy.Tuple(x, *law.arguments).has(*assigned)


def _is_uneven(x: sympy.Symbol, value: sympy.Expr, varies: set) -> bool:
    """Whether assigning a value to x changes it by an amount that differs between paths."""
    added = value - x
    is_rounded = x in varies and added.is_number and float(added) % 1 != 0
    return bool(is_rounded or added.free_symbols & varies)
