"""The forward algorithm: each stage's distribution of the state, given the data before it."""

import math

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.master.moves import margin, propagate, tabulate
from skm_infer.likelihoods.master.stages import ARRIVE, DRAW, LEAVE, MOVE, START, SWITCH, WEIGH
from skm_infer.likelihoods.master.task import NO_HAZARD, TINY
from skm_infer.likelihoods.master.work import (
    DATA,
    DRAWN,
    EVENTS,
    MASSES,
    ONWARD,
    STATES,
    SWITCHES,
    Work,
    clear,
    list_cells,
    note_stray,
    part,
    run,
    run_on_list,
    transfer,
    use_box,
)

FINISHED, TOO_DEAR = -1, -2

_LEAST_MASS = 1e-280  # whose reciprocal leaves room to work in
_WELL_WEIGHED = 1e-100  # a mass beside which the densities that were flushed to 0 are nothing
_FAR_DEVIATE = 5.0  # a box should hold the starts that are drawn from as far out as this
_STRAY = 1e-9  # and the results of events that have this probability
_JUST_AFTER = 1e-12  # of a time, so that a condition such as t > 5 holds after 5
UNEVEN = 10  # times its even share of the budget, which one unit may spend
STAGE_COST = 150.0  # nanoseconds
WEIGHED_COST, _LISTED, _DRAWN = 1.0, 7.0, 300.0  # for a cell
_CHANCE = 15.0  # for a cell and one value of a random assignment


@compiled(fastmath={"reassoc", "contract"})
def forward(work: Work, depth: float) -> int:
    """Fill in every stage. Returns `FINISHED`, `TOO_DEAR`, or a stage that left nothing.

    A unit that fails has a log-likelihood of minus infinity from there on, and spoils no other.
    """
    task, outcome, failed = work.task[0], FINISHED, -1
    budget, units = task.budget, work.stages[-1].unit + 1
    task.spent, task.unsound, task.broken, task.tabulated, task.flaw = 0.0, 0.0, 0.0, -1, 0
    for number in range(len(work.groups)):
        work.groups[number].stage = -1
    for stage in range(len(work.stages)):
        record = work.stages[stage]
        parent, before = record.parent, work.stages[record.parent]
        if stage == 0 or record.unit != work.stages[stage - 1].unit:
            task.budget = task.spent + budget * min(UNEVEN / units, 1)
        record.log_likelihood = -math.inf
        if record.unit == failed:
            continue
        here, source = work.masses[part(record)], work.masses[part(before)]
        log_scale = 0.0 if record.kind == START else before.log_likelihood
        for i in range(work.offsets.shape[1]):
            work.offsets[stage, i] = work.offsets[parent, i]
        task.spent += STAGE_COST
        _set_times(work, stage)
        if record.kind == START:
            _start(work, stage, here)
        elif record.kind == WEIGH:
            log_scale += _weigh(work, stage, source, here) - math.log(before.mass)
        elif record.kind == MOVE:
            transfer(source, work.boxes[parent], here, work.boxes[stage], 1 / before.mass)
            if not propagate(work, stage, here, depth, np.bool_(False)):
                outcome, failed = TOO_DEAR, record.unit
                continue
            if task.unsound:
                _drop_unsound(work, stage, here)
        elif record.kind >= DRAW:
            if not follow_draw(work, stage, source, here, np.bool_(False)):
                outcome, failed = TOO_DEAR, record.unit
                continue
        else:
            _fire(work, stage, source, here)
        mass = 0.0
        for cell in range(len(here)):
            mass += here[cell]
        if not mass > _LEAST_MASS:
            outcome, failed = stage if outcome == FINISHED else outcome, record.unit
            continue
        record.mass, record.log_likelihood = mass, log_scale + math.log(mass)
    task.budget = budget
    return outcome


@compiled(forceinline=True)
def _weigh(work: Work, stage: int, source: np.ndarray, here: np.ndarray) -> float:
    """Multiply by the density of the data, and return the log of the scale that is divided out."""
    task, record = work.task[0], work.stages[stage]
    densities, broken, mass = work.densities[part(record)], task.broken, 0.0
    if len(densities) and record.is_weighed == 0:
        for cell in range(len(here)):
            here[cell] = 1.0
        record.log_scale = _times_density(work, stage, here, densities)
        record.is_weighed, task.broken = 1 if task.broken == broken else -1, broken
    task.spent += WEIGHED_COST * record.size
    if record.is_weighed > 0:
        for cell in range(len(here)):
            here[cell] = source[cell] * densities[cell]
            mass += here[cell]
    if mass > _WELL_WEIGHED:
        return record.log_scale
    task.spent += record.weighing
    return _times_density(work, stage, source, here)


@compiled(forceinline=True)
def _times_density(work: Work, stage: int, source: np.ndarray, target: np.ndarray) -> float:
    use_box(work, stage, work.stages[stage].size, stage)
    work.task[0].source, work.task[0].target = source.ctypes.data, target.ctypes.data
    run(work, DATA)
    return work.task[0].log_scale


@compiled(forceinline=True)
def _set_times(work: Work, stage: int) -> None:
    record = work.stages[stage]
    before, end = work.stages[record.parent], record.node_time
    record.before, record.time, record.now = before.now, end, end
    if record.kind == MOVE:
        record.passed = 0
        if len(work.switches):
            work.task[0].node, work.task[0].target = record.node - 1, work.switches.ctypes.data
            run(work, SWITCHES)
        for i in range(len(work.switches)):
            record.passed += work.switches[i] <= before.now
            if before.now < work.switches[i] < end:
                end = max(work.switches[i], before.time)
        record.gap = record.share * (end - before.time)
        record.time = end if record.share == 1 else before.time + record.gap
        middle = before.time + 0.5 * record.gap
        record.now = middle if record.gap > 0 and middle > before.now else before.now
    elif record.kind == SWITCH and before.time == end:  # there was none on the way
        record.now = before.now
    elif record.kind == SWITCH or record.kind == LEAVE:
        record.time = before.time
        record.now = before.time + _JUST_AFTER * abs(before.time) + 1e-300


@compiled()
def follow_events(work: Work, stage: int) -> None:
    """List the states to which the cells of the stage's parent are sent, and find their cells."""
    before = work.stages[work.stages[stage].parent]
    list_cells(work, work.stages[stage].parent, before.size, work.stages[stage].parent)
    fire_listed(work, stage, before.size)
    work.task[0].spent += _LISTED * before.size


@compiled()
def follow_draw(
    work: Work, stage: int, source: np.ndarray, target: np.ndarray, backward: bool
) -> bool:
    """Take a vector through a random assignment, a value at a time, if the budget allows."""
    task, record, chances = work.task[0], work.stages[stage], work.vectors[0]
    before = work.stages[record.parent]
    clear(target)
    task.first, task.terms, task.end = record.kind - DRAW, -1, 0
    while task.terms < task.end and task.spent <= task.budget:
        list_cells(work, record.parent, before.size, record.parent)
        use_box(work, stage, record.size, stage)
        task.target, task.spent = chances.ctypes.data, task.spent + _CHANCE * before.size
        run_on_list(work, DRAWN, before.size)
        for cell in range(before.size):
            there, share = int(work.targets[cell]), 0.0 if backward else source[cell] / before.mass
            if task.terms < 0:
                if there < 0 and share > _STRAY:
                    note_stray(work, stage, cell)
            elif math.isnan(chances[cell]):
                task.broken += share > 0
            elif there >= 0 and chances[cell] > TINY:
                if backward:
                    target[cell] += chances[cell] * source[there]
                else:
                    target[there] += chances[cell] * share
        task.terms += 1
    return task.spent <= task.budget


@compiled(forceinline=True)
def fire_listed(work: Work, stage: int, count: int) -> None:
    task, record = work.task[0], work.stages[stage]
    use_box(work, stage, record.size, stage)
    task.is_jump, task.change = record.kind == SWITCH, work.jumps[-1].ctypes.data
    task.node -= record.kind == SWITCH
    code = STATES if record.kind == START else EVENTS if record.kind == ARRIVE else ONWARD
    run_on_list(work, code, count)


@compiled(forceinline=True)
def _fire(work: Work, stage: int, source: np.ndarray, here: np.ndarray) -> None:
    follow_events(work, stage)
    before, likeliest = work.stages[work.stages[stage].parent], np.int64(0)
    clear(here)
    scale = 1 / before.mass
    for cell in range(before.size):
        likeliest = np.int64(cell) if source[cell] > source[likeliest] else likeliest
        if work.targets[cell] >= 0:
            here[int(work.targets[cell])] += source[cell] * scale
        elif source[cell] * scale > _STRAY:
            note_stray(work, stage, cell)
    _set_offsets(work, stage, likeliest)


@compiled(forceinline=True)
def _start(work: Work, stage: int, here: np.ndarray) -> None:
    task, record = work.task[0], work.stages[stage]
    for i in range(len(work.listed)):
        work.listed[i, 0], work.listed[i, 1] = -_FAR_DEVIATE, _FAR_DEVIATE
    fire_listed(work, stage, 2)
    for index in range(2):
        if work.targets[index] < 0:
            note_stray(work, stage, index)
    _set_offsets(work, stage, np.int64(0))
    clear(here)
    if work.code[MASSES, -1]:
        task.size, task.target = record.size, here.ctypes.data
        run(work, MASSES)
        task.spent += _DRAWN * record.size
    elif work.targets[0] >= 0:
        here[int(work.targets[0])] = 1.0


@compiled(forceinline=True)
def _set_offsets(work: Work, stage: int, index: int) -> None:
    """From one listed state, since all have the same conserved totals."""
    for i in range(len(work.listed)):
        work.offsets[stage, i] = work.listed[i, index]
        for c in range(len(work.coordinates)):
            work.offsets[stage, i] -= work.basis[i, c] * work.listed[work.coordinates[c], index]


@compiled(forceinline=True)
def _drop_unsound(work: Work, stage: int, here: np.ndarray) -> None:
    tabulate(work, stage, work.stages[stage].size, stage)
    for cell in range(len(here)):
        if here[cell] > 0 and work.rates[-2, margin(work) + cell] < 0:
            here[cell], work.task[0].flaw = 0.0, NO_HAZARD
