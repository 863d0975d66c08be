"""Traced code for the products that move probability. No term is negative, so none cancels.

A dense matrix is `size` blocks of `LANES` by `LANES` each way, in rows `stride` apart. Only the
blocks in its band are read or written.
"""

from skm_infer.codegen.frame import Frame
from skm_infer.likelihoods.master.task import Task, flushed
from skm_infer.tracing.program import Cells, Memory
from skm_infer.tracing.values import (
    INTEGER,
    LANES,
    Number,
    as_real,
    dot,
    equal,
    maximum,
    minimum,
    negate,
    where,
)

_TRACE = 1e-250  # far below `TINY`; it keeps the tail of a burst from becoming subnormal


def poisson_series(frame: Frame, jumps: int, has_links: bool) -> None:
    """Add to `target` the sum of Poisson(k; `mean`) v P^k, where P = I + Q / `fastest`.

    The vector v is at `source`. That and `spare` are overwritten, and must have zeros on both
    sides for as far as the longest shift.
    """
    task, program = Task(frame), frame.program
    table, stride, shifts = task.array("rates"), task["stride"], task.array("shifts", INTEGER)
    backward, size, first, mean = task["backward"] > 0, task["size"], task["first"], task["mean"]
    rows = [
        table.at(j * stride + where(backward, shifts[j], 0), varying=True) for j in range(jumps)
    ]
    reach = [where(backward, shifts[j], -shifts[j]) for j in range(jumps)]
    plain = jumps - 2 * len(frame.system.bursts)
    exits, target = table.at(jumps * stride, varying=True), task.array("target", varying=True)
    both, inverse = task.array("source"), 1 / task["fastest"]
    apart = (task["spare"] - task["source"]) >> 3  # `spare` comes later in memory
    reading, weight = program.cell(0, INTEGER, False), program.cell(task["weight"], varying=False)
    for k in program.loop(0, task["terms"]):
        old, new = (both.at(at, varying=True) for at in (reading.value, apart - reading.value))
        neighbours = [old.at(distance, varying=True) for distance in reach[:plain]]
        for is_counted in (False, True):
            with program.when(k >= first if is_counted else k < first):
                share = weight.value
                for i in program.loop(0, size, LANES):
                    here = old[i]
                    if is_counted:
                        target[i] += share * here
                    inflow = dot(
                        (row[i] for row in rows[:plain]), (there[i] for there in neighbours)
                    )
                    new[i] = flushed(here + (inflow - exits[i] * here) * inverse)
        for j in range(plain, jumps, 2):
            _add_burst(frame, j, old, new, inverse)
        if has_links:
            ends = [task.array(name, INTEGER) for name in ("link_sources", "link_targets")]
            for link in program.loop(0, task["links"]):
                a, b = (end[link] for end in ends)
                flow = task.array("link_rates")[link] * inverse * old.at(0)[where(backward, b, a)]
                new.at(0)[where(backward, a, b)] += flow
        weight.value *= where(k < first, 1, mean / as_real(k + 1))
        reading.value = apart - reading.value


def _add_burst(frame: Frame, jump: int, old: Memory, new: Memory, scale: Number) -> None:
    """Add the inflow by a burst of any size, in one sweep along its species: a geometric sum."""
    task, program = Task(frame), frame.program
    size, backward, shifts = task["size"], task["backward"] > 0, task.array("shifts", INTEGER)
    shift, step, passing = shifts[jump], shifts[jump + 1], task.array("bursting")
    begins = task.array("rates").at(jump * task["stride"], varying=True)
    goes_on = task.array("rates").at((jump + 1) * task["stride"])
    blocks = passing.at(0, varying=True)
    with program.when(negate(backward)):
        for i in program.loop(0, size, LANES):
            blocks[i] = begins[i] * old[i - shift] + _TRACE
        with program.when(equal(step, 1)):  # a register is several times as fast as memory
            last = program.cell(passing[0], varying=False)
            for i in program.loop(1, size):
                passing[i] = last.value = passing[i] + goes_on[i] * last.value
        with program.when(step > 1):
            for i in program.loop(step, size):
                passing[i] += goes_on[i] * passing[i - step]
        for i in program.loop(0, size, LANES):
            new[i] += flushed(blocks[i]) * scale
    with program.when(backward):
        for i in program.loop(0, size, LANES):
            blocks[i] = old[i] + _TRACE
        for i in program.loop(size - 1, step - 1, -1):
            passing[i - step] += goes_on[i] * passing[i]
        for i in program.loop(0, size, LANES):
            new[i] += begins[i + shift] * flushed(blocks[i + shift]) * scale


def square_matrix(frame: Frame) -> None:
    """`target` is the square of `source`."""
    task, program = Task(frame), frame.program
    matrix, target = task.array("source"), task.array("target")
    size, stride, below, above = (task[name] for name in ("size", "stride", "below", "above"))
    for i in program.loop(0, size):
        rows = [matrix.at((i * LANES + r) * stride) for r in range(LANES)]
        for j in program.loop(maximum(i - below, 0), minimum(i + above + 1, size)):
            first = maximum(maximum(i - below, j - above), 0)
            end = minimum(minimum(i + above, j + below) + 1, size)
            sums, columns = Cells(program, [0] * LANES), matrix.at(j * LANES, varying=True)
            for k in program.loop(first * LANES, end * LANES):
                right = columns[k * stride]
                sums.values = [x + row[k] * right for x, row in zip(sums.values, rows, strict=True)]
            for r, x in enumerate(sums.values):
                target.at(j * LANES, varying=True)[(i * LANES + r) * stride] = flushed(x)


def apply_matrix(frame: Frame) -> None:
    """`target` is the vector `source` times the matrix `spare`, in blocks `first` up to `end`."""
    task, program = Task(frame), frame.program
    vector, matrix, stride = task.array("source"), task.array("spare"), task["stride"]
    first, end, below, above = (task[name] for name in ("first", "end", "below", "above"))
    for j in program.loop(first, end):
        sums = Cells(program, [0] * LANES)
        for k in program.loop(maximum(j - above, first), minimum(j + below + 1, end)):
            block = matrix.at((k * stride + j) * LANES, varying=True)
            terms = (vector[k * LANES + r] * block[r * stride] for r in range(LANES))
            sums.values = [x + term for x, term in zip(sums.values, terms, strict=True)]
        task.array("target", varying=True)[j * LANES] = flushed(sum(sums.values))
