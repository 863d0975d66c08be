"""From one breakpoint to the next, under each dynamics.

`advance(tables, work, end, dt)` leaves the conditions at `end` itself untested: the caller tests
them together with the timed events of that instant.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.simulation.engine.events import any_changed, settle
from skm_infer.simulation.engine.formulas import evaluate, fire
from skm_infer.simulation.engine.guards import check_outlook, check_states
from skm_infer.simulation.engine.machine import INLINED, INNER, is_raised
from skm_infer.simulation.engine.random import State, load_state, normal, poisson, store_state
from skm_infer.simulation.engine.structures import (
    CANCELLED,
    CLE,
    DONE,
    LEAP,
    MEAN,
    NOT_FINITE,
    Tables,
    Work,
)


@compiled(**INLINED)
def _count_steps(gap: float, dt: float) -> int:
    return max(1, math.ceil(gap / dt - 1e-9))


@compiled(**INLINED)
def _draw_moves(tables: Tables, work: Work, span: float, state: State) -> State:
    formulas = tables.formulas
    for variable in tables.stepped:
        work.moves[variable] = span * evaluate(formulas, formulas.drifts + variable, work.values)
        noise = evaluate(formulas, formulas.noises + variable, work.values)
        if noise != 0.0 and tables.stepping != MEAN:
            z, state = normal(state)
            work.moves[variable] += noise * math.sqrt(span) * z
    return state


@compiled(**INLINED)
def _finish_step(tables: Tables, work: Work, is_last: bool) -> int:
    for variable in tables.stepped:
        work.values[tables.first_variable + variable] += work.moves[variable]
    status = CANCELLED if is_raised(work.cancelled) else check_states(tables, work)
    if status != DONE or is_last or not any_changed(tables, work):
        return status
    return settle(tables, work, np.int64(0))


@compiled(**INNER)
def advance_by_steps(tables: Tables, work: Work, end: float, dt: float) -> int:
    """The Poisson leap or the Euler-Maruyama scheme, with noise drawn for each reaction."""
    values, means, begin = work.values, work.tree, work.values[tables.time]
    steps = _count_steps(end - begin, dt)
    span, state = (end - begin) / steps, load_state(work.random)
    for step in range(1, steps + 1):
        for reaction in range(tables.formulas.drifts):
            means[reaction] = span * evaluate(tables.formulas, reaction, values)
            if not means[reaction] < np.inf:
                return NOT_FINITE
        state = _draw_moves(tables, work, span, state)
        for reaction in range(tables.formulas.drifts):
            times = means[reaction]
            if tables.stepping == LEAP:
                times, state = poisson(times, state)
            elif tables.stepping == CLE:
                z, state = normal(state)
                times += math.sqrt(times) * z
            fire(tables.reactions, reaction, times, values)
        values[tables.time] = end if step == steps else begin + step * span
        status = _finish_step(tables, work, step == steps)
        if status != DONE:
            return status
    store_state(state, work.random)
    return DONE


def advance_by_jumps(burst: Callable, patience: float) -> Any:
    """The jump process, by bursts. Noisy variables stand still for a step and then move.

    `patience` is the number of steps that a run is granted before its outlook counts.
    """

    @compiled(**INLINED)
    def jump_until(tables: Tables, work: Work, end: float) -> int:
        while True:
            status, now = burst(tables, work, end), work.values[tables.time]
            if status == DONE:
                status = CANCELLED if is_raised(work.cancelled) else check_states(tables, work)
            if status == DONE:
                status = check_outlook(work, now, patience)
            if status != DONE or now == end:
                return status
            status = settle(tables, work, np.int64(0))
            if status != DONE:
                return status

    @compiled(**INNER)
    def advance(tables: Tables, work: Work, end: float, dt: float) -> int:
        begin = work.values[tables.time]
        steps = _count_steps(end - begin, dt)
        span = (end - begin) / steps
        for step in range(1, steps + 1):
            store_state(_draw_moves(tables, work, span, load_state(work.random)), work.random)
            status = jump_until(tables, work, end if step == steps else begin + step * span)
            if status == DONE:
                status = _finish_step(tables, work, step == steps)
            if status != DONE:
                return status
        return DONE

    return advance
