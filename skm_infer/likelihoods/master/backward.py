"""Backward passes: where the posterior of the path lies, and a draw from it."""

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.master.forward import follow_draw, follow_events
from skm_infer.likelihoods.master.moves import propagate
from skm_infer.likelihoods.master.stages import DRAW, MOVE, START, WEIGH
from skm_infer.likelihoods.master.work import (
    Work,
    blocks,
    clear,
    find_state,
    list_cells,
    part,
    transfer,
)
from skm_infer.likelihoods.streams import uniform
from skm_infer.tracing.values import LANES


@compiled(forceinline=True)
def _pull_back(
    work: Work, stage: int, posterior: np.ndarray, found: np.ndarray, depth: float
) -> None:
    """Turn a posterior of a stage's cell, which is overwritten, into one of its parent's cell."""
    record = work.stages[stage]
    before = work.stages[record.parent]
    here, source = work.masses[part(record)], work.masses[part(before)]
    for cell in range(len(here)):
        posterior[cell] = posterior[cell] / here[cell] if posterior[cell] > 0 else 0.0
    if record.kind == MOVE:
        propagate(work, stage, posterior, depth, np.bool_(True))
        transfer(posterior, work.boxes[stage], found, work.boxes[record.parent], 1.0)
    elif record.kind >= DRAW:
        follow_draw(work, stage, posterior, found, np.bool_(True))
    else:
        follow_events(work, stage)
        clear(found)
        for cell in range(before.size):
            if work.targets[cell] >= 0:
                found[cell] = posterior[int(work.targets[cell])]
    for cell in range(len(source)):
        found[cell] *= source[cell] / before.mass


@compiled()
def find_ranges(
    work: Work, depth: float, ends: np.ndarray, least: float, sums: np.ndarray, ranges: np.ndarray
) -> None:
    """Widen ranges (stages, 2, states) to the cells that at least `least` paths should be in.

    `ends` counts the experiments that end at each stage. `sums` is zeros, shaped as the masses.
    """
    for stage in range(len(work.stages) - 1, -1, -1):
        record = work.stages[stage]
        here, posterior = work.masses[part(record)], sums[part(record)]
        list_cells(work, stage, record.size, stage)
        for cell in range(record.size):
            posterior[cell] += ends[stage] * here[cell] / record.mass
            if posterior[cell] > least:
                for i in range(len(work.listed)):
                    ranges[stage, 0, i] = min(ranges[stage, 0, i], work.listed[i, cell])
                    ranges[stage, 1, i] = max(ranges[stage, 1, i], work.listed[i, cell])
        if record.kind != START:
            earlier, found = sums[part(work.stages[record.parent])], posterior
            if record.kind != WEIGH:
                found = work.vectors[3][: len(earlier)]
                _pull_back(work, stage, posterior, found, depth)
            for cell in range(len(found)):
                earlier[cell] += found[cell]


@compiled()
def draw_cells(
    work: Work,
    depth: float,
    shown: np.ndarray,
    lasts: np.ndarray,
    stream: np.ndarray,
    lists: np.ndarray,
    path: np.ndarray,
    arrivals: np.ndarray,
) -> None:
    """Fill path (nodes, states), and for each node the cells at which its start or moves end.

    Each stage has a list of the experiments that have been traced back to it, so that those in
    the same cell can share the work. `lists` is (4, room), filled with -1.
    """
    heads, following, cells, nodes = lists[0], lists[1], lists[2], lists[3]
    for e in range(len(lasts)):
        nodes[e], stage = lasts[e], shown[lasts[e]]
        record = work.stages[stage]
        cells[e] = choose(work.masses[part(record)], record.mass, stream)
        following[e], heads[stage] = heads[stage], e
    for stage in range(len(work.stages) - 1, -1, -1):
        record = work.stages[stage]
        only = 0 if record.kind == START else _only_cell(work, record.previous)
        is_known = only >= 0
        goal = record.previous if is_known else record.parent
        is_drawn = not is_known and record.kind != WEIGH
        known = work.vectors[2][: blocks(record.size) * LANES]
        found = work.vectors[3][: blocks(work.stages[record.parent].size) * LANES]
        while heads[stage] >= 0:
            e, heads[stage] = heads[stage], -1
            cell = cells[e]
            if is_drawn:
                clear(known)
                known[cell] = 1.0
                _pull_back(work, stage, known, found, depth)
            while e >= 0:
                after, to = following[e], stage
                if cells[e] == cell or not is_drawn:
                    to = goal
                    if nodes[e] >= 0 and shown[nodes[e]] == stage:
                        box, offset = work.boxes[stage], work.offsets[stage]
                        find_state(box, work.basis, offset, cells[e], path[nodes[e]])
                        nodes[e] -= 1
                    if record.kind <= MOVE:
                        _push(arrivals[nodes[e] + 1], cells[e])
                    if record.kind != WEIGH:
                        cells[e] = choose(found, 1.0, stream) if is_drawn else only
                if to >= 0:
                    following[e], heads[to] = heads[to], e
                e = after


@compiled(forceinline=True)
def _only_cell(work: Work, stage: int) -> int:
    """The one that has all of a stage's probability, as at a given start; or else -1."""
    masses, only = work.masses[part(work.stages[stage])], -1
    for cell in range(len(masses)):
        if masses[cell] > 0:
            if only >= 0:
                return -1
            only = cell
    return only


@compiled(forceinline=True)
def _push(row: np.ndarray, first: int) -> None:
    for i in range(len(row) - 1, 0, -1):
        row[i] = row[i - 1]
    row[0] = first


@compiled()
def choose(weights: np.ndarray, total: float, stream: np.ndarray) -> int:
    chosen, level = 0, uniform(stream) * total
    for cell in range(len(weights)):
        if weights[cell] > 0:
            chosen, level = cell, level - weights[cell]
            if level <= 0:
                break
    return chosen
