"""Finding the switches of events' conditions within a step, as `network/events.py` says."""

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.events import test_conditions
from skm_infer.simulation.engine.formulas import evaluate
from skm_infer.simulation.engine.structures import Tables, Work

_BISECTIONS = 53  # a double's digits
ORIGIN, TARGET = 0, 1  # the rows of `Work.line`


@compiled(forceinline=True)
def note(work: Work, row: int) -> None:
    """Make the present values one end of the line."""
    for slot in range(work.line.shape[1]):
        work.line[row, slot] = work.values[slot]


@compiled(forceinline=True)
def note_levels(tables: Tables, work: Work, first: int, end: int) -> None:
    """Note the present values of the switches with these formula numbers."""
    for k in range(first, end):
        work.levels[k - first] = evaluate(tables.formulas, k, work.values)


@compiled(forceinline=True)
def has_switched(tables: Tables, work: Work, first: int, end: int) -> bool:
    """Whether any of them differs from what was noted."""
    for k in range(first, end):
        level, before = evaluate(tables.formulas, k, work.values), work.levels[k - first]
        if level != before and not (np.isnan(level) and np.isnan(before)):
            return True
    return False


@compiled()
def next_switch(tables: Tables, work: Work, end: float) -> float:
    """The time of the first foreseen switch, or else `end`."""
    formulas, now, line = tables.formulas, work.values[tables.time], work.line
    note(work, ORIGIN)
    note(work, TARGET)
    line[TARGET, tables.time] = last = end - work.meter[0].margin * abs(end)
    if not now < last:
        return end
    for clock in tables.events.clocks:
        speed = evaluate(formulas, formulas.drifts + clock, work.values)
        line[TARGET, tables.first_variable + clock] += speed * (last - now)
    share = _first_switch(tables, work, formulas.foreseen, formulas.watched, 0.0)
    found = work.values[tables.time] if share < 1.0 else end
    _move_to(work, 0.0)
    return found


@compiled()
def watch(tables: Tables, work: Work) -> None:
    """Test the conditions at each watched switch between the line's origin and the present."""
    formulas, share = tables.formulas, 0.0
    note(work, TARGET)
    while share < 1.0:
        share = _first_switch(tables, work, formulas.watched, formulas.assignments, share)
        if share < 1.0:
            test_conditions(tables, work)
    for slot in range(work.line.shape[1]):
        work.values[slot] = work.line[TARGET, slot]


@compiled(forceinline=True)
def _move_to(work: Work, share: float) -> None:
    for slot in range(work.line.shape[1]):
        origin = work.line[ORIGIN, slot]
        work.values[slot] = origin + (work.line[TARGET, slot] - origin) * share


@compiled()
def _first_switch(tables: Tables, work: Work, first: int, end: int, after: float) -> float:
    """Move to the share of the line at which a switch next jumps; 1 if none does."""
    begin, finish = work.line[ORIGIN, tables.time], work.line[TARGET, tables.time]
    least = (abs(begin) + abs(finish)) / (finish - begin) if finish > begin else 1.0
    low, high = after + work.meter[0].spacing * least, 1.0
    _move_to(work, after)
    note_levels(tables, work, first, end)
    _move_to(work, high)
    if low < high and has_switched(tables, work, first, end):
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            _move_to(work, middle)
            low, high = (low, middle) if has_switched(tables, work, first, end) else (middle, high)
        _move_to(work, high)
    return high
