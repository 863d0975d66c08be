"""The deterministic side of filtering: an approximate likelihood, and reference paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.calling import Binding, aligned_zeros, padded
from skm_infer.codegen.compiled import CompiledModel, Slot, Total
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.traced.gradient import is_differentiable, kalman_gradient, tape_size
from skm_infer.likelihoods.traced.guide import fill_guide, smooth_reference
from skm_infer.likelihoods.traced.kalman import BareBelief, Belief, kalman_filter
from skm_infer.tracing.values import LANES

_MOST_SWEEPS = 40
_MOST_KEPT = 1000  # numbers in the parameters of a call that is kept for reuse
_LARGEST_SMOOTHED = 16  # dimensions


@dataclass(frozen=True, eq=False)
class Reference:
    """A typical path given the data, at every point of a schedule."""

    states: np.ndarray  # (points, states)
    hazards: np.ndarray  # (points, reactions) over the step that ends at each point


class Calls(NamedTuple):
    """A kernel, ready to be called for each run of experiments that share parameters."""

    binding: Binding
    tables: list[tuple[np.ndarray, int]]  # each with its count of nodes
    given: np.ndarray  # (runs, ...) as `Slot.PARAMETERS`
    results: np.ndarray  # (runs, ...) as `Slot.WEIGHTS`

    def __call__(self) -> np.ndarray:
        binding = self.binding
        for binding.table, count in self.tables:
            binding(count)
        return self.results


class KalmanFilter:
    """The extended Kalman filter of one model on one schedule. Not for two threads at once."""

    def __init__(
        self, model: CompiledModel, schedule: Schedule, kind: type[Belief] | None = None
    ) -> None:
        self.model, self.schedule = model, schedule
        is_population = schedule.layout is not None and schedule.layout.is_hierarchical
        self._kind: type = kind or (BareBelief if is_population else Belief)
        self._states = np.zeros((schedule.points, model.structure.states))
        self._hazards = np.zeros((schedule.points, model.structure.reactions))
        self._entries: dict[Slot, np.ndarray | int] = {
            Slot.NODES: schedule.nodes,
            Slot.VALUES: schedule.values,
            Slot.REFERENCE: self._states,
            Slot.HAZARDS: self._hazards,
        }
        sources = schedule.sources(len(model.priors))
        self._firsts = np.flatnonzero(np.append(True, np.diff(sources, axis=0).any(axis=1)))
        self._sources, self._bounds = sources[self._firsts], schedule.bounds[[*self._firsts, -1]]
        self._calls: dict[int, Calls] = {}

    @property
    def cost(self) -> float:
        """Nanoseconds for each of many log-likelihoods, by a rough model."""
        structure = self.model.structure
        step = self.schedule.dynamics.linearised.cost(structure)
        node = 60 * structure.columns + 2 * structure.states**2 * structure.columns
        return 300 + (self.schedule.steps.sum() * step + len(self.schedule.nodes) * node) / LANES

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant, for (points, parameters) on the natural scale. Never NaN."""
        return self.terms(points)[1].sum(axis=1)

    def terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each run of experiments that share parameters: its first, and (points, runs) terms."""
        width = padded(len(points))
        calls = self._calls.get(width) or self.calls(width)
        blocks = points[np.arange(width) % len(points)].reshape(width // LANES, LANES, -1)
        calls.given[:] = blocks[..., self._sources].transpose(2, 0, 3, 1)
        results = calls()
        return self._firsts, np.where(np.isfinite(results), results, -np.inf).T[: len(points)]

    @property
    def has_gradient(self) -> bool:
        return is_differentiable(self.model.structure, self.schedule.dynamics.linearised)

    @property
    def gradient_cost(self) -> float:
        """A large model's lanes hold the columns of its matrices, and a small model's are idle."""
        return LANES * self.cost * (1 if self.model.structure.states > 2 * LANES else 3)

    @property
    def held_gradient_cost(self) -> float:
        """If the covariances are held."""
        structure, schedule = self.model.structure, self.schedule
        step = 2 * (structure.states + structure.reactions)
        row = 5 * structure.columns * (structure.states + structure.columns**2)
        return schedule.steps.sum() * step + len(schedule.values) * row

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Of the log-likelihood at one point on the natural scale, if it `has_gradient`."""
        calls = self._gradient_calls
        calls.given[:] = point[self._sources]
        return np.bincount(self._sources.ravel(), calls()[:, 1:].ravel(), len(point))

    def gradient_calls(self, held_at: np.ndarray | None = None) -> Calls:
        """With the state's covariances `held_at` those of a point, if there is only one run."""
        schedule, (runs, size) = self.schedule, self._sources.shape
        given, results = np.zeros((runs, size)), np.zeros((runs, 1 + size))
        sizes = schedule.points, len(schedule.nodes), len(schedule.values)
        tape = aligned_zeros((tape_size(self.model.structure, *sizes),))

        def calls(is_held: bool) -> Calls:
            code = self.model.compile(kalman_gradient, schedule.dynamics.linearised, is_held)
            binding = Binding(code, self._entries | {Slot.GUIDE: tape, Slot.WIDTH: size})
            tables = self._tables(binding, {Slot.PARAMETERS: given, Slot.WEIGHTS: results})
            return Calls(binding, tables, given, results)

        if held_at is not None:
            given[:] = held_at
            calls(is_held=False)()
        return calls(held_at is not None)

    @cached_property
    def _gradient_calls(self) -> Calls:
        return self.gradient_calls()

    def calls(self, width: int) -> Calls:
        """Kept if they are narrow, since a search makes hundreds that are over sooner than this."""
        runs, size = self._sources.shape
        given, results = (
            aligned_zeros((runs, width // LANES, size, LANES)),
            aligned_zeros((runs, width)),
        )
        code = self.model.compile(kalman_filter, self.schedule.dynamics.linearised, self._kind)
        binding = Binding(code, self._entries | {Slot.WIDTH: width})
        tables = self._tables(binding, {Slot.PARAMETERS: given, Slot.WEIGHTS: results})
        calls = Calls(binding, tables, given, results)
        if given.size <= _MOST_KEPT:
            self._calls[width] = calls
        return calls

    def _tables(self, binding: Binding, rows: dict[Slot, np.ndarray]) -> list[tuple]:
        """For each run: a table with its nodes and its row of these arrays, and its node count."""
        nodes, bounds = self.schedule.nodes, self._bounds
        addresses = [a.ctypes.data + a.strides[0] * np.arange(len(a)) for a in rows.values()]
        tables = np.tile(binding.table, (len(self._sources), 1))
        tables[:, Slot.NODES] = nodes.ctypes.data + nodes.itemsize * bounds[:-1]
        tables[:, list(rows)] = np.transpose(addresses)
        return list(zip(tables, np.diff(bounds).tolist(), strict=True))

    def reference_for(self, filter: str, point: np.ndarray) -> Reference:
        """Only the guided filter gains enough from smoothing to pay for compiling it.

        Large networks were measured to lose by it. A pilot can still choose sweeps for them.
        """
        is_smoothed = filter == "guided" and self.model.structure.rank <= _LARGEST_SMOOTHED
        return self.smoothed(point) if is_smoothed else self.filtered(point)

    def filtered(self, point: np.ndarray) -> Reference:
        """The Kalman filter's own mean."""
        self.log_likelihoods(point[None])
        return Reference(_finite(self._states), _finite(self._hazards))

    def smoothed(self, point: np.ndarray) -> Reference:
        """The path that the guide about that same path would follow without noise."""
        reference = self.filtered(point)
        if self.model.structure.has_unshared_events:
            return reference  # the guide cannot see past such events; the filter can
        entries = self._entries | {
            Slot.REFERENCE: reference.states,
            Slot.GUIDE: guide_array(self.model, self.schedule),
            Slot.TOTALS: np.zeros(len(Total)),
        }
        dynamics = self.schedule.dynamics
        passes = [
            Binding(self.model.compile(fill_guide, dynamics, dynamics.is_discrete), entries),
            Binding(self.model.compile(smooth_reference, dynamics.linearised), entries),
        ]
        given = np.array(point, float)[self._sources]
        calls = [(run, self._tables(run, {Slot.PARAMETERS: given})) for run in passes]
        for _ in range(_MOST_SWEEPS):
            before = reference.states.copy()
            for run, tables in calls:
                for run.table, count in tables:
                    run(count)
            if np.allclose(reference.states, before, rtol=1e-3, atol=1e-3):
                break
        return reference


def guide_array(
    model: CompiledModel, schedule: Schedule, tilts: np.ndarray | None = None
) -> np.ndarray:
    """As `guide_row` lays it out. The tilts, (nodes, states), are for the way to each node."""
    size = model.structure.states
    rows = np.zeros((schedule.points, (1 + model.structure.splits_steps) * (3 + size) * size))
    if tilts is not None:
        rows[schedule.nodes["first_point"], 2 * size : 3 * size] = tilts
    return rows


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e30, values, 0.0)
