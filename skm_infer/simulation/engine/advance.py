"""From one breakpoint to the next, under each dynamics.

`advance(tables, work, end, dt)` leaves the conditions at `end` itself untested: the caller tests
them together with the timed events of that instant.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import call_kernel
from skm_infer.simulation.engine.events import any_changed, settle
from skm_infer.simulation.engine.formulas import evaluate, fire
from skm_infer.simulation.engine.guards import check_outlook, check_states
from skm_infer.simulation.engine.machine import is_raised
from skm_infer.simulation.engine.random import State, load_state, normal, poisson, store_state
from skm_infer.simulation.engine.structures import (
    CANCELLED,
    CASCADE,
    CLE,
    DONE,
    LEAP,
    MEAN,
    NOT_FINITE,
    Tables,
    Work,
)
from skm_infer.simulation.engine.switches import ORIGIN, next_switch, note, watch


@compiled(forceinline=True)
def _count_steps(gap: float, dt: float) -> int:
    return max(1, math.ceil(gap / dt - 1e-9))


@compiled(forceinline=True)
def _draw_moves(tables: Tables, work: Work, span: float, state: State) -> State:
    formulas = tables.formulas
    for variable in tables.stepped:
        work.moves[variable] = span * evaluate(formulas, formulas.drifts + variable, work.values)
        noise = evaluate(formulas, formulas.noises + variable, work.values)
        if noise != 0.0 and tables.stepping != MEAN:
            z, state = normal(state)
            work.moves[variable] += noise * math.sqrt(span) * z
    return state


@compiled(forceinline=True)
def _begin_move(tables: Tables, work: Work) -> None:
    if tables.formulas.watched < tables.formulas.assignments:
        note(work, ORIGIN)


@compiled(forceinline=True)
def _finish_move(tables: Tables, work: Work, is_last: bool) -> int:
    for variable in tables.stepped:
        work.values[tables.first_variable + variable] += work.moves[variable]
    status = CANCELLED if is_raised(work.cancelled) else check_states(tables, work)
    if status == DONE and tables.formulas.watched < tables.formulas.assignments:
        watch(tables, work)
    if status != DONE or is_last or not any_changed(tables, work):
        return status
    return settle(tables, work)


@compiled(forceinline=True)
def _stop_before(tables: Tables, work: Work, end: float) -> float:
    """Where a move towards `end` must stop."""
    is_foreseen = tables.formulas.foreseen < tables.formulas.watched
    return next_switch(tables, work, end) if is_foreseen else end


@compiled(forceinline=True)
def _euler_step(tables: Tables, work: Work, span: float, state: State) -> tuple[bool, State]:
    """The Poisson leap or the Euler-Maruyama scheme, with noise drawn for each reaction."""
    values, means = work.values, work.tree
    for reaction in range(tables.formulas.drifts):
        means[reaction] = span * evaluate(tables.formulas, reaction, values)
        if not means[reaction] < np.inf:
            return False, state
    state = _draw_moves(tables, work, span, state)
    for reaction in range(tables.formulas.drifts):
        times = means[reaction]
        if tables.stepping == LEAP:
            times, state = poisson(times, state)
        elif tables.stepping == CLE:
            z, state = normal(state)
            times += math.sqrt(times) * z
        fire(tables.reactions, reaction, times, values)
    return True, state


@compiled(forceinline=True)
def _traced_step(tables: Tables, work: Work, span: float, state: State) -> tuple[bool, State]:
    """As `simulation/traced.py` describes. Every lane follows the one run."""
    for row in range(len(work.innovations) if tables.stepping != MEAN else 0):
        z, state = normal(state)
        for lane in range(work.innovations.shape[1]):
            work.innovations[row, lane] = z
    last = len(work.values) - 1
    work.values[last] = span
    call_kernel(work.traced, last)
    work.values[tables.time] += span  # a rate that has failed on the way shows at the end
    return work.values[last] == span, state


@compiled()
def advance_by_steps(tables: Tables, work: Work, end: float, dt: float) -> int:
    """Equal steps, each split at any foreseen switch."""
    values, begin = work.values, work.values[tables.time]
    steps = _count_steps(end - begin, dt)
    step, parts, length, state = 1, 0, (end - begin) / steps, load_state(work.random)
    while step <= steps:
        whole = end if step == steps else begin + step * length
        stop = _stop_before(tables, work, whole)
        span = length if stop == whole and parts == 0 else stop - values[tables.time]
        _begin_move(tables, work)
        if len(work.traced):
            is_finite, state = _traced_step(tables, work, span, state)
        else:
            is_finite, state = _euler_step(tables, work, span, state)
        if not is_finite:
            return NOT_FINITE
        values[tables.time] = stop
        step, parts = (step + 1, 0) if stop == whole else (step, parts + 1)
        status = _finish_move(tables, work, step > steps)
        if status != DONE or parts > len(work.queue):
            return CASCADE if status == DONE else status
    store_state(state, work.random)
    return DONE


def advance_by_jumps(burst: Callable, patience: float, integrates: bool) -> Any:
    """The jump process, by bursts. Noisy variables stand still for a step and then move.

    `patience` is the number of steps that a run is granted before its outlook counts. A burst
    that `integrates` finds every switch for itself.
    """

    @compiled(forceinline=True)
    def jump_until(tables: Tables, work: Work, end: float) -> int:
        while True:
            stop = end
            if not integrates and tables.formulas.foreseen < tables.formulas.watched:
                reach = min(end, work.values[tables.time] + work.meter[0].longest)
                stop = next_switch(tables, work, reach)
                work.meter[0].steps += 1.0
            status, now = burst(tables, work, stop), work.values[tables.time]
            if status == DONE:
                status = CANCELLED if is_raised(work.cancelled) else check_states(tables, work)
            if status == DONE:
                status = check_outlook(work, now, patience)
            if status != DONE or now == end:
                return status
            status = settle(tables, work)
            if status != DONE:
                return status

    @compiled()
    def advance(tables: Tables, work: Work, end: float, dt: float) -> int:
        begin = work.values[tables.time]
        steps = _count_steps(end - begin, dt)
        span = (end - begin) / steps
        for step in range(1, steps + 1):
            store_state(_draw_moves(tables, work, span, load_state(work.random)), work.random)
            status = jump_until(tables, work, end if step == steps else begin + step * span)
            if status == DONE:
                _begin_move(tables, work)
                status = _finish_move(tables, work, step == steps)
            if status != DONE:
                return status
        return DONE

    return advance
