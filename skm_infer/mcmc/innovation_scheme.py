"""The modified innovation scheme for the CLE (Golightly and Wilkinson 2008).

The chain holds one path, as the states at the nodes (the pins) and the innovations of the
bridges between them. An iteration updates the path in overlapping blocks, each a pin with the
bridges on both sides, and then the parameters. The innovations say nothing about the size of
the noise, so a smaller step does not slow the parameters down.
"""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import Binding, call_kernel
from skm_infer.codegen.compiled import Arrival, Slot, independent_rows
from skm_infer.likelihoods.base import Terms
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.streams import refresh, uniform
from skm_infer.mcmc.chain import (
    BROKEN_ESTIMATES,
    Chain,
    DrawBuffer,
    Progress,
    Segment,
    accepts,
    record,
)
from skm_infer.mcmc.kernel import Kernel
from skm_infer.mcmc.pinned import cross_bridge, move_pin
from skm_infer.mcmc.priors import Priors, log_prior
from skm_infer.mcmc.proposal import Move, Proposal, propose_walk, walk

_KEPT, _TRIED = range(2)  # the two copies of the path; between updates they are equal
_FULL_MOVES = 0.7  # the share of blocks drawn afresh; the rest take a step, often a short one
_ALSO = ["skm_infer.codegen.compiled"]


class Workspace(NamedTuple):
    """All that one thread needs. The traced code reads and writes the `_TRIED` copies."""

    bridge: np.ndarray  # the tables of the traced code
    pin_move: np.ndarray
    starts: np.ndarray  # (nodes + 1,) where each node's pin and innovations begin in `latent`
    is_start: np.ndarray  # (nodes + 1,) of an experiment, and true past the last node
    can_move: np.ndarray  # (nodes,) whether anything leaves the node's state open
    parameters: np.ndarray
    latent: np.ndarray  # (2, numbers)
    arrivals: np.ndarray  # (2, nodes, `Arrival.STATE` + states)
    normals: np.ndarray  # (2, 2, numbers) the second half is zeros, for `refresh` to start from
    move: np.ndarray  # (1 + rank,) what `pin_move` is given, and what it gives back
    broken: np.ndarray  # (1,) whether a weight was NaN in this iteration


@dataclass(frozen=True, eq=False)
class InnovationScheme(Kernel):
    """Its particle filter is used only to find each chain a first path."""

    name = "mis"

    likelihood: ParticleFilter

    def moves(self) -> tuple[Move, ...]:
        return (walk(self.size),)

    @property
    def settings(self) -> dict[str, Any]:
        return {"filter": None, "particles": None, "moves": "walk", "rho": None}

    @property
    def cost(self) -> float:
        structure, schedule = self.likelihood.model.structure, self.likelihood.schedule
        step = 3 * structure.reactions + 15 * structure.states + 0.15 * structure.states**3
        node = 60 + 15 * structure.columns + 2 * step
        return 1000 + 3 * step * float(schedule.steps.sum()) + 4 * node * len(schedule.nodes)

    def first_latent(self, point: np.ndarray, stream: np.ndarray) -> np.ndarray:
        """Each chain has a path of its own, so that R-hat sees any that the blocks cannot leave."""
        likelihood, rank = self.likelihood, self.likelihood.model.structure.rank
        nodes, latent = likelihood.schedule.nodes, np.zeros(self._starts[-1])
        pins = likelihood.reference.states[nodes["last_point"]]
        if (path := self._filtered_path(point, stream)) is not None:
            # A pin holds the state before a node's events, and the filter's path the one after.
            pins = np.where(nodes["fires"].any(axis=1, keepdims=True), pins, path)
        latent[self._starts[:-1, None] + np.arange(rank)] = pins[:, :rank]
        uncertain = likelihood.model.structure.uncertain_states
        for node in np.flatnonzero(nodes["is_start"]):
            normals = likelihood.reference.states[nodes["first_point"][node], :uncertain]
            latent[self._starts[node] + rank :][:uncertain] = normals
        return latent

    def run(self, segment: Segment) -> Progress:
        chain, model = segment.chain, self.likelihood.model
        work, _bindings = self._workspace(chain.latent)
        began = time.thread_time()
        buffer, stream = DrawBuffer.of(segment, self.likelihood), chain.stream.copy()
        points = np.stack([chain.point, chain.point])
        priors = Priors(model.priors)
        iterate(
            (work, priors.table),
            (points, stream, segment.proposal.new_room()),
            segment.proposal,
            int(segment.iterations),
            buffer,
        )
        ended = Chain(points[_KEPT], work.latent[_KEPT], stream, buffer.tallies, buffer.moves)
        return Progress(ended, buffer, time.thread_time() - began)

    def _workspace(self, latent: np.ndarray) -> tuple[Workspace, list[Binding]]:
        """The workspace is valid for as long as the bindings are kept."""
        model, schedule = self.likelihood.model, self.likelihood.schedule
        structure, is_start = model.structure, schedule.nodes["is_start"] > 0
        both = np.stack([latent, latent])
        arrivals = np.zeros((2, len(is_start), Arrival.STATE + structure.states))
        parameters, move = np.zeros(len(model.priors)), np.zeros(1 + structure.rank)
        entries: dict[Slot, np.ndarray | int] = {
            Slot.PARAMETERS: parameters,
            Slot.NODES: schedule.nodes,
            Slot.VALUES: schedule.values,
            Slot.REFERENCE: self.likelihood.reference.states,
            Slot.PIVOTS: self._pivots,
            Slot.PARTICLES: arrivals[_TRIED],
            Slot.INNOVATIONS: both[_TRIED],
            Slot.TOTALS: move,
        }
        bridge, pin_move = (Binding(model.compile(k), entries) for k in (cross_bridge, move_pin))
        has_free_entry = np.abs(self._pivots).sum(axis=2).min(axis=1) == 0
        work = Workspace(
            bridge=bridge.table,
            pin_move=pin_move.table,
            starts=self._starts,
            is_start=np.append(is_start, True),
            can_move=np.where(is_start, structure.uncertain_states > 0, has_free_entry),
            parameters=parameters,
            latent=both,
            arrivals=arrivals,
            normals=np.zeros((2, 2, len(latent)), np.float32),
            move=move,
            broken=np.zeros(1, bool),
        )
        return work, [bridge, pin_move]

    def _filtered_path(self, point: np.ndarray, stream: np.ndarray) -> np.ndarray | None:
        """(nodes, states), or None if every particle dies."""
        likelihood, stream = self.likelihood, ~stream
        terms, (evaluate, draw_path) = Terms.of(likelihood), likelihood.routines
        terms.parameters[:] = Priors(likelihood.model.priors).natural(point)
        path = np.zeros((len(likelihood.schedule.nodes), likelihood.model.structure.states))
        with likelihood.workspace(likelihood.new_auxiliary(stream), with_paths=True) as work:
            if not math.isfinite(evaluate(work, terms, 1.0, stream)):
                return None
            terms.kept[:] = 1
            draw_path(work, terms, stream, path)
        return path

    @cached_property
    def _starts(self) -> np.ndarray:
        schedule = self.likelihood.schedule
        innovations = np.append(schedule.nodes["first_innovation"], schedule.innovation_rows)
        return innovations + np.arange(len(innovations)) * self.likelihood.model.structure.rank

    @cached_property
    def _pivots(self) -> np.ndarray:
        """(nodes, rank, columns): how far a pin must move for each unit of shortfall."""
        structure, nodes = self.likelihood.model.structure, self.likelihood.schedule.nodes
        effects = np.round(structure.exact_weights @ structure.noise_basis, 12)
        pivots = np.zeros((len(nodes), structure.rank, structure.columns))
        patterns, which = np.unique(nodes["replicates"] > 0, axis=0, return_inverse=True)
        for index, present in enumerate(patterns):
            columns = independent_rows(effects, np.flatnonzero(present))
            entries = independent_rows(effects[columns].T, range(structure.rank))
            places = np.ix_(np.flatnonzero(which == index).tolist(), entries, columns)
            pivots[places] = np.linalg.inv(effects[np.ix_(columns, entries)])
        return pivots


@compiled(also=_ALSO)
def iterate(
    target: tuple[Workspace, np.ndarray],
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
    proposal: Proposal,
    iterations: int,
    buffer: DrawBuffer,
) -> None:
    """What the buffer takes for a log-likelihood is the log weight of the whole path."""
    work, priors = target
    points, stream, room = state
    nodes = len(work.can_move)
    prior = log_prior(priors, points[_KEPT], work.parameters)
    _trace_path(work)
    _settle(work, 0, nodes, True)

    for _ in range(iterations):
        work.broken[0] = False
        refresh(work.normals[0], work.normals[1], 0.0, -1.0, stream)
        for node in range(nodes):
            _update_block(work, node, stream)

        move, log_ratio = propose_walk(proposal, points[_KEPT], points[_TRIED], stream, room)
        log_ratio += log_prior(priors, points[_TRIED], work.parameters) - prior
        _trace_path(work)
        log_ratio += _log_weight(work, _TRIED) - _log_weight(work, _KEPT)
        accepted = accepts(log_ratio, stream)
        _settle(work, 0, nodes, accepted)
        if accepted:
            for k in range(points.shape[1]):
                points[_KEPT, k] = points[_TRIED, k]
        prior = log_prior(priors, points[_KEPT], work.parameters)

        buffer.tallies[BROKEN_ESTIMATES] += work.broken[0]
        row = record(buffer, move, accepted, points[_KEPT], _log_weight(work, _KEPT))
        if row >= 0:
            _copy_states(work, buffer.paths[row])


@compiled(also=_ALSO)
def _update_block(work: Workspace, node: int, stream: np.ndarray) -> None:
    """A node's pin and the bridges on both sides; or the bridge before it, if it cannot move."""
    latent, normals, rank = work.latent[_TRIED], work.normals[0, node % 2], len(work.move) - 1
    length = 1.0 if uniform(stream) < _FULL_MOVES else uniform(stream) ** 3
    log_ratio, end = 0.0, node + 1
    if work.can_move[node] and not work.is_start[node]:
        work.move[0] = length
        for i in range(rank):
            work.move[1 + i] = normals[work.starts[node] + i]
        call_kernel(work.pin_move, node)
        log_ratio = work.move[0]
    if work.can_move[node] and not work.is_start[end]:
        end += 1

    correlation = math.sqrt(1 - length * length)
    for each in range(node, end):
        for i in range(work.starts[each] + rank, work.starts[each + 1]):
            latent[i] = correlation * latent[i] + length * normals[i]
        log_ratio += _cross(work, each)
    # A change in a state that no pin holds reaches past the block, and is weighed there too.
    while not work.is_start[end] and work.arrivals[_TRIED, end - 1, Arrival.HAS_MOVED.value]:
        log_ratio += _cross(work, end)
        end += 1
    _settle(work, node, end, accepts(log_ratio, stream))


@compiled(also=_ALSO)
def _cross(work: Workspace, node: int) -> float:
    """Trace the bridge to a node, and return the change in its log weight.

    Zero against zero is no change, so that a first path can be mended a block at a time.
    """
    call_kernel(work.bridge, node)
    weights = work.arrivals[:, node, Arrival.LOG_WEIGHT.value]
    if not weights[_TRIED] < math.inf:
        weights[_TRIED], work.broken[0] = -math.inf, True
    return 0.0 if weights[_TRIED] == weights[_KEPT] else weights[_TRIED] - weights[_KEPT]


@compiled(also=_ALSO)
def _trace_path(work: Workspace) -> None:
    for node in range(len(work.can_move)):
        _cross(work, node)


@compiled(also=_ALSO)
def _log_weight(work: Workspace, copy: int) -> float:
    total = 0.0
    for node in range(len(work.can_move)):
        total += work.arrivals[copy, node, Arrival.LOG_WEIGHT.value]
    return total


@compiled(also=_ALSO)
def _copy_states(work: Workspace, path: np.ndarray) -> None:
    for node in range(path.shape[0]):
        for i in range(path.shape[1]):
            path[node, i] = work.arrivals[_KEPT, node, Arrival.STATE.value + i]


@compiled()
def _settle(work: Workspace, first: int, end: int, accepted: bool) -> None:
    """Make the two copies of some nodes agree again."""
    source, other = (_TRIED, _KEPT) if accepted else (_KEPT, _TRIED)
    for i in range(work.starts[first], work.starts[end]):
        work.latent[other, i] = work.latent[source, i]
    for node in range(first, end):
        for i in range(work.arrivals.shape[2]):
            work.arrivals[other, node, i] = work.arrivals[source, node, i]
