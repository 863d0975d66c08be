"""Gillespie's direct method, for hazards that are constant between jumps.

A burst moves the run towards `end`. It returns early when a condition changes, and now and then
so that the run can be checked. The waiting time that it leaves unused has no memory, so the next
burst draws afresh.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.events import has_changed
from skm_infer.simulation.engine.formulas import evaluate, fire_once
from skm_infer.simulation.engine.machine import call, pointer, where
from skm_infer.simulation.engine.random import exponential, load_state, store_state, uniform
from skm_infer.simulation.engine.structures import BRANCHES, DONE, NOT_FINITE, Tables, Work

_BURST = 1 << 16


def unrolled_loop(
    load: Callable, store: Callable, running_sums: Callable, fire: Callable
) -> Callable[..., float]:
    """The loop over a small network's generated steps, which keep its counts in registers.

    It returns the number of jumps, or NaN if a hazard is not finite.
    """

    def loop(values: Any, time: Any, random: Any, end: float) -> float:
        counts, now, state = load(values), time[0], load_state(random)
        jumps = 0.0
        while jumps < _BURST:
            wait, state = exponential(state)
            share, state = uniform(state)
            sums = running_sums(counts, values)
            later = now + wait / abs(sums[-1])  # a total of -0.0 would turn time back
            if not (later < end) & (sums[-1] < np.inf):
                if sums[-1] < np.inf:
                    now = end
                else:
                    jumps = np.nan
                break
            now = later
            counts = fire(counts, sums, share * sums[-1])
            jumps += 1.0
        store(counts, values)
        store_state(state, random)
        time[0] = now
        return jumps

    return loop


@compiled(forceinline=True)
def unrolled_burst(tables: Tables, work: Work, end: float) -> int:
    """A burst of the network's own `unrolled_loop`."""
    values, time = pointer(work.values, 0), pointer(work.values, tables.time)
    jumps = call(tables.unrolled, (values, time, pointer(work.random, 0), end))
    work.meter[0].steps += jumps
    return NOT_FINITE if np.isnan(jumps) else DONE


@compiled(forceinline=True)
def _add_up(tree: np.ndarray, node: Any) -> None:
    first = BRANCHES * node + 1
    tree[node] = (tree[first] + tree[first + 1]) + (tree[first + 2] + tree[first + 3])


@compiled(forceinline=True)
def _descend(tree: np.ndarray, first_leaf: int, target: float) -> np.int64:
    """The leaf under which `target` falls. Which way it goes is random, so it does not branch."""
    node = np.uint32(0)
    while node < first_leaf:
        first = BRANCHES * node + 1
        one = tree[first]
        two = one + tree[first + 1]
        three = two + tree[first + 2]
        node = np.uint32(first + (one <= target) + (two <= target) + (three <= target))
        below = max(where(one <= target, one, 0.0), where(two <= target, two, 0.0))
        target -= max(below, where(three <= target, three, 0.0))
    return np.int64(node)


@compiled()
def sparse_burst(tables: Tables, work: Work, end: float) -> int:
    """A burst for any network: a jump renews only the hazards that it changes, and their sums.

    Each sum is formed anew from its terms, so rounding errors never build up.
    """
    formulas, reactions, values, tree = tables.formulas, tables.reactions, work.values, work.tree
    first_leaf, dependents = reactions.first_leaf, reactions.dependents
    ancestors, triggers = reactions.ancestors, reactions.triggers
    for reaction in range(formulas.drifts):
        tree[first_leaf + reaction] = evaluate(formulas, reaction, values)
    for node in range(first_leaf - 1, -1, -1):
        _add_up(tree, np.uint32(node))
    now, state = values[tables.time], load_state(work.random)
    jumps, is_triggered = 0, False
    while jumps < _BURST and not is_triggered and tree[0] < np.inf:
        wait, state = exponential(state)
        share, state = uniform(state)
        later = now + wait / abs(tree[0])
        if not later < end:
            now = end
            break
        leaf = _descend(tree, first_leaf, share * tree[0])
        if tree[leaf] == 0.0:  # rounding has carried the target past the last hazard
            continue
        now, jumps, fired = later, jumps + 1, np.uint32(leaf - first_leaf)
        state = fire_once(tables, work, fired, state)
        for k in range(dependents.starts[fired], dependents.starts[fired + 1]):
            dependent = dependents.items[k]
            tree[np.uint32(first_leaf + dependent)] = evaluate(formulas, dependent, values)
        for k in range(ancestors.starts[fired], ancestors.starts[fired + 1]):
            _add_up(tree, ancestors.items[k])
        for k in range(triggers.starts[fired], triggers.starts[fired + 1]):
            is_triggered |= has_changed(tables, work, np.int64(triggers.items[k]))
    values[tables.time] = now
    store_state(state, work.random)
    work.meter[0].steps += jumps
    return DONE if is_triggered or tree[0] < np.inf else NOT_FINITE
