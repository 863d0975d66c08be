"""Solves the master equation dp/dt = p Q over one gap, by the cheaper of two methods.

Uniformisation writes exp(Q t) as the sum of Poisson(k; L t) (I + Q / L)^k, where L is the fastest
rate of leaving a cell. It takes a little over L t sparse products. Where many moves have the same
Q and t, or L t is large, the same series gives the dense matrix for a short time, and squaring
doubles that. Neither subtracts, so small probabilities are as accurate as large ones, and
whatever either leaves out lowers the result.
"""

import math

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.master.task import LOW, STRIDE, WIDTH
from skm_infer.likelihoods.master.work import (
    APPLY,
    ONWARD,
    RATES,
    SERIES,
    SETTLE,
    SQUARE,
    Work,
    blocks,
    clear,
    list_cells,
    note_stray,
    run,
    run_on_list,
    transfer,
    use_box,
)
from skm_infer.tracing.values import LANES

_SAME = 1e-10  # gaps and conserved totals that are as close as this, relatively
_FIRST_MEAN = 8.0  # the most L t before squaring; to double it costs about as much as a squaring
_STIFFEST = 1e11  # L t; each squaring doubles the rounding error
_FEWEST_TERMS = 6  # beyond the mean, at the least depth; and as many again for each sd
_NEGLIGIBLE_SDS = 18  # a Poisson probability this far below the mean is still over `TINY`

# Nanoseconds.
_TERM, _DIAGONAL, _LINK = 10.0, 0.65, 1.5  # for a sparse product, a block of a diagonal, and a link
_BLOCK_PRODUCT, _BLOCK_APPLIED = 19.0, 8.0
_PIVOT, _ENTRY, _BLOCK_ELIMINATED = 30.0, 5.0, 2.0  # in a row of a band that is solved with
_CELL = 2.0  # to tabulate its rates and to copy it
_BURST = 1.5  # to pass through a cell
_LISTED = 7.0  # to fire events on a state


def least_cost(size: float, jumps: int, moves: int, mean: float) -> float:
    """Of so many like moves over one box, by the cheaper method, if L t is `mean`."""
    mean, length = max(mean, 1e-9), size / LANES
    a_term = _TERM + _DIAGONAL * (jumps + 2) * length
    squarings = max(math.log2(mean / _FIRST_MEAN), 0)
    matrix = size * a_term * (min(mean, _FIRST_MEAN) + _FEWEST_TERMS)
    matrix += squarings * _BLOCK_PRODUCT * length**3 + moves * _BLOCK_APPLIED * length**2
    return min(moves * a_term * (mean + _FEWEST_TERMS * (1 + math.sqrt(mean))), matrix)


@compiled(fastmath={"reassoc", "contract"})
def propagate(work: Work, stage: int, vector: np.ndarray, depth: float, backward: bool) -> bool:
    """Move a vector over the stage's box through its gap, unless that would pass the budget.

    The series leave out a probability of at most exp(-depth).
    """
    task, record = work.task[0], work.stages[stage]
    group = work.groups[record.group]
    if record.gap == 0:
        return True
    if record.settles:
        return _settle(work, stage, vector, backward)
    if group.size > 0:
        is_made = _is_like(work, stage, group.stage) and (group.place > 0 or not group.is_dense)
        if not is_made or abs(work.stages[group.stage].gap - record.gap) > _SAME * record.gap:
            group.is_dense, group.stage = _make_matrix(work, stage, depth), stage
    if group.is_dense:
        _apply_matrix(work, stage, vector, backward)
        return task.spent <= task.budget
    tabulate(work, stage, record.size, stage)
    mean = task.fastest * record.gap
    task.spent += _series_cost(work, len(vector), 1, mean, depth)
    if not task.spent <= task.budget:
        return False
    clear_input(work, len(vector))
    start = work.vectors[0][margin(work) :]
    for i in range(len(vector)):
        start[i], vector[i] = vector[i], 0.0
    set_series(work, mean, depth, backward)
    sum_series(work, 0, vector)
    return True


@compiled(forceinline=True)
def _settle(work: Work, stage: int, vector: np.ndarray, backward: bool) -> bool:
    task, size, below, above = work.task[0], work.stages[stage].size, 0, 0
    tabulate(work, stage, size, stage)
    for j in range(len(work.shifts) + task.links):
        link = j - len(work.shifts)
        shift = work.shifts[j] if link < 0 else work.links[1, link] - work.links[0, link]
        below, above = max(below, -shift), max(above, shift)
    above = size - 1 if task.bursts else above
    task.spent += size * (
        _PIVOT + _ENTRY * (below + above) + _BLOCK_ELIMINATED * below * blocks(above)
    )
    if not task.spent <= task.budget:
        return False
    clear(work.matrices[: size * (below + 1 + above + LANES)])
    clear(work.vectors[0][:size])
    task.size, task.below, task.above, task.backward = size, below, above, backward
    task.source, task.spare = work.vectors[0].ctypes.data, work.matrices.ctypes.data
    task.rates, task.stride = work.rates[0, margin(work) :].ctypes.data, work.rates.shape[1]
    task.target = vector.ctypes.data
    run(work, SETTLE)
    return True


@compiled(forceinline=True)
def _is_like(work: Work, stage: int, other: int) -> bool:
    """Whether two moves have the same hazards in the same cell."""
    a, b = work.stages[stage], work.stages[other]
    is_like = other >= 0 and a.regime == b.regime and a.passed == b.passed
    for i in range(work.offsets.shape[1]):
        here = work.offsets[stage, i]
        is_like &= abs(here - work.offsets[other, i]) <= _SAME * abs(here)
    return is_like


@compiled()
def tabulate(work: Work, box: int, size: int, stage: int) -> None:
    """Have the rates over a box in `Work.rates`, under the regime of a move."""
    task, wanted, held = work.task[0], work.boxes[box], work.boxes[-1]
    is_held = _is_like(work, stage, task.tabulated)
    for row in range(3):
        for c in range(wanted.shape[1]):
            is_held &= held[row, c] == wanted[row, c]
            held[row, c] = wanted[row, c]
    if is_held:
        return
    for j in range(len(work.shifts)):
        shift = 0
        for c in range(wanted.shape[1]):
            shift += int(work.jumps[j, work.coordinates[c]]) * wanted[STRIDE, c]
        work.shifts[j] = shift if abs(shift) < size else 0
    use_box(work, box, size, stage)
    task.tabulated, task.links = stage, 0
    task.rates, task.stride = work.rates[0, margin(work) :].ctypes.data, work.rates.shape[1]
    run(work, RATES)
    task.fastest = max(task.fastest, 1e-30)
    task.spent += _CELL * size
    if work.links.shape[1]:
        _divert(work, box, size, stage)


@compiled(forceinline=True)
def margin(work: Work) -> int:
    """Where cell 0 lies in a row of `rates` or `vectors`, to leave room for any shift."""
    return work.vectors.shape[1] // 3


@compiled(forceinline=True)
def _divert(work: Work, box: int, size: int, stage: int) -> None:
    """Turn each jump that a triggered event sends elsewhere into a link."""
    task = work.task[0]
    for j in range(len(work.shifts)):
        list_cells(work, box, size, stage)
        task.node, task.before = task.node - 1, task.now
        task.is_jump, task.change = 1, work.jumps[j].ctypes.data
        run_on_list(work, ONWARD, size)
        for cell in range(size):
            target, place = int(work.targets[cell]), margin(work) + work.shifts[j] + cell
            if work.rates[j, place] == 0 or 0 <= target == cell + work.shifts[j]:
                continue
            if target >= 0:
                link, task.links = task.links, task.links + 1
                work.links[0, link], work.links[1, link], work.links[2, link] = cell, target, j
                work.rates[-1, link] = work.rates[j, place]
            else:
                note_stray(work, stage, cell)
            work.rates[j, place] = 0.0
    task.spent += _LISTED * size * len(work.shifts)


@compiled(forceinline=True)
def terms(mean: float, depth: float) -> float:
    """How many a Poisson series needs: Bernstein's bound, and a Newton step towards Chernoff's.

    Some are kept however small the mean, for data that need unlikely jumps.
    """
    count = mean + depth / 3 + math.sqrt(depth * depth / 9 + 2 * mean * depth)
    return 1 + max((count - mean + depth) / math.log(count / mean), depth / 3, mean)


@compiled(forceinline=True)
def _series_cost(work: Work, cells: int, count: int, mean: float, depth: float) -> float:
    """For so many series, with so many cells in all."""
    each = _TERM + _LINK * work.task[0].links
    a_cell = _DIAGONAL * (len(work.shifts) + 2) / LANES + _BURST * work.task[0].bursts
    return terms(mean, depth) * (count * each + a_cell * cells)


@compiled()
def clear_input(work: Work, size: int) -> None:
    """Zero the vector that `sum_series` reads, and as far around it as the series looks."""
    reach, first = 0, margin(work)
    for shift in work.shifts:
        reach = max(reach, abs(shift))
    clear(work.vectors[0][first - reach : first + size + reach])
    clear(work.vectors[1][first - reach : first])
    clear(work.vectors[1][first + size : first + size + reach])


@compiled(forceinline=True)
def set_series(work: Work, mean: float, depth: float, backward: bool) -> None:
    task = work.task[0]
    first = max(int(mean - _NEGLIGIBLE_SDS * math.sqrt(mean)), 0)
    log_weight = first * math.log(mean) - math.lgamma(first + 1.0) if first else 0.0
    task.mean, task.first, task.weight = mean, first, math.exp(log_weight - mean)
    task.terms, task.backward = int(terms(mean, depth)), backward


@compiled(forceinline=True)
def sum_series(work: Work, first: int, target: np.ndarray) -> None:
    """Add the series to a vector over the tabulated cells from `first` on."""
    task, zero = work.task[0], margin(work)
    task.source, task.spare = work.vectors[0, zero:].ctypes.data, work.vectors[1, zero:].ctypes.data
    task.rates, task.stride = work.rates[0, zero + first :].ctypes.data, work.rates.shape[1]
    task.target, task.size = target.ctypes.data, len(target)
    run(work, SERIES)


@compiled(forceinline=True)
def _make_matrix(work: Work, stage: int, depth: float) -> bool:
    """Make exp(Q t) for the stage's group, if that is cheaper than a series for each move."""
    task, record = work.task[0], work.stages[stage]
    group = work.groups[record.group]
    tabulate(work, len(work.stages) + record.group, group.size, stage)
    mean, size = task.fastest * record.gap, blocks(group.size)
    squarings = max(math.ceil(math.log(mean / _FIRST_MEAN) / math.log(2)), 0)
    first_mean, first_depth = mean / 2.0**squarings, depth + squarings * math.log(2)
    band, products = 0, 0
    for i in range(size):
        for j in range(max(i - group.below, 0), min(i + group.above + 1, size)):
            band += 1
            products += min(min(i + group.above, j + group.below) + 1, size)
            products -= max(max(i - group.below, j - group.above), 0)
    cost = _series_cost(work, band * LANES**2, group.size, first_mean, first_depth)
    cost += _BLOCK_PRODUCT * products * squarings
    by_series = _series_cost(work, group.cells, group.moves, mean, depth)
    is_better = group.is_forced or cost + group.moves * band * _BLOCK_APPLIED < by_series
    if not is_better or task.spent + cost > task.budget or mean > _STIFFEST:
        return False
    task.spent += cost

    stride = size * LANES
    matrix, other = work.matrices[group.place :], work.matrices[len(work.matrices) - stride**2 :]
    if squarings % 2:
        matrix, other = other, matrix
    set_series(work, first_mean, first_depth, False)
    for cell in range(stride):
        first = max(cell // LANES - group.below, 0) * LANES
        end = min(cell // LANES + group.above + 1, size) * LANES
        row = matrix[cell * stride + first : cell * stride + end]
        clear(row)
        clear_input(work, len(row))
        work.vectors[0, margin(work) + cell - first] = 1.0
        sum_series(work, first, row)
    task.size, task.stride, task.below, task.above = size, stride, group.below, group.above
    for _ in range(squarings):
        task.source, task.target = matrix.ctypes.data, other.ctypes.data
        run(work, SQUARE)
        matrix, other = other, matrix
    return True


@compiled(forceinline=True)
def _apply_matrix(work: Work, stage: int, vector: np.ndarray, backward: bool) -> None:
    task, number = work.task[0], work.stages[stage].group
    group, box, hull = work.groups[number], work.boxes[stage], work.boxes[len(work.stages) + number]
    stride, lowest, highest = blocks(group.size) * LANES, 0, 0
    for c in range(box.shape[1]):
        lowest += (box[LOW, c] - hull[LOW, c]) * hull[STRIDE, c]
        highest += (box[LOW, c] + box[WIDTH, c] - 1 - hull[LOW, c]) * hull[STRIDE, c]
    first, end = lowest // LANES, highest // LANES + 1
    matrix, old, new = work.matrices[group.place :], work.vectors[0], work.vectors[1]
    transfer(vector, box, old[:stride], hull, 1.0)
    if backward:
        for cell in range(lowest, highest + 1):
            begin = max(cell // LANES - group.below, first) * LANES
            row, later, found = matrix[cell * stride + begin :], old[begin:], 0.0
            for i in range(min(cell // LANES + group.above + 1, end) * LANES - begin):
                found += row[i] * later[i]
            new[cell] = found
    else:
        task.source, task.spare, task.target = old.ctypes.data, matrix.ctypes.data, new.ctypes.data
        task.first, task.end, task.stride = first, end, stride
        task.below, task.above = group.below, group.above
        run(work, APPLY)
    transfer(new, hull, vector, box, 1.0)
    task.spent += _BLOCK_APPLIED * (end - first) * min(end - first, group.below + group.above + 1)
