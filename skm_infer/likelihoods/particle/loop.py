"""The particle filter's outer loop. It is compiled once, and calls each model's own kernels."""

import math
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import call_kernel
from skm_infer.codegen.compiled import Slot, Total
from skm_infer.likelihoods.particle import resampling
from skm_infer.likelihoods.streams import refresh, uniform

ORDINARY, DETERMINED, LAST = 0, 1, 2  # a node's role; at a determined one the data fix the state
DEATH_NODE, BROKEN_ESTIMATES = 0, 1  # the entries of `Workspace.notes`

_RESAMPLE_BELOW = 0.5  # effective share of the particles; resampling less keeps more correlation
_ALSO = ["skm_infer.codegen.compiled"]


class Workspace(NamedTuple):
    """All that one thread needs to run a filter. `ParticleFilter.workspace` makes one."""

    advance: np.ndarray  # the kernels' tables
    fallback: np.ndarray  # in place of `advance`, for parameters at which the guide fails
    guide: np.ndarray
    smoother: np.ndarray
    sweeps: int  # how often to smooth the reference for each parameter vector; -1 for no guide
    size: int  # the particle count
    seeded: bool  # the innovations are seeds, not amounts
    roles: np.ndarray  # (nodes,)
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
    notes: np.ndarray


class History(NamedTuple):
    """The particles at each node, and whom each one after it descends from.

    With a first axis of length 1, only the latest node is kept.
    """

    states: np.ndarray  # (nodes, states, width)
    ancestors: np.ndarray  # (nodes, width)
    weights: np.ndarray  # (experiments, width) at the end of each


@compiled(_nrt=False, also=_ALSO)
def log_likelihood(work: Workspace, innovations: np.ndarray, history: History) -> float:
    """The log of an unbiased estimate, as a pure function of `work.parameters` and innovations.

    The last rows of the innovations hold one normal a node, for resampling.
    """
    nodes, states = len(work.roles), history.states.shape[1]
    advance = work.advance if _prepare_guide(work) else work.fallback
    advance[Slot.INNOVATIONS.value] = innovations.ctypes.data
    estimate, experiment, broken = 0.0, 0, False
    for node in range(nodes):
        call_kernel(advance, node)
        total = work.totals[Total.SUM.value]
        broken |= work.totals[Total.NOT_A_NUMBER.value] > 0
        if not total > 0:
            work.notes[DEATH_NODE], estimate = node, -math.inf
            break
        kept = min(node, len(history.states) - 1)
        ancestors = history.ancestors[kept]
        for i in range(len(ancestors)):
            ancestors[i] = i
        for row in range(states):
            for i in range(len(ancestors)):
                history.states[kept, row, i] = work.particles[row, i]

        role = work.roles[node]
        effective = total * total / work.totals[Total.SUM_OF_SQUARES.value]
        if role == ORDINARY and effective >= _RESAMPLE_BELOW * work.size:
            continue
        estimate += work.totals[Total.LOG_LARGEST.value] + math.log(total / work.size)
        if role == LAST:
            for i in range(len(ancestors)):
                history.weights[experiment, i] = work.weights[i] / total
            experiment += 1
        else:
            _resample(
                work, ancestors, role == ORDINARY, innovations.flat[innovations.size - 1 - node]
            )
    work.notes[BROKEN_ESTIMATES] += broken
    return estimate


@compiled(_nrt=False, also=_ALSO)
def log_likelihoods(
    work: Workspace,
    innovations: np.ndarray,
    history: History,
    points: np.ndarray,
    rhos: np.ndarray,
    stream: np.ndarray,
    estimates: np.ndarray,
) -> None:
    """An estimate at each point. Each one's innovations have its rho with the one's before."""
    for i in range(len(points)):
        for k in range(points.shape[1]):
            work.parameters[k] = points[i, k]
        old, new = innovations[i % 2], innovations[1 - i % 2]
        refresh(new, old, rhos[i], work.seeded, stream)
        estimates[i] = log_likelihood(work, new, history)


@compiled(_nrt=False, also=_ALSO)
def draw_path(roles: np.ndarray, history: History, stream: np.ndarray, path: np.ndarray) -> None:
    """Fill path (nodes, states) with the ancestry of a particle chosen by its final weight.

    Within a pseudo-marginal chain this is a draw from the exact smoothing distribution.
    """
    experiment, chosen = len(history.weights), 0
    for node in range(len(roles) - 1, -1, -1):
        if roles[node] == LAST:
            experiment -= 1
            level = uniform(stream)
            for i in range(history.weights.shape[1]):
                if level > 0 and history.weights[experiment, i] > 0:
                    chosen, level = i, level - history.weights[experiment, i]
        else:
            chosen = history.ancestors[node, chosen]
        for row in range(path.shape[1]):
            path[node, row] = history.states[node, row, chosen]


@compiled(_nrt=False, also=_ALSO)
def _prepare_guide(work: Workspace) -> bool:
    """Whether it is sound. It starts from the same path each time, so parameters alone decide."""
    if work.sweeps > 0:
        for i in range(work.reference.size):
            work.reference.flat[i] = work.first_reference.flat[i]
    for sweep in range(work.sweeps + 1):
        if sweep > 0:
            call_kernel(work.smoother, len(work.roles))
        call_kernel(work.guide, len(work.roles))
        if work.totals[Total.GUIDE_FAILS.value] > 0:
            return False
    return True


@compiled(_nrt=False, also=_ALSO)
def _resample(work: Workspace, ancestors: np.ndarray, sort: bool, innovation: float) -> None:
    """The weights included the lookahead, so each offspring starts with that divided out."""
    particles, count = work.particles, work.size
    living = resampling.list_living(work.order, work.weights)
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
