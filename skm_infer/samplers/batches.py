"""Many likelihood estimates, shared among workers in a way that does not affect them."""

from dataclasses import dataclass

import numpy as np

from skm_infer.likelihoods.particle.filter import Estimates, ParticleFilter
from skm_infer.likelihoods.streams import new_stream
from skm_infer.samplers.interface import Monitor, Workers

SECOND = 1e9  # in the cost model's units

_TASKS_AT_ONCE = 8


@dataclass(frozen=True)
class Bench:
    """What every stage of a run has to hand."""

    seed: int
    workers: Workers
    monitor: Monitor

    def estimate(
        self,
        estimator: ParticleFilter,
        points: np.ndarray,
        stage: str,
        index: int = 0,
        rhos: tuple[float, ...] = (0.0,),
    ) -> Estimates:
        """At each of (points, parameters). The stage and index pick the random streams.

        The points come in groups of len(rhos), whose innovations those correlations link.
        """
        groups = len(points) // len(rhos)
        each = int(np.clip(0.1 * SECOND / (estimator.cost * len(rhos)), 1, -(-groups // 4)))
        tasks = []
        for first in range(0, len(points), each * len(rhos)):
            some = points[first : first + each * len(rhos)]
            stream = new_stream(self.seed, stage, index, first)
            tasks.append((some, stream, np.resize(rhos, len(some))))
        parts: list[Estimates] = []
        for first in range(0, len(tasks), _TASKS_AT_ONCE):
            self.monitor.progress(stage, first / len(tasks) if first else None)
            parts += self.workers.map(_estimate, estimator, tasks[first : first + _TASKS_AT_ONCE])
        return Estimates(
            np.concatenate([part.values for part in parts]),
            max(part.death_node for part in parts),
            sum(part.broken for part in parts),
        )


def _estimate(
    estimator: ParticleFilter, task: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> Estimates:
    return estimator.estimates(*task)


def log_mean(log_values: np.ndarray) -> tuple[float, float]:
    """The log of the mean of some positive estimates, and its standard error."""
    values = np.exp(log_values - log_values.max())
    error = values.std(ddof=1) / values.mean() / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(log_values.max() + np.log(values.mean())), float(error)
