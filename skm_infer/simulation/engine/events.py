"""The events of one instant, with all that they set off."""

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import call_kernel
from skm_infer.simulation.engine.formulas import evaluate
from skm_infer.simulation.engine.random import load_state, normal, store_state
from skm_infer.simulation.engine.structures import BAD_ASSIGNMENT, CASCADE, DONE, Tables, Work

_SPENT = 1 << 30  # in the queue, in place of an event that has fired or been withdrawn


@compiled(forceinline=True)
def has_changed(tables: Tables, work: Work, event: int) -> bool:
    """Whether an event's condition differs from when it was last tested."""
    formulas = tables.formulas
    return (evaluate(formulas, formulas.conditions + event, work.values) != 0) != work.holds[event]


@compiled(forceinline=True)
def any_changed(tables: Tables, work: Work) -> bool:
    """Whether `settle` has anything to do. Merely passing it its arguments takes a while."""
    is_changed = work.meter[0].queued > 0
    for event in tables.events.conditional:
        is_changed |= has_changed(tables, work, np.int64(event))
    return is_changed


@compiled()
def enqueue(tables: Tables, work: Work, event: int) -> None:
    """Put an event in the queue, with the values of this moment."""
    meter = work.meter[0]
    if meter.queued < len(work.queue):
        _put(tables, work, event, meter.queued)
    meter.queued += 1


@compiled()
def test_conditions(tables: Tables, work: Work) -> None:
    """Queue the events whose conditions have turned true, and withdraw those that have lapsed."""
    for event in tables.events.conditional:
        if has_changed(tables, work, np.int64(event)):
            work.holds[event] = not work.holds[event]
            if work.holds[event]:
                enqueue(tables, work, np.int64(event))
            elif not tables.events.persistent[event]:
                for place in range(min(work.meter[0].queued, len(work.queue))):
                    if work.queue[place] == event:
                        work.queue[place] = _SPENT


@compiled()
def settle(tables: Tables, work: Work) -> int:
    """Fire the queued events and those whose conditions turn true, first written first."""
    queue, meter = work.queue, work.meter[0]
    while True:
        test_conditions(tables, work)
        if meter.queued > len(queue):
            return CASCADE
        place = 0
        for other in range(meter.queued):
            if queue[other] < queue[place]:
                place = other
        if meter.queued == 0 or queue[place] == _SPENT:
            meter.queued = 0
            return DONE
        if not _assign(tables, work, place):
            return BAD_ASSIGNMENT


@compiled()
def _put(tables: Tables, work: Work, event: int, place: int) -> None:
    work.queue[place], first = event, tables.events.targets.starts[event]
    for k in range(first, tables.events.targets.starts[event + 1]):
        value = evaluate(tables.formulas, tables.formulas.assignments + k, work.values)
        is_random = tables.events.arguments[k] < tables.events.arguments[k + 1]
        work.queued_values[place, k - first] = _draw(tables, work, k) if is_random else value


@compiled(forceinline=True)
def _draw(tables: Tables, work: Work, assignment: int) -> float:
    formulas, first = tables.formulas, tables.events.arguments[assignment]
    for k in range(first, tables.events.arguments[assignment + 1]):
        work.drawn[1 + k - first] = evaluate(formulas, formulas.arguments + k, work.values)
    work.drawn[0], state = normal(load_state(work.event_random))
    store_state(state, work.event_random)
    call_kernel(work.drawing, np.int64(assignment))
    return work.drawn[0]


@compiled()
def _assign(tables: Tables, work: Work, place: int) -> bool:
    event, targets = work.queue[place], tables.events.targets
    if not tables.events.uses_trigger_values[event]:
        _put(tables, work, event, place)
    work.queue[place] = _SPENT
    work.meter[0].culprit = event
    for k in range(targets.starts[event], targets.starts[event + 1]):
        slot, value = targets.items[k], work.queued_values[place, k - targets.starts[event]]
        work.values[slot] = np.rint(value) if tables.is_whole[slot] else value
        if not abs(value) < np.inf:
            return False
    return True
