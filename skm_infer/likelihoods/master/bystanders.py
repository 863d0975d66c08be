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
from skm_infer.likelihoods.master.forward import fire_listed
from skm_infer.likelihoods.master.moves import (
    clear_input,
    margin,
    sum_series,
    tabulate,
    terms,
)
from skm_infer.likelihoods.master.stages import MOVE, START, WEIGH
from skm_infer.likelihoods.master.work import (
    HAZARDS,
    ONWARD,
    Work,
    blocks,
    clear,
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


@compiled()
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
    x, held, stage = work.listed[:, 0], (-1, -1), -1
    for node in range(len(path)):
        moves = 0
        while True:
            done, stage = stage, shown[node]
            while work.stages[stage].parent != done and work.stages[stage].kind != START:
                stage = work.stages[stage].parent
            record, is_sound = work.stages[stage], True
            if record.kind == START:
                for i in range(len(x)):
                    x[i] = normal(stream)
            if record.kind != MOVE and record.kind != WEIGH:
                fire_listed(work, stage, 1)
            if record.kind == MOVE and record.gap > 0:
                first = _prepare(work, stage, path[node])
                needed = terms(work.task[0].fastest * record.gap, depth)
                size, end = blocks(record.size) * LANES, arrivals[node, moves]
                is_sound = first >= 0 and needed * (size + 1) <= len(room)
                if is_sound:
                    if held != (stage, first):
                        _iterate(work, first, size, int(needed), room)
                    held, jumps = (stage, first), room[int(needed) * size :][: int(needed)]
                    count = _draw_jumps(work, record.gap, end, size, room, jumps, stream)
                    is_sound = _follow(work, stage, reactions, jumps[:count], stream)
            if record.kind <= MOVE:
                box, offset = work.boxes[stage], work.offsets[stage]
                find_state(box, work.basis, offset, arrivals[node, moves], path[node])
                for i in range(len(x)):
                    followed = x[i] if is_sound else math.nan
                    x[i] = followed if reactions.is_bystander[i] else path[node, i]
                moves += 1
            if stage == shown[node]:
                break
        for i in range(len(x)):
            path[node, i] = x[i]


@compiled(forceinline=True)
def _prepare(work: Work, stage: int, spare: np.ndarray) -> int:
    """Tabulate a move's rates, which may use the list, and return the listed state's cell."""
    for i in range(len(spare)):
        spare[i] = work.listed[i, 0]
    tabulate(work, stage, work.stages[stage].size, stage)
    for i in range(len(spare)):
        work.listed[i, 0] = spare[i]
    _change(work, stage, work.jumps[-1])
    return int(work.targets[0])


@compiled()
def _change(work: Work, stage: int, change: np.ndarray) -> None:
    """Add to the listed state in the course of a move, and fire what that triggers."""
    task = work.task[0]
    use_box(work, stage, 1, stage)
    task.node, task.before, task.is_jump, task.change = (
        task.node - 1,
        task.now,
        1,
        change.ctypes.data,
    )
    run_on_list(work, ONWARD, 1)


@compiled(forceinline=True)
def _iterate(work: Work, first: int, size: int, count: int, iterates: np.ndarray) -> None:
    """Fill each row k of (count, size) with the distribution k steps on from a cell."""
    task = work.task[0]
    task.terms, task.first, task.weight, task.backward = 2, 1, 1.0, 0
    task.spent += count * (_STEP + _CELL * size * len(work.shifts))
    clear(iterates[: count * size])
    iterates[first] = 1.0
    for k in range(1, count):
        clear_input(work, size)
        for cell in range(size):
            work.vectors[0, margin(work) + cell] = iterates[(k - 1) * size + cell]
        sum_series(work, 0, iterates[k * size : (k + 1) * size])


@compiled(forceinline=True)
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
        for j in range(len(work.shifts)):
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


@compiled(forceinline=True)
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
            rate = _hazards(work, stage, reactions, np.int64(_STAYS))
            left += math.log(uniform(stream)) / rate if rate > 0 else -math.inf
            if not left > later:
                break
            if (firings := firings + 1) > ROOM:
                return False
            _change(work, stage, reactions.changes[choose(reactions.hazards, rate, stream)])
        left = later
        if k < len(jumps):
            rate = _hazards(work, stage, reactions, int(jumps[k]))
            _change(work, stage, reactions.changes[choose(reactions.hazards, rate, stream)])
    return True


@compiled()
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
