"""What the master equation's compiled loops work on, and their operations on boxes."""

from typing import Any, NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import call_kernel
from skm_infer.likelihoods.master.task import LOW, STRIDE, WIDTH
from skm_infer.tracing.values import LANES

# The rows of `Work.code`.
RATES, DATA, MASSES, STATES, EVENTS, ONWARD, HAZARDS, SERIES, SQUARE, APPLY = range(10)

STAGE = np.dtype(
    [
        *((name, np.int64) for name in ("kind", "parent", "previous", "node", "regime", "group")),
        ("size", np.int64),  # the cells of its box
        ("place", np.int64),  # of its distribution, in `Work.masses`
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
        ("method", np.int64),  # for the present parameters
    ]
)
PLAIN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
INNER: dict[str, Any] = {**PLAIN, "no_cpython_wrapper": True}  # called by compiled code alone


class Work(NamedTuple):
    """One thread's arrays. n counts the states and d the coordinates."""

    code: np.ndarray  # the tables of the traced code
    task: np.ndarray  # (1,) of `TASK`
    stages: np.ndarray  # of `STAGE`
    groups: np.ndarray  # of `GROUP`
    boxes: np.ndarray  # (stages + groups + 1, 3, d); the last is that of the tabulated rates
    coordinates: np.ndarray  # (d,) which states they are
    basis: np.ndarray  # (n, d)
    jumps: np.ndarray  # (jumps, n)
    shifts: np.ndarray  # (jumps,)
    offsets: np.ndarray  # (stages, n)
    strays: np.ndarray  # (stages, 2, d) the range of the starts and events' results outside a box
    masses: np.ndarray
    rates: np.ndarray  # (jumps + 2, room); the last row holds those of the links
    links: np.ndarray  # (3, room) sources, targets, and the jump of each; none without triggers
    vectors: np.ndarray  # (4, room) to work in
    matrices: np.ndarray  # a spare one comes last
    listed: np.ndarray  # (n, room) states
    targets: np.ndarray  # the cell to which each listed state went


@compiled(**INNER, forceinline=True)
def run(work: Work, code: int) -> None:
    call_kernel(work.code[code], np.int64(work.task.ctypes.data))


@compiled(**INNER, forceinline=True)
def blocks(size: int) -> int:
    return (size + LANES - 1) // LANES


@compiled(**INNER, forceinline=True)
def part(record: np.record) -> slice:
    """A stage's part of `Work.masses`."""
    return slice(record.place, record.place + blocks(record.size) * LANES)


@compiled(**INNER, forceinline=True)
def clear(vector: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] = 0.0


@compiled(**INNER, forceinline=True)
def use_box(work: Work, box: int, size: int, stage: int) -> None:
    """Point the task at a box, with a stage's conserved totals, node and times."""
    task, record = work.task[0], work.stages[stage]
    task.box, task.size = work.boxes[box].ctypes.data, size
    task.offset = work.offsets[stage].ctypes.data
    task.node, task.before, task.now = record.node, record.before, record.now


@compiled(**INNER)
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


@compiled(**INNER)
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


@compiled(**INNER)
def find_cell(box: np.ndarray, coordinates: np.ndarray, x: np.ndarray) -> int:
    """The cell of a state; -1 if it is outside the box, and -2 if it is not whole."""
    cell, is_inside = 0, True
    for c in range(len(coordinates)):
        index = x[coordinates[c]] - box[LOW, c]
        if not abs(index - np.rint(index)) < 1e-6:
            return -2
        is_inside &= -0.5 < index < box[WIDTH, c] - 0.5
        cell += int(np.rint(index)) * box[STRIDE, c] if is_inside else 0
    return cell if is_inside else -1


@compiled(**INNER)
def note_stray(strays: np.ndarray, coordinates: np.ndarray, x: np.ndarray) -> None:
    for c in range(len(coordinates)):
        strays[0, c] = min(strays[0, c], x[coordinates[c]])
        strays[1, c] = max(strays[1, c], x[coordinates[c]])


@compiled(**INNER, forceinline=True)
def run_on_list(work: Work, code: int, count: int) -> None:
    task = work.task[0]
    task.source, task.size, task.stride = work.listed.ctypes.data, count, work.listed.shape[1]
    run(work, code)
