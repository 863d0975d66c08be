"""All that a stochastic simulation evaluates, as expressions over one vector of values.

The vector holds the states, a counter for each reaction that an observation counts, the inputs,
the time, and then the constants: subexpressions of parameters, which are worked out once a run.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from skm_infer.network import algebra
from skm_infer.network.events import SettledEvents, settle_events
from skm_infer.network.model import TIME, FiringCount, Law, Network, symbol
from skm_infer.network.switches import clocks, switches


class Slots:
    """The place of each symbol and constant in the vector. Constants are added as they are met."""

    def __init__(self, network: Network) -> None:
        varying = [symbol(state.name) for state in network.states]
        varying += [FiringCount(name) for name in counted_reactions(network)]
        varying += [*map(symbol, network.inputs), TIME]
        self.time = len(varying) - 1
        self._places: dict[sympy.Basic, int] = {x: slot for slot, x in enumerate(varying)}
        self._reads = {x: frozenset([slot]) for x, slot in self._places.items()}

    @property
    def constants(self) -> list[sympy.Expr]:
        """What fills the slots after the time."""
        return list(self._places)[self.time + 1 :]

    def of(self, node: sympy.Basic) -> int:
        """The slot of a symbol or a constant."""
        return self._places.setdefault(node, len(self._places))

    def read_by(self, node: sympy.Basic) -> frozenset[int]:
        """The slots, constants apart, on which an expression depends."""
        if node not in self._reads:
            self._reads[node] = frozenset().union(*map(self.read_by, node.args))
        return self._reads[node]

    def holds(self, node: sympy.Basic) -> bool:
        """Whether a node is read from a slot. Small whole numbers are better left to be seen."""
        if not isinstance(node, sympy.Expr) or (node.is_Integer and abs(node) <= 8):
            return False
        return node.is_Symbol or not self.read_by(node)

    def operands(self, node: sympy.Basic) -> Sequence[sympy.Basic]:
        """A node's arguments, with the constant terms or factors gathered into one."""
        if not (node.is_Add or node.is_Mul):
            return node.args
        fixed = [argument for argument in node.args if not self.read_by(argument)]
        if len(fixed) < 2:
            return node.args
        return [node.func(*fixed, evaluate=False), *filter(self.read_by, node.args)]


@dataclass(frozen=True, eq=False)
class SimulationProgram:
    """`drifts` and `noises` go by variable, and `assignments` by event."""

    slots: Slots
    changes: list[dict[int, float]]  # by reaction: what a firing adds to each slot
    hazards: list[sympy.Expr]
    drifts: list[sympy.Expr]
    noises: list[sympy.Expr]
    settled: SettledEvents
    assignments: list[list[tuple[int, sympy.Expr]]]
    bursts: list[list[tuple[int, sympy.Expr]]]  # by reaction: each one's slot and mean
    laws: list[Law | None]  # by assignment, of the events one after another; None unless random
    switches: list[sympy.Basic]  # at which the integrator between jumps stops
    flowing: list[int]  # the variables, counted among themselves, with drift and no noise


def simulation_program(network: Network) -> SimulationProgram:
    """Derive the program of a network that has a stochastic meaning."""
    slots = Slots(network)
    hazards = [_split_floor(hazard) for hazard in algebra.hazards(network)]
    drifts = [_floored(network, v.drift) for v in network.variables]
    noises = [_floored(network, v.noise) for v in network.variables]
    flowing = [i for i, drift in enumerate(drifts) if not _is_zero(drift) and _is_zero(noises[i])]
    slopes = {TIME: sympy.S.One} | {symbol(network.variables[i].name): drifts[i] for i in flowing}
    settled = settle_events(network)
    assignments = [
        [(slots.of(symbol(name)), value) for name, value in event.assignments]
        for event in settled.events
    ]
    changes, counted = net_changes(network), counted_reactions(network)
    for j, reaction in enumerate(network.reactions):
        if reaction.name in counted:
            changes[j][slots.of(FiringCount(reaction.name))] = 1.0
    bursts = [
        [(slots.of(symbol(name)), _floored(network, mean)) for name, mean in reaction.bursts]
        for reaction in network.reactions
    ]
    for change, own in zip(changes, bursts, strict=True):
        change.update({slot: change.get(slot, 0.0) for slot, _ in own})
    laws = [
        dict(event.draws).get(name) for event in settled.events for name, _ in event.assignments
    ]
    stops = switches(
        [*hazards, *slopes.values(), *settled.conditions], slopes.keys(), clocks(slopes)
    )
    return SimulationProgram(
        slots, changes, hazards, drifts, noises, settled, assignments, bursts, laws, stops, flowing
    )


def counted_reactions(network: Network) -> list[str]:
    """The reactions whose firings some observation counts."""
    return list(dict.fromkeys(x.reaction for x in network.counters))


def net_changes(network: Network) -> list[dict[int, float]]:
    """The sparse stoichiometry: for each reaction, the change in each species that it alters."""
    index = {species.name: i for i, species in enumerate(network.species)}
    changes = []
    for reaction in network.reactions:
        change: dict[int, float] = {}
        for sign, side in ((-1.0, reaction.reactants), (1.0, reaction.products)):
            for name, coefficient in side:
                change[index[name]] = change.get(index[name], 0.0) + sign * coefficient
        changes.append({i: size for i, size in change.items() if size != 0})
    return changes


def _floored(network: Network, expression: sympy.Expr) -> sympy.Expr:
    return algebra.floor_species(network, network.inline(expression))


def _is_zero(expression: sympy.Expr) -> bool:
    return expression.is_Number and expression.is_zero is True


def _split_floor(hazard: sympy.Expr) -> sympy.Expr:
    """max(c x, 0) is max(c, 0) x for x >= 0, which turns many a rate law into mass action."""
    if not isinstance(hazard, algebra.Positive) or not hazard.args[0].is_Mul:
        return hazard
    factors = hazard.args[0].args
    floored = [factor for factor in factors if isinstance(factor, algebra.Positive)]
    rest = [factor for factor in factors if not isinstance(factor, algebra.Positive)]
    if any(factor.has(algebra.Positive) for factor in rest):
        return hazard
    return algebra.Positive(sympy.Mul(*rest)) * sympy.Mul(*floored)
