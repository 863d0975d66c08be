"""Fills in, on a drawn path, the states that no data depend on and that the sets leave out.

Between two nodes the jumps of the other states are drawn given both ends, by uniformisation
(Hobolth and Stone 2009). The whole state follows them, and meanwhile Gillespie's method fires the
reactions that change bystanders alone.
"""

import math
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.master.backward import choose
from skm_infer.likelihoods.master.moves import (
    clear_input,
    margin,
    sum_series,
    tabulate,
    terms,
)
from skm_infer.likelihoods.master.stages import ARRIVE, LEAVE, MOVE, START
from skm_infer.likelihoods.master.work import (
    EVENTS,
    HAZARDS,
    INNER,
    ONWARD,
    PLAIN,
    STATES,
    Work,
    blocks,
    clear,
    find_cell,
    find_state,
    run_on_list,
    use_box,
)
from skm_infer.likelihoods.streams import normal, uniform
from skm_infer.tracing.values import LANES

ROOM = 30_000_000  # numbers for one move's iterates; past it, or past as many firings, they are NaN

_STAYS = -1  # in place of a jump; it is also what a bystanders' reaction has for its jump
_FIRING, _STEP, _CELL = 40.0, 60.0, 0.5  # nanoseconds


class Reactions(NamedTuple):
    changes: np.ndarray  # (reactions, states)
    jump_of: np.ndarray  # (reactions,)
    hazards: np.ndarray  # (reactions,) to work in
    is_bystander: np.ndarray  # (states,)


@compiled(**PLAIN)
def add_bystanders(
    work: Work,
    depth: float,
    reactions: Reactions,
    shown: np.ndarray,
    arrivals: np.ndarray,
    room: np.ndarray,
    stream: np.ndarray,
    path: np.ndarray,
) -> None:
    """`arrivals` and path (nodes, states) are as `draw_cells` left them."""
    x, held = work.listed[:, 0], (-1, -1)
    for node in range(len(path)):
        stage, events = shown[node], -1
        while work.stages[stage].kind > MOVE:
            events = stage if work.stages[stage].kind == ARRIVE else events
            stage = work.stages[stage].parent
        record, box = work.stages[stage], work.boxes[stage]
        if record.kind == START:
            for i in range(len(x)):
                x[i] = normal(stream)
            _fire(work, stage, STATES)
        else:
            if work.stages[record.parent].kind == LEAVE:
                _fire(work, record.parent, ONWARD)
            for i in range(len(x)):
                path[node, i] = x[i]
            tabulate(work, stage, record.size, stage)
            for i in range(len(x)):  # which may have used the list
                x[i] = path[node, i]
            needed = terms(work.task[0].fastest * record.gap, depth)
            size, first = blocks(record.size) * LANES, find_cell(box, work.coordinates, x)
            is_done = first >= 0 and needed * (size + 1) <= len(room)
            if is_done:
                if held != (stage, first):
                    _iterate(work, first, size, int(needed), room)
                held, jumps = (stage, first), room[int(needed) * size :][: int(needed)]
                count = _draw_jumps(work, record.gap, arrivals[node], size, room, jumps, stream)
                is_done = _follow(work, stage, reactions, jumps[:count], stream)
            for i in range(len(x)):
                x[i] = x[i] if is_done else math.nan
        find_state(box, work.basis, work.offsets[stage], arrivals[node], path[node])
        for i in range(len(x)):
            x[i] = x[i] if reactions.is_bystander[i] else path[node, i]
        if events >= 0:
            _fire(work, events, EVENTS)
        for i in range(len(x)):
            path[node, i] = x[i]


@compiled(**INNER)
def _fire(work: Work, stage: int, code: int) -> None:
    use_box(work, stage, 1, stage)
    work.task[0].is_jump = 0
    run_on_list(work, code, 1)


@compiled(**INNER)
def _iterate(work: Work, first: int, size: int, count: int, iterates: np.ndarray) -> None:
    """Fill each row k of (count, size) with the distribution k steps on from a cell."""
    task = work.task[0]
    task.terms, task.first, task.weight, task.backward = 2, 1, 1.0, 0
    task.spent += count * (_STEP + _CELL * size * len(work.jumps))
    clear(iterates[: count * size])
    iterates[first] = 1.0
    for k in range(1, count):
        clear_input(work, size)
        for cell in range(size):
            work.vectors[0, margin(work) + cell] = iterates[(k - 1) * size + cell]
        sum_series(work, 0, iterates[k * size : (k + 1) * size])


@compiled(**INNER)
def _draw_jumps(
    work: Work,
    gap: float,
    cell: int,
    size: int,
    iterates: np.ndarray,
    jumps: np.ndarray,
    stream: np.ndarray,
) -> int:
    """Fill in the steps of the uniformised chain that ends in a cell, and return their number."""
    task, total = work.task[0], 0.0
    mean = task.fastest * gap
    for k in range(len(jumps)):
        chance = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1.0))
        jumps[k] = chance * iterates[k * size + cell]
        total += jumps[k]
    count = choose(jumps, total, stream)
    task.spent += _STEP * len(jumps)
    for k in range(count - 1, -1, -1):
        earlier = iterates[k * size :]
        level, end = uniform(stream) * earlier[size + cell] * task.fastest, cell
        jumps[k] = _STAYS
        for j in range(len(work.jumps)):
            source = end - work.shifts[j]
            if level > 0 and 0 <= source < size:
                level -= work.rates[j, margin(work) + end] * earlier[source]
                jumps[k], cell = (j, source) if level <= 0 else (_STAYS, end)
        for link in range(task.links):
            source = work.links[0, link]
            if level > 0 and work.links[1, link] == end:
                level -= work.rates[-1, link] * earlier[source]
                jumps[k], cell = (work.links[2, link], source) if level <= 0 else (_STAYS, end)
    return count


@compiled(**INNER)
def _follow(
    work: Work, stage: int, reactions: Reactions, jumps: np.ndarray, stream: np.ndarray
) -> bool:
    """Take the listed state through a move, whose steps come at uniformly random times."""
    left = later = work.stages[stage].gap  # the time to go: now, and at the next step
    firings = 0
    for k in range(len(jumps) + 1):
        later *= uniform(stream) ** (1 / (len(jumps) - k)) if k < len(jumps) else 0.0
        if k < len(jumps) and jumps[k] == _STAYS:
            continue
        while True:
            rate = _hazards(work, stage, reactions, _STAYS)
            left += math.log(uniform(stream)) / rate if rate > 0 else -math.inf
            if not left > later:
                break
            if (firings := firings + 1) > ROOM:
                return False
            _react(work, stage, reactions, rate, stream)
        left = later
        if k < len(jumps):
            _react(work, stage, reactions, _hazards(work, stage, reactions, int(jumps[k])), stream)
    return True


@compiled(**INNER)
def _hazards(work: Work, stage: int, reactions: Reactions, jump: int) -> float:
    """Keep those of the reactions that make a jump, and return their sum."""
    task, total = work.task[0], 0.0
    use_box(work, stage, 1, stage)
    task.target, task.spent = reactions.hazards.ctypes.data, task.spent + _FIRING
    run_on_list(work, HAZARDS, 1)
    for j in range(len(reactions.hazards)):
        reactions.hazards[j] = reactions.hazards[j] if reactions.jump_of[j] == jump else 0.0
        total += reactions.hazards[j]
    return total


@compiled(**INNER)
def _react(work: Work, stage: int, reactions: Reactions, total: float, stream: np.ndarray) -> None:
    task, change = work.task[0], reactions.changes[choose(reactions.hazards, total, stream)]
    task.node, task.is_jump, task.change = work.stages[stage].node - 1, 1, change.ctypes.data
    run_on_list(work, ONWARD, 1)
