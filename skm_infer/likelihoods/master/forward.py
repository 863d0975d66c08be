"""The forward algorithm: each stage's distribution of the state, given the data before it."""

import math

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.master.moves import UNDECIDED, margin, propagate, tabulate
from skm_infer.likelihoods.master.stages import ARRIVE, MOVE, START, WEIGH
from skm_infer.likelihoods.master.task import FRACTION, NO_HAZARD
from skm_infer.likelihoods.master.work import (
    DATA,
    EVENTS,
    INNER,
    MASSES,
    ONWARD,
    PLAIN,
    STATES,
    Work,
    clear,
    find_cell,
    find_state,
    note_stray,
    part,
    run,
    run_on_list,
    transfer,
    use_box,
)

FINISHED, TOO_DEAR = -1, -2

_LEAST_MASS = 1e-280  # whose reciprocal leaves room to work in
_FAR_DEVIATE = 5.0  # a box should hold the starts that are drawn from as far out as this
_STRAY = 1e-9  # and the results of events that have this probability
_STAGE, _WEIGHED, _LISTED, _DRAWN = 70.0, 2.0, 15.0, 300.0  # nanoseconds, for a stage or a cell


@compiled(**PLAIN, fastmath={"reassoc", "contract"})
def forward(work: Work, depth: float) -> int:
    """Fill in every stage. Returns `FINISHED`, `TOO_DEAR`, or the stage that left nothing."""
    task = work.task[0]
    task.spent, task.unsound, task.broken, task.tabulated, task.flaw = 0.0, 0.0, 0.0, -1, 0
    for group in work.groups:
        group.method = UNDECIDED
    for stage in range(len(work.stages)):
        record = work.stages[stage]
        parent, before = record.parent, work.stages[record.parent]
        here, source = work.masses[part(record)], work.masses[part(before)]
        log_scale = 0.0 if record.kind == START else before.log_likelihood
        for i in range(work.offsets.shape[1]):
            work.offsets[stage, i] = work.offsets[parent, i]
        task.spent += _STAGE
        if record.kind == START:
            _start(work, stage, here)
        elif record.kind == WEIGH:
            use_box(work, stage, record.size, stage)
            task.source, task.target = source.ctypes.data, here.ctypes.data
            run(work, DATA)
            task.spent += _WEIGHED * record.size
            log_scale += task.log_scale - math.log(before.mass)
        elif record.kind == MOVE:
            transfer(source, work.boxes[parent], here, work.boxes[stage], 1 / before.mass)
            if not propagate(work, stage, here, depth, False):
                return TOO_DEAR
            if task.unsound:
                _drop_unsound(work, stage, here)
        else:
            follow_events(work, stage)
            clear(here)
            for cell in range(before.size):
                if work.targets[cell] >= 0:
                    here[work.targets[cell]] += source[cell] / before.mass
        mass = 0.0
        for cell in range(len(here)):
            mass += here[cell]
        if not mass > _LEAST_MASS:
            return stage
        record.mass, record.log_likelihood = mass, log_scale + math.log(mass)
    return FINISHED


@compiled(**INNER)
def follow_events(work: Work, stage: int) -> None:
    """Fill `Work.targets` with the cell to which each cell of the stage's parent is sent."""
    task, record = work.task[0], work.stages[stage]
    parent, before = record.parent, work.stages[record.parent]
    source, count = work.masses[part(before)], 0
    for cell in range(before.size):
        if source[cell] > 0:
            x = work.listed[:, count]
            find_state(work.boxes[parent], work.basis, work.offsets[parent], cell, x)
            count += 1
    use_box(work, stage, record.size, stage)
    task.is_jump, task.spent = 0, task.spent + _LISTED * count
    run_on_list(work, EVENTS if record.kind == ARRIVE else ONWARD, count)
    count = 0
    for cell in range(before.size):
        work.targets[cell] = -1
        if source[cell] > 0:
            work.targets[cell] = _land(work, stage, count, source[cell] > _STRAY * before.mass)
            count += 1


@compiled(**INNER)
def _drop_unsound(work: Work, stage: int, here: np.ndarray) -> None:
    tabulate(work, stage, work.stages[stage].size, stage)
    for cell in range(len(here)):
        if here[cell] > 0 and work.rates[-2, margin(work) + cell] < 0:
            here[cell], work.task[0].flaw = 0.0, NO_HAZARD


@compiled(**INNER)
def _start(work: Work, stage: int, here: np.ndarray) -> None:
    task, record = work.task[0], work.stages[stage]
    for i in range(len(work.listed)):
        work.listed[i, 0], work.listed[i, 1] = -_FAR_DEVIATE, _FAR_DEVIATE
    use_box(work, stage, record.size, stage)
    run_on_list(work, STATES, 2)
    _land(work, stage, 1, True)
    cell = _land(work, stage, 0, True)
    clear(here)
    if work.code[MASSES, -1]:
        task.size, task.target = record.size, here.ctypes.data
        run(work, MASSES)
        task.spent += _DRAWN * record.size
    elif cell >= 0:
        here[cell] = 1.0


@compiled(**INNER)
def _land(work: Work, stage: int, index: int, matters: bool) -> int:
    """The cell of a listed state. All have the same conserved totals, which the first one sets."""
    x = work.listed[:, index]
    if index == 0:
        for i in range(len(x)):
            work.offsets[stage, i] = x[i]
            for c in range(len(work.coordinates)):
                work.offsets[stage, i] -= work.basis[i, c] * x[work.coordinates[c]]
    cell = find_cell(work.boxes[stage], work.coordinates, x)
    if cell == -1 and matters:
        note_stray(work.strays[stage], work.coordinates, x)
    if cell == -2:
        work.task[0].flaw = FRACTION
    return cell
