"""Evaluating a network's formulas, and firing its reactions."""

import math

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.machine import call, pointer, positive, usually
from skm_infer.simulation.engine.random import State, exponential
from skm_infer.simulation.engine.structures import Formulas, Reactions, Tables, Work


@compiled(forceinline=True)
def evaluate(formulas: Formulas, number: int, values: np.ndarray) -> float:
    """The value of one formula."""
    k, rows = np.uint64(number), formulas.rows
    if usually(formulas.addresses[k] == 0):
        first = values[rows[k, 0]] * positive(values[rows[k, 1]])
        return first * positive(values[rows[k, 2]] - values[rows[k, 3]])
    operands = pointer(formulas.operands, rows[k, 1])
    return call(formulas.addresses[k], (np.int64(rows[k, 0]), pointer(values, 0), operands))


@compiled(forceinline=True)
def fire(reactions: Reactions, reaction: int, times: float, values: np.ndarray) -> None:
    """Apply a reaction so many times."""
    changed = reactions.changed
    for k in range(changed.starts[reaction], changed.starts[reaction + 1]):
        values[changed.items[k]] += times * reactions.sizes[k]


@compiled(forceinline=True)
def fire_once(tables: Tables, work: Work, reaction: int, state: State) -> State:
    """Apply a reaction, with a geometric number of molecules for each of its bursts."""
    formulas, bursts = tables.formulas, tables.reactions.bursts
    for k in range(bursts.starts[reaction], bursts.starts[reaction + 1]):
        mean = positive(evaluate(formulas, formulas.bursts + k, work.values))
        level, state = exponential(state)
        work.drawn[k] = np.floor(level / math.log1p(1 / abs(mean)))
    for k in range(bursts.starts[reaction], bursts.starts[reaction + 1]):
        work.values[bursts.items[k]] += work.drawn[k]
    fire(tables.reactions, reaction, 1.0, work.values)
    return state
