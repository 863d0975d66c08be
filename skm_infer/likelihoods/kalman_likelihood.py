"""The extended Kalman filter as a likelihood in its own right, where particles cost too much.

Under `lna` it is the linear noise approximation, restarted at each row (Fearnhead, Giagos and
Sherlock 2014). It is known only up to a constant, so paths and evidence are left to particles.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skm_infer.codegen.calling import Binding, aligned_zeros
from skm_infer.codegen.compiled import Slot
from skm_infer.likelihoods.base import Routines, Terms
from skm_infer.likelihoods.kalman import Calls, KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.slices import Divisible
from skm_infer.likelihoods.traced.kalman import SampledBelief, kalman_filter
from skm_infer.tracing.values import LANES

_OF_THE_DATA = ("means", "replicates", "target")  # a node's fields that this filter never reads
_CALL = 20_000  # nanoseconds that Python adds to an evaluation


class _Work(NamedTuple):
    calls: Calls
    particles: Any  # their workspace, if paths are wanted


@dataclass(frozen=True, eq=False)
class KalmanLikelihood(Divisible):
    """Experiments with the same times and inputs are filtered together, one to a lane."""

    particles: ParticleFilter  # on the same schedule

    @classmethod
    def beside(cls, particles: ParticleFilter) -> "KalmanLikelihood":
        return cls(particles.model, particles.schedule, particles)

    @property
    def settings(self) -> dict[str, Any]:
        return {"filter": "kalman", "particles": None}

    @cached_property
    def cost(self) -> float:
        nodes = np.diff(self.schedule.bounds)
        share = LANES * nodes[self._blocks[:, 0]].sum() / nodes.sum()
        return _CALL + share * KalmanFilter(self.model, self.schedule).cost

    @property
    def path_cost(self) -> float:
        return self.particles.cost

    @property
    def unbiased(self) -> ParticleFilter:
        return self.particles

    @property
    def routines(self) -> Routines:
        return Routines(self._evaluate, self._draw_path)

    @property
    def dealt_together(self) -> int:
        return LANES

    def part(self, nodes: np.ndarray) -> "KalmanLikelihood":
        return self.beside(self.particles.part(nodes))

    @contextmanager
    def workspace(self, auxiliary: np.ndarray, with_paths: bool) -> Iterator[_Work]:
        schedule, structure, blocks = self.schedule, self.model.structure, self._blocks
        given = aligned_zeros((len(blocks), self.sources.shape[1], LANES))
        results, nodes = aligned_zeros(blocks.shape), schedule.nodes
        code = self.model.compile(kalman_filter, schedule.dynamics.linearised, SampledBelief)
        entries: dict[Slot, np.ndarray | int] = {
            Slot.VALUES: self._values(),
            Slot.REFERENCE: np.zeros((schedule.points, structure.states)),
            Slot.HAZARDS: np.zeros((schedule.points, structure.reactions)),
            Slot.WIDTH: LANES,
        }
        binding, bounds = Binding(code, entries), schedule.bounds
        tables = np.tile(binding.table, (len(blocks), 1))
        tables[:, Slot.NODES] = nodes.ctypes.data + nodes.itemsize * bounds[blocks[:, 0]]
        for slot, rows in (Slot.PARAMETERS, given), (Slot.WEIGHTS, results):
            tables[:, slot] = rows.ctypes.data + rows.strides[0] * np.arange(len(rows))
        counts = np.diff(bounds)[blocks[:, 0]].tolist()
        calls = Calls(binding, list(zip(tables, counts, strict=True)), given, results)
        unused = np.zeros(self.particles.innovation_shape if with_paths else 0, np.float32)
        with self.particles.workspace(unused, True) if with_paths else nullcontext() as particles:
            yield _Work(calls, particles)

    def _evaluate(self, work: _Work, terms: Terms, rho: float, stream: np.ndarray) -> float:
        blocks = self._blocks
        work.calls.given[:] = terms.parameters[self.sources[blocks]].mT
        found, values = work.calls(), np.empty(len(terms.kept))
        values[blocks] = np.where(np.isfinite(found), found, -np.inf)
        terms.values[1 - terms.kept, np.arange(len(values))] = values
        return float(values.sum())

    def _draw_path(self, work: _Work, terms: Terms, stream: np.ndarray, path: np.ndarray) -> None:
        """From a fresh run of the particle filter, and its reference where it dies out."""
        own = Terms.of(self)._replace(parameters=terms.parameters)
        self.particles.routines.evaluate(work.particles, own, 0.0, stream)
        own.kept[:] ^= 1
        self.particles.routines.draw_path(work.particles, own, stream, path)
        is_dead = np.repeat(np.isinf(own.values[1]), np.diff(self.schedule.bounds))
        path[is_dead] = self.particles.reference.states[self.schedule.nodes["last_point"][is_dead]]

    @cached_property
    def _blocks(self) -> np.ndarray:
        """(blocks, lanes) experiments. Spare lanes repeat some."""
        alike: dict[bytes, list[int]] = {}
        nodes = self.schedule.nodes.copy()
        nodes["end_row"] -= nodes["first_row"]
        nodes["last_point"] -= nodes["first_point"]
        for name in ("first_row", "first_point", "first_innovation", *_OF_THE_DATA):
            nodes[name] = 0
        for experiment, own in enumerate(np.split(nodes, self.schedule.bounds[1:-1])):
            alike.setdefault(own.tobytes(), []).append(experiment)
        firsts = ((each, first) for each in alike.values() for first in range(0, len(each), LANES))
        return np.array([np.resize(each[first : first + LANES], LANES) for each, first in firsts])

    def _values(self) -> np.ndarray:
        """(rows, columns, lanes) a block's data lie in the rows of its first experiment."""
        schedule = self.schedule
        rows = np.append(schedule.nodes["first_row"][schedule.bounds[:-1]], len(schedule.values))
        values = aligned_zeros((*schedule.values.shape, LANES))
        for block in self._blocks:
            own = np.arange(rows[block[0]], rows[block[0] + 1])
            values[own] = schedule.values[own[:, None] + rows[block] - rows[block[0]]].mT
        return values
