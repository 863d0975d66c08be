"""The particle filter's outer loop. It is compiled once, and calls each model's traced code."""

import math
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import call_kernel
from skm_infer.codegen.compiled import Slot, Total
from skm_infer.likelihoods.base import BROKEN, DEATH_NODE, Terms
from skm_infer.likelihoods.particle import resampling
from skm_infer.likelihoods.streams import refresh, uniform

# A node's role: to resample if the weights are uneven; always; or where the data fix the state.
ORDINARY, APPOINTED, DETERMINED = range(3)

_MOST_UNEVEN = 2.0  # particles for each effective one; resampling less keeps more correlation
_SETTLED = 0.15  # a sweep that moves the reference by a smaller share is the last
_ALSO = ["skm_infer.codegen.compiled"]


class Workspace(NamedTuple):
    """All that one thread needs to run a filter. A first axis of 2 runs over `Terms`' copies."""

    advance: np.ndarray  # the tables of the traced code
    fallback: np.ndarray  # in place of `advance`, for parameters at which the guide fails
    guide: np.ndarray
    smoother: np.ndarray
    sweeps: (
        int  # how often at most to smooth the reference for each parameter vector; -1 for no guide
    )
    sizes: np.ndarray  # (nodes,) the particles that travel to each
    origins: np.ndarray  # (nodes,) where in a copy of the innovations each would find row 0
    by_stretches: bool  # how `refresh` moves the innovations
    roles: np.ndarray  # (nodes,)
    bounds: np.ndarray  # (3, experiments + 1) first nodes, rows for steps, rows for resampling
    first_nodes: np.ndarray  # (experiments + 1,) their addresses
    sources: np.ndarray  # as in `Likelihood`
    sorted_rows: np.ndarray
    parameters: np.ndarray
    first_reference: np.ndarray
    reference: np.ndarray
    particles: np.ndarray  # (rows, width)
    weights: np.ndarray
    totals: np.ndarray
    order: np.ndarray
    keys: np.ndarray
    counts: np.ndarray
    innovations: np.ndarray  # (2, rows, columns); a node's rows are as long as it has lanes
    states: np.ndarray  # (2, nodes, states, width); without paths, the latest node alone
    ancestors: np.ndarray  # (2, nodes, width) of the particles that leave each node; likewise
    past_weights: np.ndarray  # (2, nodes, width) of those that arrive, summing to 1; likewise


@compiled(also=_ALSO)
def evaluate(work: Workspace, terms: Terms, rho: float, stream: np.ndarray) -> float:
    """`Routines.evaluate`: each term is the log of an unbiased estimate."""
    if work.sweeps > 0:  # it starts from the same path each time, so parameters alone decide
        for i in range(work.reference.size):
            work.reference.flat[i] = work.first_reference.flat[i]
    total, broken = 0.0, terms.notes[BROKEN]
    for experiment in range(len(terms.kept)):
        for k, source in enumerate(work.sources[experiment]):
            work.parameters[k] = terms.parameters[source]
        advance = work.advance if _prepare_guide(work, experiment) else work.fallback
        trial = 1 - terms.kept[experiment]
        new, old = work.innovations[trial], work.innovations[1 - trial]
        start = uniform(stream) if work.by_stretches else -1.0
        for part in (1, 2):
            first, end = work.bounds[part, experiment], work.bounds[part, experiment + 1]
            refresh(new[first:end], old[first:end], rho, start, stream)
            start = (rho - start) % 1 if work.by_stretches else start  # the next part runs back
        terms.values[trial, experiment] = _filter(work, advance, experiment, trial, terms.notes)
        total += terms.values[trial, experiment]
    terms.notes[BROKEN] = min(terms.notes[BROKEN], broken + 1)
    return total


@compiled(also=_ALSO)
def _filter(
    work: Workspace, advance: np.ndarray, experiment: int, copy: int, notes: np.ndarray
) -> float:
    """One experiment's term. Its nodes take their resampling normals from its last row back."""
    first, end = work.bounds[0, experiment], work.bounds[0, experiment + 1]
    innovations, states, estimate = work.innovations[copy], work.states[copy], 0.0
    last_normal = work.bounds[2, experiment + 1] * innovations.shape[1] - 1
    for node in range(first, end):
        size = advance[Slot.COUNT.value] = work.sizes[node]
        advance[Slot.INNOVATIONS.value] = np.int64(innovations.ctypes.data) + 4 * work.origins[node]
        call_kernel(advance, node)
        total = work.totals[Total.SUM.value]
        notes[BROKEN] += work.totals[Total.NOT_A_NUMBER.value] > 0
        if not total > 0:
            notes[DEATH_NODE] = node
            return -math.inf
        kept = min(node, len(states) - 1)
        ancestors, scale = work.ancestors[copy, kept], 1 / total
        for i in range(size):
            ancestors[i], work.past_weights[copy, kept, i] = i, scale * work.weights[i]
        for row in range(states.shape[1]):
            for i in range(size):
                states[kept, row, i] = work.particles[row, i]

        unevenness = size * work.totals[Total.SUM_OF_SQUARES.value] * scale * scale
        role, offspring = work.roles[node], work.sizes[node + 1] if node < end - 1 else 0
        if role == ORDINARY and offspring == size and unevenness <= _MOST_UNEVEN:
            continue
        estimate += work.totals[Total.LOG_LARGEST.value] + math.log(total / size)
        if offspring:
            normal = innovations.flat[last_normal - (node - first)]
            _resample(work, size, ancestors[:offspring], role != DETERMINED, normal)
    return estimate


@compiled(also=_ALSO)
def draw_path(work: Workspace, terms: Terms, stream: np.ndarray, path: np.ndarray) -> None:
    """`Routines.draw_path`: the ancestry of a particle chosen by its final weight.

    Within a pseudo-marginal chain this is a draw from the exact smoothing distribution.
    """
    for experiment, copy in enumerate(terms.kept):
        chosen, level, last = 0, uniform(stream), work.bounds[0, experiment + 1] - 1
        for i, weight in enumerate(work.past_weights[copy, last]):
            if level > 0 and weight > 0:
                chosen, level = i, level - weight
        for node in range(last, work.bounds[0, experiment] - 1, -1):
            chosen = work.ancestors[copy, node, chosen]
            for row in range(path.shape[1]):
                path[node, row] = work.states[copy, node, row, chosen]


@compiled(also=_ALSO)
def _prepare_guide(work: Workspace, experiment: int) -> bool:
    """Whether it is sound. The traced code is shown this experiment's nodes alone."""
    nodes = work.bounds[0, experiment + 1] - work.bounds[0, experiment]
    is_settled = False
    for left in range(work.sweeps, -1, -1):
        work.guide[Slot.NODES.value] = work.first_nodes[experiment]
        call_kernel(work.guide, nodes)
        if work.totals[Total.GUIDE_FAILS.value] > 0:
            return False
        if is_settled or left == 0:
            break
        work.smoother[Slot.NODES.value] = work.first_nodes[experiment]
        call_kernel(work.smoother, nodes)
        is_settled = work.totals[Total.MOVED.value] < _SETTLED
    return True


@compiled(also=_ALSO)
def _resample(
    work: Workspace, size: int, ancestors: np.ndarray, sort: bool, innovation: float
) -> None:
    """The weights included the lookahead, so each offspring starts with that divided out."""
    particles, count = work.particles, len(ancestors)
    living = resampling.list_living(work.order, work.weights[:size])
    if sort and len(work.sorted_rows):
        resampling.sort(work.order, living, particles, work.sorted_rows, work.keys, work.counts)
    total = work.totals[Total.SUM.value]
    resampling.choose_ancestors(
        ancestors, count, work.order, living, work.weights, total, innovation
    )
    for row in range(len(particles)):
        for i in range(count):
            work.keys[i] = particles[row, ancestors[i]]
        for i in range(count):
            particles[row, i] = work.keys[i]
    for i in range(count):
        particles[-2, i] = -particles[-1, i]
