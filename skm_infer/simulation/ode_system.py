"""A network's reaction rate equations, as NumPy functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from skm_infer.codegen.numpy_functions import numpy_function, tuple_function
from skm_infer.codegen.simulation_program import counted_reactions, net_changes
from skm_infer.network import algebra
from skm_infer.network.events import settle_events
from skm_infer.network.model import TIME, Event, Network, symbol
from skm_infer.network.switches import clocks, switches

_LARGEST_DENSE_MATRIX = 20_000


@dataclass(frozen=True, eq=False)
class OdeSystem:
    """The unknowns are the states, and then the total firings of each counted reaction.

    `rates`, `conditions` and `assignments` are `tuple_function`s, the rest `numpy_function`s.
    """

    rates: Callable[..., tuple]  # of the reactions, then of the variables
    changes: Any  # (unknowns, rates), dense or sparse
    events: tuple[Event, ...]  # as settled
    conditions: Callable[..., tuple]
    assignments: list[Callable[..., tuple]]  # by event
    targets: list[list[int]]  # by event
    clock_rates: Callable[..., np.ndarray]  # by state; 0 for one that is no clock
    clocks: list[int]
    clock_switches: Callable[..., np.ndarray] | None  # can be foreseen
    state_switches: Callable[..., np.ndarray] | None  # must be watched for
    trigger_switches: Callable[..., np.ndarray] | None  # those of them that events need


@lru_cache(maxsize=16)
def ode_system(network: Network) -> OdeSystem:
    """Derive and generate the equations."""
    network = algebra.with_burst_flows(network)
    rates = algebra.rates(network) + [network.inline(v.drift) for v in network.variables]
    states = [symbol(state.name) for state in network.states]
    columns = net_changes(network) + [{i: 1.0} for i in range(len(network.species), len(states))]
    terms: dict[sympy.Symbol, list[sympy.Expr]] = {TIME: [sympy.S.One]}
    for rate, column in zip(rates, columns, strict=True):
        for i, size in column.items() if rate != 0 else ():
            terms.setdefault(states[i], []).append(sympy.Mul(size, rate, evaluate=False))
    slopes = {x: sympy.Add(*own, evaluate=False) for x, own in terms.items()}
    steady = clocks(slopes)
    unsteady = slopes.keys() - steady
    settled = settle_events(network, slopes)
    conditions = settled.conditions
    every_switch = switches(rates + conditions, slopes.keys(), steady)
    foreseen = [switch for switch in every_switch if not switch.free_symbols & unsteady]
    watched = [switch for switch in every_switch if switch.free_symbols & unsteady]
    triggers = [
        switch for switch in switches(conditions, slopes.keys(), steady) if switch in watched
    ]
    counted = counted_reactions(network)
    for column, reaction in zip(columns, network.reactions, strict=False):
        if reaction.name in counted:
            column[len(states) + counted.index(reaction.name)] = 1.0
    return OdeSystem(
        rates=tuple_function(network, rates),
        changes=_matrix(columns, len(states) + len(counted)),
        events=settled.events,
        conditions=tuple_function(network, conditions),
        assignments=[
            tuple_function(network, [v for _, v in e.assignments]) for e in network.events
        ],
        targets=[[states.index(symbol(name)) for name, _ in e.assignments] for e in network.events],
        clock_rates=numpy_function(network, [slopes[x] if x in steady else 0 for x in states]),
        clocks=[i for i, x in enumerate(states) if x in steady],
        clock_switches=numpy_function(network, foreseen) if foreseen else None,
        state_switches=numpy_function(network, watched) if watched else None,
        trigger_switches=numpy_function(network, triggers) if triggers else None,
    )


def _matrix(columns: list[dict[int, float]], rows: int) -> Any:
    from scipy import sparse

    matrix = np.zeros((rows, len(columns)))
    for j, column in enumerate(columns):
        matrix[list(column), j] = list(column.values())
    return matrix if matrix.size <= _LARGEST_DENSE_MATRIX else sparse.csr_array(matrix)
