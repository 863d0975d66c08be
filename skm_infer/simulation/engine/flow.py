"""The jump process where hazards, variables or conditions change between jumps.

The flowing variables are integrated together with the total hazard, by the pair of Dormand and
Prince (1980). A jump comes when the hazard's integral reaches an exponential draw. No step passes
a change in any switch.
"""

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.events import any_changed
from skm_infer.simulation.engine.formulas import evaluate, fire_once
from skm_infer.simulation.engine.random import State, exponential, load_state, store_state, uniform
from skm_infer.simulation.engine.structures import DONE, NOT_FINITE, Tables, Work
from skm_infer.simulation.engine.switches import has_switched, note_levels

_TOLERANCE = 1e-9  # relative for a variable, absolute for the hazard's integral
_BURST = 1 << 12
_RESOLUTION = 2.0**-50  # of a time, relative to its size

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)

# The rows of `Work.stages` after the seven slopes. Its last column is for the hazard.
_ORIGIN, _PEAK = 7, 8


@compiled(forceinline=True)
def _begin_step(tables: Tables, work: Work) -> float:
    """Note the switches, the variables and their slopes. Returns the total hazard."""
    formulas, values, stages = tables.formulas, work.values, work.stages
    note_levels(tables, work, formulas.switches, formulas.foreseen)
    for k, variable in enumerate(tables.flowing):
        stages[0, k] = evaluate(formulas, formulas.drifts + variable, values)
        stages[_ORIGIN, k] = values[tables.first_variable + variable]
        stages[_PEAK, k] = max(stages[_PEAK, k], abs(stages[_ORIGIN, k]))
    total = varying = 0.0
    for reaction in range(formulas.drifts):
        work.tree[reaction] = evaluate(formulas, reaction, values)
        total += work.tree[reaction]
    for reaction in tables.varying:
        varying += work.tree[reaction]
    stages[0, -1], stages[_ORIGIN, -1] = total, max(total - varying, 0.0)
    return total


@compiled(forceinline=True)
def _try_step(tables: Tables, work: Work, begin: float, end: float) -> tuple[float, float]:
    """Move the values to `end`. Returns the hazard's integral and the error over its tolerance."""
    formulas, values, stages, span = tables.formulas, work.values, work.stages, end - begin
    last_moment = np.nextafter(end, begin)  # a switch at `end` belongs to the next step
    for stage in range(1, 7):
        values[tables.time] = min(begin + _NODES[stage] * span, last_moment)
        for k, variable in enumerate(tables.flowing):
            slope = 0.0
            for earlier in range(stage):
                slope += _WEIGHTS[stage, earlier] * stages[earlier, k]
            values[tables.first_variable + variable] = stages[_ORIGIN, k] + span * slope
        for k, variable in enumerate(tables.flowing):
            stages[stage, k] = evaluate(formulas, formulas.drifts + variable, values)
        stages[stage, -1] = stages[_ORIGIN, -1]
        for reaction in tables.varying:
            stages[stage, -1] += evaluate(formulas, reaction, values)
    values[tables.time] = end
    integral = squares = 0.0
    for stage in range(6):
        integral += span * _WEIGHTS[6, stage] * stages[stage, -1]
    for k in range(len(tables.flowing) + 1):
        error, size = 0.0, 1.0
        for stage in range(7):
            error += span * _ERROR_WEIGHTS[stage] * stages[stage, k]
        if k < len(tables.flowing):
            reached = values[tables.first_variable + tables.flowing[k]]
            size = max(abs(stages[_ORIGIN, k]), abs(reached), 1e-6 * stages[_PEAK, k], 1e-290)
        squares += (error / size) ** 2
    return integral, np.sqrt(squares) / _TOLERANCE


@compiled(forceinline=True)
def _has_switched(tables: Tables, work: Work) -> bool:
    return has_switched(tables, work, tables.formulas.switches, tables.formulas.foreseen)


@compiled()
def _first_switch(tables: Tables, work: Work, begin: float, end: float) -> float:
    meter = work.meter[0]
    before, middle = begin, begin + meter.spacing * max(abs(begin), 1e-4 * meter.longest)
    earliest = middle
    while before < middle < end and end > earliest:
        _try_step(tables, work, begin, middle)
        if _has_switched(tables, work):
            end = middle
        else:
            before = middle
        middle = before + (end - before) / 2
    return end


@compiled(forceinline=True)
def _step(
    tables: Tables, work: Work, end: float, wait: float, length: float
) -> tuple[float, float, bool]:
    """Step at most to `end`, the next switch, or where the hazard's integral reaches `wait`.

    Returns the integral, the length to try next, and whether a switch has changed.
    """
    begin, total = work.values[tables.time], _begin_step(tables, work)
    shortest = _RESOLUTION * max(abs(begin), abs(end))
    span = min(length, wait / total) if total > 0.0 else length
    while True:
        work.meter[0].steps += 1.0
        target = min(max(begin + span, np.nextafter(begin, end)), end)
        integral, error = _try_step(tables, work, begin, target)
        is_at_switch = _has_switched(tables, work)
        if is_at_switch:
            target = _first_switch(tables, work, begin, target)
            integral, error = _try_step(tables, work, begin, target)
        span = target - begin
        if not error <= 1.0 and span > 2.0 * shortest:
            span = length = span * (max(0.2, 0.9 * error**-0.2) if error < np.inf else 0.2)
        elif integral > wait + _TOLERANCE and span > 2.0 * shortest:
            span *= min(wait / integral, 1.0 - shortest / span)
        else:
            growth = 5.0 if error < 2e-4 else 0.9 * error**-0.2
            length = min(max(length, growth * span, shortest), work.meter[0].longest)
            return integral, length, is_at_switch


@compiled(forceinline=True)
def _jump(tables: Tables, work: Work, state: State) -> State:
    share, state = uniform(state)
    target = share * _begin_step(tables, work)
    passed = 0.0
    for reaction in range(tables.formulas.drifts):
        passed += work.tree[reaction]
        if target < passed:
            return fire_once(tables, work, reaction, state)
    return state


@compiled()
def flowing_burst(tables: Tables, work: Work, end: float) -> int:
    """A burst, as `jumps` describes it, of a network with something that flows."""
    wait, state = exponential(load_state(work.random))
    length = work.meter[0].longest
    for _ in range(_BURST):
        begin = work.values[tables.time]
        integral, length, is_changed = _step(tables, work, end, wait, length)
        if not work.stages[0, -1] < np.inf:
            work.values[tables.time] = begin
        if not abs(integral) < np.inf:
            return NOT_FINITE
        wait -= integral
        # A switch is served first: it is as good as certain not to share its instant with a jump.
        if wait <= _TOLERANCE and not is_changed:
            state = _jump(tables, work, state)
            wait, state = exponential(state)
            is_changed = any_changed(tables, work)
        if is_changed or work.values[tables.time] == end:
            break
    store_state(state, work.random)
    return DONE
