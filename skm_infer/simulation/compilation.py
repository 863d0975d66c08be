"""From a network to the tables and machine code on which the kernels run."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from hashlib import sha256
from typing import Any

import numpy as np
from numba import types

from skm_infer import limits
from skm_infer.codegen import simulation_source as sources
from skm_infer.codegen.cache import callee, compiled_callback
from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.codegen.simulation_program import SimulationProgram, simulation_program
from skm_infer.dynamics.base import Dynamics, Simulator
from skm_infer.network.model import Law, Network, symbol
from skm_infer.simulation.engine import machine, structures
from skm_infer.simulation.engine.jumps import unrolled_loop
from skm_infer.simulation.engine.structures import Events, Formulas, Lists, Reactions, Tables

_FLOATS = types.CPointer(types.float64)
_FORMULA = types.float64(types.int64, _FLOATS, types.CPointer(types.uint32))
_LOOP = types.float64(_FLOATS, _FLOATS, types.CPointer(types.uint64), types.float64)


@dataclass(frozen=True, eq=False)
class CompiledSimulator:
    """A network, ready to run under one kind of dynamics."""

    method: str  # which driver
    tables: Tables
    constants: Callable[..., np.ndarray]  # the `numpy_function` of the slots after the time
    laws: list[Law | None]  # as in `SimulationProgram`


@lru_cache(maxsize=16)
def compile_simulator(network: Network, dynamics: Dynamics) -> CompiledSimulator:
    """For a stochastic dynamics. Generated code is compiled here, or fetched from the cache."""
    program = simulation_program(network)
    formulas = _formulas(program)
    is_exact = dynamics.simulator is Simulator.JUMPS
    unrolled = sources.unrolled_source(program) if is_exact else None
    is_whole = np.zeros(len(network.states), dtype=bool)
    if dynamics.is_discrete:
        is_whole[[i for i in sources.changed_slots(program) if i < len(network.species)]] = True
    flowing = program.flowing if is_exact else []
    moving = {program.slots.time, *(len(network.species) + i for i in flowing)}
    tables = Tables(
        formulas,
        _reactions(program),
        _events(network, program),
        bounds=np.where(is_whole, limits.MAX_COUNT, limits.MAX_MAGNITUDE),
        is_whole=is_whole,
        flowing=_indices(flowing),
        stepped=_indices(i for i in range(len(network.variables)) if i not in flowing),
        varying=_indices(
            j for j, hazard in enumerate(program.hazards) if program.slots.read_by(hazard) & moving
        ),
        first_variable=len(network.species),
        first_input=program.slots.time - len(network.inputs),
        time=program.slots.time,
        stepping=structures.LEAP if dynamics.is_discrete else structures.CLE,
        unrolled=_compile_loop(unrolled).address if unrolled else 0,
    )
    jumping = "unrolled" if unrolled else "flowing" if sources.hazards_flow(program) else "sparse"
    constants = numpy_function(network, program.slots.constants)
    return CompiledSimulator(jumping if is_exact else "steps", tables, constants, program.laws)


def _formulas(program: SimulationProgram) -> Formulas:
    formulas, functions = sources.formula_sources(program)
    addresses = np.zeros(len(formulas), dtype=np.int64)
    rows = np.zeros((len(formulas), 4), dtype=np.uint32)
    operands: list[int] = []
    for k, formula in enumerate(formulas):
        if formula.shape is None:
            rows[k] = formula.operands
        else:
            function = functions[formula.shape // sources.SHAPES_PER_FUNCTION]
            addresses[k] = _compile_formula(function).address
            rows[k, :2] = formula.shape, len(operands)
            operands += formula.operands
    lengths = [len(section) for section in sources.formula_sections(program).values()]
    return Formulas(addresses, rows, _indices(operands), *np.cumsum(lengths)[:-1].tolist())


def _reactions(program: SimulationProgram) -> Reactions:
    inner_nodes, leaves = 1, structures.BRANCHES
    while leaves < len(program.hazards):
        inner_nodes, leaves = inner_nodes + leaves, leaves * structures.BRANCHES
    dependents = _affected(program, program.hazards)
    return Reactions(
        changed=_lists([list(change) for change in program.changes]),
        sizes=np.array([size for change in program.changes for size in change.values()]),
        bursts=_lists([[slot for slot, _ in own] for own in program.bursts]),
        dependents=_lists(dependents),
        ancestors=_lists([_ancestors({inner_nodes + j for j in each}) for each in dependents]),
        triggers=_lists(_affected(program, program.settled.conditions)),
        first_leaf=inner_nodes,
    )


def _affected(program: SimulationProgram, expressions: Sequence) -> list[list[int]]:
    """For each reaction, the expressions that read something that it changes."""
    readers: dict[int, list[int]] = {}
    for k, expression in enumerate(expressions):
        for slot in program.slots.read_by(expression):
            readers.setdefault(slot, []).append(k)
    return [sorted({k for s in change for k in readers.get(s, ())}) for change in program.changes]


def _ancestors(nodes: set[int]) -> list[int]:
    found: list[int] = []
    while nodes := {(node - 1) // structures.BRANCHES for node in nodes if node > 0}:
        found += sorted(nodes)
    return found


def _events(network: Network, program: SimulationProgram) -> Events:
    events, clocks = program.settled.events, program.settled.clocks
    return Events(
        targets=_lists([[slot for slot, _ in event] for event in program.assignments]),
        arguments=_lists([range(len(law.arguments) if law else 0) for law in program.laws]).starts,
        conditional=_indices(k for k, event in enumerate(events) if event.condition is not None),
        clocks=_indices(i for i, v in enumerate(network.variables) if symbol(v.name) in clocks),
        uses_trigger_values=np.array([event.uses_trigger_values for event in events], dtype=bool),
        persistent=np.array([event.persistent for event in events], dtype=bool),
    )


def _indices(values: Iterable[int]) -> np.ndarray:
    return np.fromiter(values, dtype=np.uint32)


def _lists(lists: Sequence[Sequence[int]]) -> Lists:
    starts = np.cumsum([0, *map(len, lists)], dtype=np.uint32)
    return Lists(starts, _indices(item for items in lists for item in items))


# These two caches have no bound, since tables hold the addresses of the code that they keep alive.
@cache
def _compile_formula(source: str) -> Any:
    (function,) = _define(source)
    return compiled_callback(function, _FORMULA, key=source)


@cache
def _compile_loop(source: str) -> Any:
    steps = [callee(f, forceinline=True) for f in _define(source)]
    return compiled_callback(unrolled_loop(*steps), _LOOP, key=source)


def _define(source: str) -> list[Callable]:
    """The functions of generated source, in order, as if they had been written in `machine`."""
    helpers = {"np": np, "positive": machine.positive, "where": machine.where, "gamma": math.gamma}
    defined: dict[str, Callable] = {}
    exec(
        source,
        {"__name__": machine.__name__, "__package__": machine.__package__, **helpers},
        defined,
    )
    for function in defined.values():
        function.__qualname__ += f"_{sha256(source.encode()).hexdigest()[:24]}"
    return list(defined.values())
