"""A likelihood estimator: a model, a schedule, a filter and a particle count."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skm_infer import limits
from skm_infer.codegen.calling import Binding, aligned_zeros, padded
from skm_infer.codegen.compiled import CompiledModel, Slot, Total, independent_rows
from skm_infer.dynamics.base import factoring_cost
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import Reference, guide_array
from skm_infer.likelihoods.particle import loop as particle_filter
from skm_infer.likelihoods.particle.loop import History, Workspace
from skm_infer.likelihoods.particle.pivots import choose_pivots
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.traced.advance import advance_to_node
from skm_infer.likelihoods.traced.guide import fill_guide, smooth_reference
from skm_infer.tracing.values import LANES

_LOOKAHEAD_COSTS = {"bootstrap": 0, "bridge": 1.6, "guided": 1.3}  # in Cholesky factorisations
_SPARE_JUMPS = 100  # times the reference path's busiest step: past this a particle has exploded


@dataclass(frozen=True)
class Estimates:
    """Log-likelihood estimates, and what went wrong in making them."""

    values: np.ndarray
    death_node: int  # where all particles last died; -1 if they never did
    broken: int  # how many estimates met a weight that was NaN


@dataclass(frozen=True, eq=False)
class ParticleFilter:
    """Holds no buffers, so threads can share it and a cluster can be sent it."""

    model: CompiledModel
    schedule: Schedule
    reference: Reference
    filter: str
    particles: int
    sweeps: int = 0  # of the guided filter's reference, for each parameter vector
    tempering: float = 1.0  # the power to which it raises the guide; less is safer and noisier

    def __post_init__(self) -> None:
        if self.particles > limits.MAX_PARTICLES or self.numbers > limits.MAX_INNOVATIONS:
            raise InputError(
                f"{self.particles:,} particles over {self.schedule.steps.sum():,} steps need "
                f"{self.numbers:,} stored numbers, and the limits are "
                f"{limits.MAX_PARTICLES:,} particles and {limits.MAX_INNOVATIONS:,} numbers",
                "Use fewer --particles or a larger --dt, or leave both to be chosen.",
            )

    def with_up_to(self, particles: int) -> "ParticleFilter":
        """With more particles, as far as that stays well inside the limits."""
        room = min(limits.MAX_PARTICLES, limits.MAX_INNOVATIONS // 8 * self.width // self.numbers)
        return replace(self, particles=max(min(particles, room), self.particles))

    @property
    def width(self) -> int:
        return padded(self.particles)

    @property
    def numbers(self) -> int:
        """What a chain must store, in single-precision numbers: its innovations or its history."""
        history = 2 * len(self.schedule.nodes) * self.model.structure.states
        return max(self.innovation_shape[0], history, 1) * self.width

    @property
    def innovation_shape(self) -> tuple[int, int]:
        for_resampling = -(-len(self.schedule.nodes) // self.width)
        return self.schedule.innovation_rows + for_resampling, self.width

    @cached_property
    def expected_jumps(self) -> np.ndarray:
        """(points,) in the step that ends at each point, along the reference path."""
        lengths = np.append(np.repeat(self.schedule.nodes["dt"], self.schedule.steps + 1), 0)
        return self.reference.hazards.sum(axis=1) * lengths

    @cached_property
    def cost(self) -> float:
        """Nanoseconds an estimate, by a rough model. Choices use this and never a clock."""
        structure, steps = self.model.structure, float(self.schedule.steps.sum())
        size, jumps = structure.states, self.expected_jumps[self.schedule.step_points]
        lookahead = _LOOKAHEAD_COSTS[self.filter] * factoring_cost(structure)
        block = self.schedule.dynamics.cost(structure, jumps, lookahead)
        block += len(self.schedule.nodes) * (60 + 15 * structure.columns)
        backward = steps * (15 * size + 0.5 * size**3) * (1 + 2 * self.sweeps)
        return 1000 + block * self.width / LANES + (backward if self.filter == "guided" else 0)

    def estimates(
        self, points: np.ndarray, stream: np.ndarray, rhos: np.ndarray | None = None
    ) -> Estimates:
        """One at each of (points, parameters), on fresh innovations unless `rhos` link them."""
        values = np.empty(len(points))
        rhos = np.zeros(len(points)) if rhos is None else np.array(rhos, dtype=float)
        innovations = aligned_zeros((2, *self.innovation_shape), np.float32)
        points, history = np.array(points, dtype=float, order="C"), self.history(whole=False)
        with self.workspace() as work:
            particle_filter.log_likelihoods(
                work, innovations, history, points, rhos, stream.copy(), values
            )
            return Estimates(values, *map(int, work.notes))

    def history(self, whole: bool) -> History:
        nodes = self.schedule.nodes
        kept = len(nodes) if whole else 1
        return History(
            np.zeros((kept, self.model.structure.states, self.width)),
            np.zeros((kept, self.width), np.int32),
            np.zeros((nodes["is_end"].sum(), self.width)),
        )

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        """Fresh buffers, valid inside the `with` block."""
        model, schedule, structure, width = (
            self.model,
            self.schedule,
            self.model.structure,
            self.width,
        )
        guided = self.filter == "guided"
        arrays = {
            Slot.PARAMETERS: np.zeros(len(model.priors)),
            Slot.NODES: self._nodes,
            Slot.VALUES: schedule.values,
            Slot.REFERENCE: self.reference.states.copy(),
            Slot.GUIDE: guide_array(model, schedule) if guided else np.zeros(0),
            Slot.TEMPERING: np.array([self.tempering], dtype=float),
            Slot.PIVOTS: self._pivots,
            Slot.PARTICLES: aligned_zeros((structure.particle_rows, width)),
            Slot.WEIGHTS: aligned_zeros((width,)),
            Slot.TOTALS: np.zeros(len(Total)),
        }
        jump_limit = int(min(_SPARE_JUMPS * (100 + self.expected_jumps.max()), 1e9))
        counts = {Slot.WIDTH: width, Slot.COUNT: self.particles, Slot.JUMP_LIMIT: jump_limit}
        entries: dict[Slot, np.ndarray | int] = {**arrays, **counts}
        advance = Binding(model.compile(advance_to_node, schedule.dynamics, self.filter), entries)
        guide = (
            Binding(model.compile(fill_guide, schedule.dynamics.is_discrete), entries)
            if guided
            else advance
        )
        smoother = (
            Binding(model.compile(smooth_reference), entries) if guided and self.sweeps else advance
        )
        may_fail = guided and schedule.dynamics.is_discrete
        fallback = (
            Binding(model.compile(advance_to_node, schedule.dynamics, "bridge"), entries)
            if may_fail
            else advance
        )
        yield Workspace(
            advance=advance.table,
            fallback=fallback.table,
            guide=guide.table,
            smoother=smoother.table,
            sweeps=self.sweeps if guided else -1,
            size=self.particles,
            seeded=schedule.dynamics.innovations_are_seeds,
            roles=self._roles,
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
            notes=np.array([-1, 0]),
        )

    @cached_property
    def _pivots(self) -> np.ndarray:
        if not self.schedule.dynamics.solves_for_counts or self.filter == "bootstrap":
            return np.zeros((len(self.schedule.nodes), 0, 0))
        return choose_pivots(self.model.structure, self.schedule, self.reference)

    @cached_property
    def _nodes(self) -> np.ndarray:
        nodes = self.schedule.nodes.copy()
        nodes["has_pivots"] = self._pivots.any(axis=(1, 2))
        return nodes

    @cached_property
    def _roles(self) -> np.ndarray:
        """Where the data fix every state that matters, the weights are averaged without a sort."""
        structure, nodes = self.model.structure, self.schedule.nodes
        needed = np.eye(structure.states)[structure.is_active]
        roles = np.full(len(nodes), particle_filter.ORDINARY)
        if structure.exact_weights.any():
            patterns, which = np.unique(nodes["replicates"] > 0, axis=0, return_inverse=True)
            for index, present in enumerate(patterns):
                known = np.vstack([structure.exact_weights[present], needed])
                if max(independent_rows(known, range(len(known))), default=0) < present.sum():
                    roles[which == index] = particle_filter.DETERMINED
        return np.where(nodes["is_end"] > 0, particle_filter.LAST, roles)
