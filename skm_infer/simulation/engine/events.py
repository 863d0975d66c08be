"""The events of one instant, with all that they set off."""

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.formulas import evaluate
from skm_infer.simulation.engine.machine import INLINED, INNER
from skm_infer.simulation.engine.structures import BAD_ASSIGNMENT, CASCADE, DONE, Tables, Work

_SPENT = 1 << 30  # in the queue, in place of an event that has fired or been withdrawn


@compiled(**INLINED)
def has_changed(tables: Tables, work: Work, event: int) -> bool:
    """Whether an event's condition differs from when it was last tested."""
    formulas = tables.formulas
    return (evaluate(formulas, formulas.conditions + event, work.values) != 0) != work.holds[event]


@compiled(**INLINED)
def any_changed(tables: Tables, work: Work) -> bool:
    """Whether `settle` has anything to do. Merely passing it its arguments takes a while."""
    is_changed = False
    for event in tables.events.conditional:
        is_changed |= has_changed(tables, work, np.int64(event))
    return is_changed


@compiled(**INNER)
def enqueue(tables: Tables, work: Work, event: int, length: int) -> int:
    """Put an event in the queue, with the values of this moment. Returns the new length."""
    if length < len(work.queue):
        work.queue[length] = event
        first = tables.events.targets.starts[event]
        for k in range(first, tables.events.targets.starts[event + 1]):
            value = evaluate(tables.formulas, tables.formulas.assignments + k, work.values)
            work.queued_values[length, k - first] = value
    return length + 1


@compiled(**INNER)
def settle(tables: Tables, work: Work, length: int) -> int:
    """Fire the `length` queued events and those whose conditions turn true, first written first."""
    events, queue = tables.events, work.queue
    while True:
        for event in events.conditional:
            if has_changed(tables, work, np.int64(event)):
                work.holds[event] = not work.holds[event]
                if work.holds[event]:
                    length = enqueue(tables, work, np.int64(event), length)
                elif not events.persistent[event]:
                    for place in range(min(length, len(queue))):
                        if queue[place] == event:
                            queue[place] = _SPENT
        if length > len(queue):
            return CASCADE
        place = 0
        for other in range(length):
            if queue[other] < queue[place]:
                place = other
        if length == 0 or queue[place] == _SPENT:
            return DONE
        if not _assign(tables, work, place):
            return BAD_ASSIGNMENT


@compiled(**INNER)
def _assign(tables: Tables, work: Work, place: int) -> bool:
    event, targets = work.queue[place], tables.events.targets
    if not tables.events.uses_trigger_values[event]:
        enqueue(tables, work, event, place)
    work.queue[place] = _SPENT
    work.meter[0].culprit = event
    for k in range(targets.starts[event], targets.starts[event + 1]):
        slot, value = targets.items[k], work.queued_values[place, k - targets.starts[event]]
        work.values[slot] = np.rint(value) if tables.is_whole[slot] else value
        if not abs(value) < np.inf:
            return False
    return True
