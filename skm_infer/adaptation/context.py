"""What every stage of a run has to hand, and its way of sharing out likelihood evaluations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skm_infer.adaptation.interface import Monitor, Request, Workers
from skm_infer.codegen.compiled import CompiledModel
from skm_infer.dataset import Dataset
from skm_infer.dynamics.base import Target
from skm_infer.groups import Layout
from skm_infer.likelihoods.base import Estimates, Likelihood
from skm_infer.likelihoods.schedule import Schedule, build_schedule
from skm_infer.likelihoods.streams import Purpose, new_stream
from skm_infer.mcmc.hierarchy import Hierarchy
from skm_infer.mcmc.priors import Priors

SECOND = 1e9  # in the cost model's units

_TASK = (0.05 * SECOND, 0.5 * SECOND)  # long beside setting one up, short beside a user's patience
_ESTIMATES_A_TASK = 10  # within those bounds, since a filter's buffers cost an estimate to fill
_TASKS_AT_ONCE = 8  # between two reports of progress, unless there are more workers


@dataclass(frozen=True)
class RunContext:
    """Work is split by the cost model, so no result depends on the workers."""

    model: CompiledModel
    dataset: Dataset
    request: Request
    workers: Workers
    monitor: Monitor
    seed: int
    stage: str = ""  # for the user's eyes only
    attempt: int = 0  # a stage that is repeated gets new streams
    scale: Priors | None = None  # for a stage that works in coordinates of its own
    relaxation: float = 0.0  # once it is known, that of every `Target`

    @cached_property
    def merged(self) -> "RunContext":
        """For a likelihood without noise, which computes identical experiments once."""
        return self if self.layout.is_hierarchical else replace(self, dataset=self.dataset.merged)

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.model.priors, self.dataset)

    @cached_property
    def priors(self) -> Priors:
        if self.scale is None and self.layout.is_hierarchical:
            return Hierarchy(self.layout)
        return self.scale or Priors(self.model.priors)

    def schedule(self, target: Target) -> Schedule:
        target = replace(target, relaxation=self.relaxation or target.relaxation)
        return replace(
            build_schedule(self.model.structure, self.dataset, target), layout=self.layout
        )

    def stream(self, purpose: Purpose, *indices: int) -> np.ndarray:
        return new_stream(self.seed, purpose, self.attempt, *indices)

    def generator(self, purpose: Purpose, *indices: int) -> np.random.Generator:
        return np.random.default_rng(self.stream(purpose, *indices))

    def report(self, fraction: float | None = None, detail: str = "") -> None:
        self.monitor.progress(self.stage, fraction, detail)

    def estimate(
        self,
        likelihood: Likelihood,
        points: np.ndarray,
        key: tuple[Purpose, int],
        rhos: tuple[float, ...] = (0.0,),
    ) -> Estimates:
        """At each of (points, parameters) on the natural scale. The key picks the streams.

        The points come in groups of len(rhos), whose innovations those correlations link.
        """
        length = np.clip(_ESTIMATES_A_TASK * likelihood.cost, *_TASK)
        each, tasks = len(rhos) * max(int(length / (likelihood.cost * len(rhos))), 1), []
        for first in range(0, len(points), each):
            some = points[first : first + each]
            tasks.append((some, self.stream(*key, first), np.resize(rhos, len(some))))
        parts: list[Estimates] = []
        at_once = max(_TASKS_AT_ONCE, self.workers.jobs)
        for first in range(0, len(tasks), at_once):
            self.report()
            parts += self.workers.map(_estimate, likelihood, tasks[first : first + at_once])
        return Estimates(
            np.concatenate([part.values for part in parts]),
            max(part.death_node for part in parts),
            sum(part.broken for part in parts),
        )

    def log_posterior(
        self, likelihood: Likelihood, points: np.ndarray, key: tuple[Purpose, int], run: int = 1
    ) -> np.ndarray:
        """Not normalised, at points on the sampling scale. Never NaN.

        Each `run` of points shares its innovations.
        """
        natural, values = self.priors.evaluate(points)
        values = values + self.estimate(likelihood, natural, key, (0.0, *[1.0] * (run - 1))).values
        return np.where(np.isfinite(values), values, -np.inf)


def _estimate(likelihood: Likelihood, task: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Estimates:
    return likelihood.estimates(*task)
