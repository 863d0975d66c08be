"""The likelihood as a particle filter estimates it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skm_infer import limits
from skm_infer.codegen.calling import Binding, aligned_zeros, padded
from skm_infer.codegen.compiled import CompiledModel, Slot, Total, independent_rows
from skm_infer.dynamics.base import factoring_cost
from skm_infer.errors import InputError
from skm_infer.likelihoods.base import Routines, Terms
from skm_infer.likelihoods.kalman import KalmanFilter, Reference, guide_array
from skm_infer.likelihoods.particle import loop
from skm_infer.likelihoods.particle.loop import Workspace
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.slices import Divisible
from skm_infer.likelihoods.traced.advance import advance_to_node
from skm_infer.likelihoods.traced.guide import fill_guide, may_overshoot, smooth_reference
from skm_infer.tracing.values import LANES

_LOOKAHEAD_COSTS = {"bootstrap": 0, "bridge": 1.6, "guided": 1.3}  # in Cholesky factorisations
_FALLBACK_TEMPERING = 0.6  # steps that overshoot are far noisier than the bridge supposes
_USUAL_SWEEPS = 1.5
_SPARE_JUMPS = 100  # times the reference path's busiest step: past this a particle has exploded


@dataclass(frozen=True, eq=False)
class ParticleFilter(Divisible):
    """Its auxiliary variables are the innovations: standard normals, a column a particle."""

    reference: Reference
    filter: str
    particles: int
    sweeps: int = 0  # of the guided filter's reference for each parameter vector, at most
    tempering: float = 1.0  # the exponent of psi; less is safer and noisier
    widens: bool = True  # the guide's width follows the state, for a fifth more time
    shares: np.ndarray | None = None  # (nodes,) multiples of `particles`, if not the same for all
    appointed: np.ndarray | None = None  # (nodes,) whether every estimate resamples there
    tilts: np.ndarray | None = None  # (nodes, states) learned additions to the guide's gradient
    by_stretches: bool = False  # rho is the share of the series whose innovations are kept

    def __post_init__(self) -> None:
        assert not self.schedule.is_merged, "each experiment needs an estimate of its own"
        if self.particles > limits.MAX_PARTICLES or self.numbers > limits.MAX_INNOVATIONS:
            raise InputError(
                f"{self.particles:,} particles over {self.schedule.steps.sum():,} steps need "
                f"{self.numbers:,} stored numbers, and the limits are "
                f"{limits.MAX_PARTICLES:,} particles and {limits.MAX_INNOVATIONS:,} numbers",
                "Use fewer --particles or a larger --dt, or leave both to be chosen.",
            )

    @classmethod
    def about(
        cls, model: CompiledModel, schedule: Schedule, point: np.ndarray, filter: str, count: int
    ) -> "ParticleFilter":
        """With the reference path of a point on the natural scale.

        Where nothing is random, one unguided particle gives the likelihood itself.
        """
        if not schedule.is_random:
            filter, count = "bootstrap", 1
        reference = KalmanFilter(model, schedule).reference_for(filter, point)
        return cls(model, schedule, reference, filter, count, widens=schedule.dynamics.is_discrete)

    @property
    def settings(self) -> dict[str, Any]:
        return {"filter": self.filter, "particles": self.particles}

    @property
    def routines(self) -> Routines:
        return Routines(loop.evaluate, loop.draw_path)

    @property
    def is_noisy(self) -> bool:
        return self.schedule.is_random

    def new_auxiliary(self, stream: np.ndarray) -> np.ndarray:
        return np.random.default_rng(stream).standard_normal(self.innovation_shape, np.float32)

    def kept_auxiliary(self, work: Workspace, terms: Terms) -> np.ndarray:
        copies = terms.kept[self.auxiliary_owners]
        return work.innovations[copies, np.arange(len(copies))]

    @property
    def auxiliary_owners(self) -> np.ndarray:
        counts = np.diff(self._layout[0][1:])
        return np.repeat(np.indices(counts.shape)[1], counts.ravel())

    def part(self, nodes: np.ndarray) -> "ParticleFilter":
        points = np.append(np.repeat(nodes, self.schedule.steps + 1), True)
        reference = Reference(self.reference.states[points], self.reference.hazards[points])
        learned = {name: getattr(self, name) for name in ("shares", "appointed", "tilts")}
        learned = {name: each[nodes] for name, each in learned.items() if each is not None}
        return replace(self, schedule=self.schedule.part(nodes), reference=reference, **learned)

    def with_up_to(self, particles: int) -> "ParticleFilter":
        """With more particles, as far as that stays well inside the limits."""
        room = limits.MAX_INNOVATIONS // 8 * padded(self.particles) // self.numbers
        room = min(room, limits.MAX_PARTICLES)
        return replace(self, particles=max(min(particles, room), self.particles))

    def rehearsals(
        self, points: np.ndarray, stream: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """An estimate at each point, which resamples everywhere so that each node shows by itself.

        Yields its log, the particles that set out for each node (nodes, states, width), and the
        weights that they gained on the way (nodes, width), which sum to 1 if any arrived.
        """
        every = replace(self, appointed=np.full(len(self.schedule.nodes), True))
        terms, stream = Terms.of(self), stream.copy()
        with every.workspace(self.new_auxiliary(stream), with_paths=True) as work:
            for terms.parameters[:] in points:
                work.past_weights[:] = 0
                value = loop.evaluate(work, terms, 0.0, stream)
                leaving = np.take_along_axis(work.states[1], work.ancestors[1, :, None], axis=2)
                yield value, np.roll(leaving, 1, axis=0), work.past_weights[1].copy()

    def sizes_with(self, particles: int) -> np.ndarray:
        """(nodes,) how many travel to each."""
        if self.shares is None:
            return np.full(len(self.schedule.nodes), particles)
        return LANES * np.maximum(np.rint(self.shares * particles / LANES), 1).astype(int)

    @cached_property
    def width(self) -> int:
        return padded(int(self.sizes_with(self.particles).max()))

    @property
    def numbers(self) -> int:
        """What a chain must store, in single-precision numbers: its innovations or its history."""
        history = 2 * len(self.schedule.nodes) * self.model.structure.states * self.width
        return max(math.prod(self.innovation_shape), history, self.width)

    @property
    def innovation_shape(self) -> tuple[int, int]:
        return int(self._layout[0][-1, -1]), padded(self.particles)

    @cached_property
    def expected_jumps(self) -> np.ndarray:
        """(points,) in the step that ends at each point, along the reference path."""
        return self.reference.hazards @ self.model.structure.is_jump * self._lengths

    @property
    def _lengths(self) -> np.ndarray:
        return np.append(np.repeat(self.schedule.nodes["dt"], self.schedule.steps + 1), 0)

    @cached_property
    def cost(self) -> float:
        return self.cost_with(self.particles)

    def cost_with(self, particles: int) -> float:
        return self.costs[0] + float(self.costs[1] @ padded(self.sizes_with(particles))) / LANES

    @cached_property
    def costs(self) -> tuple[float, np.ndarray]:
        """Of an estimate itself, and (nodes,) of taking one block of particles to each."""
        structure, dynamics = self.model.structure, self.schedule.dynamics
        points = self.schedule.step_points
        lookahead = _LOOKAHEAD_COSTS[self.filter] * factoring_cost(structure)
        turnovers = structure.turnovers(self.reference.states, self.reference.hazards)
        slowdowns = dynamics.linearised.slowdowns((turnovers * self._lengths)[points])
        by_step = dynamics.costs(structure, self.expected_jumps[points], lookahead)
        by_step = by_step if dynamics.is_discrete else by_step * slowdowns
        nodes = np.repeat(np.arange(len(self.schedule.nodes)), self.schedule.steps)
        block = np.bincount(nodes, by_step, len(self.schedule.nodes)) + 60 + 15 * structure.columns
        backward = float(slowdowns.sum()) * dynamics.linearised.guide_cost(structure)
        backward *= 1 + 2 * min(self.sweeps, _USUAL_SWEEPS)
        return 1000 + (backward if self.filter == "guided" else 0), block

    @contextmanager
    def workspace(self, auxiliary: np.ndarray, with_paths: bool) -> Iterator[Workspace]:
        innovations = aligned_zeros((2, *self.innovation_shape), np.float32)
        innovations[0], kept = auxiliary, len(self.schedule.nodes) if with_paths else 1
        model, schedule, structure, width = (
            self.model,
            self.schedule,
            self.model.structure,
            self.width,
        )
        guided = self.filter == "guided"
        arrays = {
            Slot.PARAMETERS: np.zeros(len(model.priors)),
            Slot.NODES: schedule.nodes,
            Slot.VALUES: schedule.values,
            Slot.REFERENCE: self.reference.states.copy(),
            Slot.GUIDE: guide_array(model, schedule, self.tilts) if guided else np.zeros(0),
            Slot.TEMPERING: np.array([self.tempering], dtype=float),
            Slot.PARTICLES: aligned_zeros((structure.particle_rows, width)),
            Slot.WEIGHTS: aligned_zeros((width,)),
            Slot.TOTALS: np.zeros(len(Total)),
        }
        jump_limit = int(min(_SPARE_JUMPS * (100 + self.expected_jumps.max()), 1e9))
        counts = {Slot.WIDTH: width, Slot.JUMP_LIMIT: jump_limit}
        entries: dict[Slot, np.ndarray | int] = {**arrays, **counts}
        dynamics = schedule.dynamics
        advance = guide = smoother = fallback = Binding(
            model.compile(advance_to_node, dynamics, self.filter, guided and self.widens), entries
        )
        if guided:
            guide = Binding(model.compile(fill_guide, dynamics, self.widens), entries)
        if guided and self.sweeps:
            smoother = Binding(model.compile(smooth_reference, dynamics.linearised), entries)
        if guided and may_overshoot(dynamics):
            tempered = entries | {Slot.TEMPERING: np.array([_FALLBACK_TEMPERING])}
            fallback = Binding(model.compile(advance_to_node, dynamics, "bridge", False), tempered)
        yield Workspace(
            advance=advance.table,
            fallback=fallback.table,
            guide=guide.table,
            smoother=smoother.table,
            sweeps=self.sweeps if guided else -1,
            sizes=self.sizes_with(self.particles),
            origins=self._layout[1],
            by_stretches=self.by_stretches or schedule.dynamics.innovations_are_seeds,
            roles=self._roles,
            bounds=self._layout[0],
            first_nodes=schedule.nodes.ctypes.data + schedule.nodes.itemsize * schedule.bounds,
            sources=self.sources,
            sorted_rows=np.flatnonzero(structure.is_active),
            parameters=arrays[Slot.PARAMETERS],
            first_reference=np.array(self.reference.states),
            reference=arrays[Slot.REFERENCE],
            particles=arrays[Slot.PARTICLES],
            weights=arrays[Slot.WEIGHTS],
            totals=arrays[Slot.TOTALS],
            order=np.zeros(width + 1, np.int32),
            keys=np.zeros(width),
            counts=np.zeros((2, width), np.int32),
            innovations=innovations,
            states=np.zeros((2, kept, structure.states, width)),
            ancestors=np.zeros((2, kept, width), np.int32),
            past_weights=np.zeros((2, kept, width)),
        )

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """The `bounds` and `origins` of a workspace. Each experiment takes whole rows."""
        nodes, firsts = self.schedule.bounds, self.schedule.nodes["first_innovation"]
        lanes, columns = padded(self.sizes_with(self.particles)), padded(self.particles)
        used = _running(np.diff(firsts, append=self.schedule.innovation_rows) * lanes)
        for_steps = _running(-(-np.diff(used[nodes]) // columns))
        for_resampling = for_steps[-1] + _running(-(-np.diff(nodes) // columns))
        shifts = np.repeat((for_steps * columns - used[nodes])[:-1], np.diff(nodes))
        return np.stack([nodes, for_steps, for_resampling]), used[:-1] + shifts - firsts * lanes

    @property
    def has_hidden_states(self) -> bool:
        """Whether at some row the data leave the state open."""
        return bool((self._roles[self.schedule.nodes["is_start"] == 0] != loop.DETERMINED).any())

    @cached_property
    def _roles(self) -> np.ndarray:
        """Where the data fix every state that matters, the weights are averaged without a sort."""
        structure, nodes = self.model.structure, self.schedule.nodes
        needed = np.eye(structure.states)[structure.is_active]
        roles = np.full(len(nodes), loop.ORDINARY)
        roles[[] if self.appointed is None else self.appointed] = loop.APPOINTED
        if structure.exact_weights.any():
            patterns, which = np.unique(nodes["replicates"] > 0, axis=0, return_inverse=True)
            for index, present in enumerate(patterns):
                known = np.vstack([structure.exact_weights[present], needed])
                if max(independent_rows(known, range(len(known))), default=0) < present.sum():
                    roles[which == index] = loop.DETERMINED
        return roles


def _running(counts: np.ndarray) -> np.ndarray:
    """Their totals so far, from 0."""
    return np.append(0, np.cumsum(counts))
