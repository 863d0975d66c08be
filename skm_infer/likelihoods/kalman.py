"""The deterministic side of filtering: an approximate likelihood, and reference paths."""

from dataclasses import dataclass

import numpy as np

from skm_infer.codegen.calling import Binding, aligned_zeros, padded
from skm_infer.codegen.compiled import CompiledModel, Slot, Total
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.traced.guide import fill_guide, smooth_reference
from skm_infer.likelihoods.traced.kalman import kalman_filter
from skm_infer.tracing.values import LANES

_MOST_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class Reference:
    """A typical path given the data, at every point of a schedule."""

    states: np.ndarray  # (points, states)
    hazards: np.ndarray  # (points, reactions) over the step that ends at each point


class KalmanFilter:
    """The extended Kalman filter of one model on one schedule. Not for two threads at once."""

    def __init__(self, model: CompiledModel, schedule: Schedule) -> None:
        self.model, self.schedule = model, schedule
        self._states = np.zeros((schedule.points, model.structure.states))
        self._hazards = np.zeros((schedule.points, model.structure.reactions))
        self._entries: dict[Slot, np.ndarray | int] = {
            Slot.NODES: schedule.nodes,
            Slot.VALUES: schedule.values,
            Slot.REFERENCE: self._states,
            Slot.HAZARDS: self._hazards,
        }

    @property
    def cost(self) -> float:
        """Nanoseconds for each of many log-likelihoods, by a rough model."""
        structure = self.model.structure
        step = self.schedule.dynamics.linearised.cost(structure)
        node = 60 * structure.columns + 2 * structure.states**2 * structure.columns
        return 300 + (self.schedule.steps.sum() * step + len(self.schedule.nodes) * node) / LANES

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant, for (points, parameters) on the natural scale. Never NaN."""
        width = padded(len(points))
        blocks = points[np.arange(width) % len(points)].reshape(width // LANES, LANES, -1)
        results = aligned_zeros((width,))
        given: dict[Slot, np.ndarray | int] = {
            Slot.PARAMETERS: np.ascontiguousarray(blocks.transpose(0, 2, 1)),
            Slot.WEIGHTS: results,
            Slot.WIDTH: width,
        }
        code = self.model.compile(kalman_filter, self.schedule.dynamics.linearised)
        Binding(code, self._entries | given)(len(self.schedule.nodes))
        return np.where(np.isfinite(results), results, -np.inf)[: len(points)]

    def reference_for(self, filter: str, point: np.ndarray) -> Reference:
        """Only the guided filter gains enough from smoothing to pay for compiling it."""
        return self.smoothed(point) if filter == "guided" else self.filtered(point)

    def filtered(self, point: np.ndarray) -> Reference:
        """The Kalman filter's own mean."""
        self.log_likelihoods(point[None])
        return Reference(_finite(self._states), _finite(self._hazards))

    def smoothed(self, point: np.ndarray) -> Reference:
        """The path that the guide about that same path would follow without noise."""
        reference = self.filtered(point)
        if (
            self.model.structure.has_unshared_events
        ):  # the guide cannot see past such events; the filter can
            return reference
        entries = self._entries | {
            Slot.PARAMETERS: np.array(point, dtype=float),
            Slot.REFERENCE: reference.states,
            Slot.GUIDE: guide_array(self.model, self.schedule),
            Slot.TOTALS: np.zeros(len(Total)),
        }
        dynamics = self.schedule.dynamics
        passes = [
            Binding(self.model.compile(fill_guide, dynamics), entries),
            Binding(self.model.compile(smooth_reference, dynamics.linearised), entries),
        ]
        for _ in range(_MOST_SWEEPS):
            before = reference.states.copy()
            for run in passes:
                run(len(self.schedule.nodes))
            if np.allclose(reference.states, before, rtol=1e-3, atol=1e-3):
                break
        return reference


def guide_array(model: CompiledModel, schedule: Schedule) -> np.ndarray:
    size = model.structure.states
    return np.zeros((schedule.points, (1 + model.structure.splits_steps) * (size + size * size)))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e30, values, 0.0)
