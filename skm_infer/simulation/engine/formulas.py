"""Evaluating a network's formulas, and firing its reactions."""

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.machine import INLINED, call, pointer, positive
from skm_infer.simulation.engine.structures import Formulas, Reactions


@compiled(**INLINED)
def evaluate(formulas: Formulas, number: int, values: np.ndarray) -> float:
    """The value of one formula."""
    k, rows = np.uint64(number), formulas.rows
    if formulas.addresses[k] == 0:
        first = values[rows[k, 0]] * positive(values[rows[k, 1]])
        return first * positive(values[rows[k, 2]] - values[rows[k, 3]])
    operands = pointer(formulas.operands, rows[k, 1])
    return call(formulas.addresses[k], (np.int64(rows[k, 0]), pointer(values, 0), operands))


@compiled(**INLINED)
def fire(reactions: Reactions, reaction: int, times: float, values: np.ndarray) -> None:
    """Apply a reaction so many times."""
    changed = reactions.changed
    for k in range(changed.starts[reaction], changed.starts[reaction + 1]):
        values[changed.items[k]] += times * reactions.sizes[k]
