"""The master equation for experiments with parameters of their own: one for each unit."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skm_infer.dataset import Dataset
from skm_infer.groups import Layout
from skm_infer.likelihoods.base import BROKEN, DEATH_NODE, Likelihood, Routines, Terms
from skm_infer.likelihoods.master.equation import MasterEquation
from skm_infer.likelihoods.schedule import build_schedule

_Work = list[tuple[Any, Terms]]  # each unit's own


@dataclass(frozen=True, eq=False)
class UnitEquations(Likelihood):
    """Each of `Layout.units` has sets of states of its own, fitted to its own data."""

    dataset: Dataset
    bare: tuple[MasterEquation, ...]  # on the whole schedule, which a checkpoint can rebuild

    @property
    def settings(self) -> dict[str, Any]:
        return self.bare[0].settings

    @cached_property
    def cost(self) -> float:
        return sum(each.cost for each in self._equations)

    @property
    def path_cost(self) -> float:
        return sum(each.path_cost for each in self._equations)

    @property
    def states(self) -> int:
        """The size of the largest set."""
        return max(each.states for each in self._equations)

    @property
    def routines(self) -> Routines:
        return Routines(self._evaluate, self._draw_path)

    @contextmanager
    def workspace(self, auxiliary: np.ndarray, with_paths: bool) -> Iterator[_Work]:
        with ExitStack() as stack:
            yield [
                (stack.enter_context(each.workspace(auxiliary, with_paths)), Terms.of(each))
                for each in self._equations
            ]

    def truncation_error(self, points: np.ndarray) -> np.ndarray:
        """As for one equation. The units' errors add in squares, as their posteriors' sds do."""
        pairs = zip(self._equations, self._unit_sources, strict=True)
        errors = [each.truncation_error(points[:, sources]) for each, sources in pairs]
        return np.sqrt(np.square(errors).sum(axis=0))

    @property
    def _layout(self) -> Layout:
        assert self.schedule.layout is not None
        return self.schedule.layout

    @cached_property
    def _equations(self) -> list[MasterEquation]:
        structure, target = self.model.structure, self.schedule.target
        data = (self._layout.unit_data(self.dataset, unit) for unit in range(len(self.bare)))
        return [
            replace(each, schedule=build_schedule(structure, own, target))
            for each, own in zip(self.bare, data, strict=True)
        ]

    @cached_property
    def _unit_sources(self) -> np.ndarray:
        return self.sources[[members[0] for members in self._layout.units]]

    @cached_property
    def _nodes(self) -> list[np.ndarray]:
        """Each unit's, in the whole schedule."""
        own = np.split(np.arange(len(self.schedule.nodes)), self.schedule.bounds[1:-1])
        return [np.concatenate([own[e] for e in members]) for members in self._layout.units]

    def _evaluate(self, work: _Work, terms: Terms, rho: float, stream: np.ndarray) -> float:
        found, points = np.empty(len(terms.kept)), terms.parameters[self._unit_sources]
        for unit, (thread, own) in enumerate(work):
            own.parameters[:], own.notes[:] = points[unit], (-1, 0)
            self._equations[unit].routines.evaluate(thread, own, rho, stream)
            found[self._layout.units[unit]] = own.values[1]
            if own.notes[DEATH_NODE] >= 0:
                terms.notes[DEATH_NODE] = self._nodes[unit][own.notes[DEATH_NODE]]
        terms.notes[BROKEN] += any(own.notes[BROKEN] for _, own in work)
        terms.values[1 - terms.kept, np.arange(len(found))] = found
        return float(found.sum())

    def _draw_path(self, work: _Work, terms: Terms, stream: np.ndarray, path: np.ndarray) -> None:
        for unit, (thread, own) in enumerate(work):
            own.parameters[:] = terms.parameters[self._unit_sources[unit]]
            part = np.zeros((len(self._nodes[unit]), path.shape[1]))
            self._equations[unit].routines.draw_path(thread, own, stream, part)
            path[self._nodes[unit]] = part
