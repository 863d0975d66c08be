"""What the master equation's compiled loops work on, and their operations on boxes."""

from typing import NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import call_kernel
from skm_infer.likelihoods.master.task import FRACTION, LOW, NOT_WHOLE, STRIDE, WIDTH
from skm_infer.tracing.values import LANES

# The rows of `Work.code`.
RATES, DATA, MASSES, CELLS, STATES, EVENTS, ONWARD, SWITCHES, HAZARDS = range(9)
SERIES, SQUARE, APPLY, SETTLE, DRAWN = range(9, 14)

STAGE = np.dtype(
    [
        *((name, np.int64) for name in ("kind", "parent", "previous", "node", "regime", "group")),
        ("unit", np.int64),  # as in `Schedule.units`
        ("size", np.int64),  # the cells of its box
        ("place", np.int64),  # of its distribution, in `Work.masses`
        ("settles", np.int64),  # 1 for a move that goes on to the stationary law
        ("is_weighed", np.int64),  # 1 once its `Work.densities` are known; -1 if some are NaN
        ("log_scale", float),  # that they have been divided by
        ("weighing", float),  # nanoseconds to work them out
        ("node_time", float),
        ("share", float),
        # The rest depend on the parameters.
        ("passed", np.int64),  # how many of the switches whose times are not fixed
        ("time", float),  # at its end
        ("gap", float),
        ("before", float),  # a time at which conditions were last tested
        ("now", float),  # and one at which they are tested again, or the hazards hold
        ("mass", float),  # the sum of its distribution
        ("log_likelihood", float),  # of the data up to and including it
    ]
)
GROUP = np.dtype(
    [
        ("size", np.int64),  # the cells of the box around its moves' boxes; 0 if there are too many
        ("place", np.int64),  # of its matrix, in `Work.matrices`; place 0 is shared
        ("below", np.int64),  # the band of the matrix, in blocks
        ("above", np.int64),
        ("moves", np.int64),  # that use the matrix once it is made
        ("cells", np.int64),  # in the boxes of those moves
        ("is_forced", np.int64),  # to use the matrix, even if series would be cheaper
        ("is_dense", np.int64),  # as was decided, and the matrix made, for this move:
        ("stage", np.int64),
    ]
)


class Work(NamedTuple):
    """One thread's arrays. n counts the states and d the coordinates."""

    code: np.ndarray  # the tables of the traced code
    task: np.ndarray  # (1,) of `TASK`
    stages: np.ndarray  # of `STAGE`
    groups: np.ndarray  # of `GROUP`
    boxes: np.ndarray  # (stages + groups + 1, 3, d); the last is that of the tabulated rates
    coordinates: np.ndarray  # (d,) which states they are
    basis: np.ndarray  # (n, d)
    jumps: np.ndarray  # (jumps + 1, n); the last is zeros
    shifts: np.ndarray  # (jumps,)
    switches: np.ndarray  # the times of those that are not fixed
    offsets: np.ndarray  # (stages, n)
    strays: np.ndarray  # (stages, 2, d) the range of the starts and events' results outside a box
    masses: np.ndarray
    densities: np.ndarray  # of the data, laid out likewise; none if parameters bear on them
    rates: np.ndarray  # (jumps + 2, room); the last row holds those of the links
    links: np.ndarray  # (3, room) sources, targets, and the jump of each; none without triggers
    vectors: np.ndarray  # (5, room) to work in; the last is for bursts
    matrices: np.ndarray  # a spare one comes last; a band to solve with uses place 0
    listed: np.ndarray  # (n, room) states
    targets: np.ndarray  # each listed state's cell, or `OUTSIDE` or `NOT_WHOLE`


@compiled(forceinline=True)
def run(work: Work, code: int) -> None:
    call_kernel(work.code[code], np.int64(work.task.ctypes.data))


@compiled(forceinline=True)
def blocks(size: int) -> int:
    return (size + LANES - 1) // LANES


@compiled(forceinline=True)
def part(record: np.record) -> slice:
    """A stage's part of `Work.masses`."""
    return slice(record.place, record.place + blocks(record.size) * LANES)


@compiled()
def clear(vector: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] = 0.0


@compiled(forceinline=True)
def use_box(work: Work, box: int, size: int, stage: int) -> None:
    """Point the task at a box, with a stage's conserved totals, node and times."""
    task, record = work.task[0], work.stages[stage]
    task.box, task.size = work.boxes[box].ctypes.data, size
    task.offset = work.offsets[stage].ctypes.data
    task.node, task.before, task.now = record.node, record.before, record.now


@compiled()
def transfer(
    source: np.ndarray, old: np.ndarray, target: np.ndarray, new: np.ndarray, scale: float
) -> None:
    """Fill a vector over a new box from one over an old box, times a scale. The rest is 0."""
    clear(target)
    last, rows, length, read, written = old.shape[1] - 1, 1, 1, 0, 0
    for c in range(last + 1):
        low = max(old[LOW, c], new[LOW, c])
        rows *= length
        length = max(min(old[LOW, c] + old[WIDTH, c], new[LOW, c] + new[WIDTH, c]) - low, 0)
        read += (low - old[LOW, c]) * old[STRIDE, c]
        written += (low - new[LOW, c]) * new[STRIDE, c]
    for row in range(rows):
        rest, i, k = row, read, written
        for c in range(last - 1, -1, -1):
            high = min(old[LOW, c] + old[WIDTH, c], new[LOW, c] + new[WIDTH, c])
            rest, index = divmod(rest, high - max(old[LOW, c], new[LOW, c]))
            i, k = i + index * old[STRIDE, c], k + index * new[STRIDE, c]
        here, there = source[i : i + length], target[k : k + length]
        for j in range(length):
            there[j] = here[j] * scale


@compiled()
def find_state(
    box: np.ndarray, basis: np.ndarray, offset: np.ndarray, cell: int, x: np.ndarray
) -> None:
    """Fill x with the state in a cell."""
    for i in range(len(x)):
        x[i] = offset[i]
    for c in range(box.shape[1]):
        index, cell = divmod(cell, box[STRIDE, c])
        for i in range(len(x)):
            x[i] += basis[i, c] * (box[LOW, c] + index)


@compiled(forceinline=True)
def list_cells(work: Work, box: int, size: int, stage: int) -> None:
    use_box(work, box, size, stage)
    run_on_list(work, CELLS, size)


@compiled(forceinline=True)
def run_on_list(work: Work, code: int, count: int) -> None:
    task = work.task[0]
    task.source, task.size, task.stride = work.listed.ctypes.data, count, work.listed.shape[1]
    run(work, code)


@compiled()
def note_stray(work: Work, stage: int, index: int) -> None:
    """Of a listed state that has no cell."""
    if work.targets[index] == NOT_WHOLE:
        work.task[0].flaw = FRACTION
        return
    for c in range(len(work.coordinates)):
        there = work.listed[work.coordinates[c], index]
        work.strays[stage, 0, c] = min(work.strays[stage, 0, c], there)
        work.strays[stage, 1, c] = max(work.strays[stage, 1, c], there)
