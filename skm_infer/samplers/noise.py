"""Measures the noise in an estimator's log-likelihoods."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.samplers.batches import SECOND, Bench

STAGE = "choosing the filter"

_BUDGET = 0.6 * SECOND  # for one measurement, unless the fewest estimates cost more


@dataclass(frozen=True, eq=False)
class Noise:
    """About some points that a chain would visit."""

    estimator: ParticleFilter
    means: np.ndarray  # at each point that was tried
    variance: float
    worst: float  # the variance at the noisiest points
    alive: float  # the share of estimates above zero
    jitter: dict[float, float]  # by rho: the variance that noise adds to a log acceptance ratio
    death_node: int

    def lead_over(self, other: "Noise") -> float:
        """How much higher the log estimates typically are, where both have some."""
        pairs = [both for both in zip(self.means, other.means, strict=False) if min(both) > -np.inf]
        return float(np.mean([own - theirs for own, theirs in pairs])) if pairs else 0.0

    def scaled(self, particles: int) -> "Noise":
        """What another particle count should give."""
        ratio = self.estimator.particles / particles
        return replace(
            self,
            estimator=replace(self.estimator, particles=particles),
            variance=self.variance * ratio,
            worst=self.worst * ratio,
            alive=self.alive**ratio,
            jitter={rho: jitter * ratio for rho, jitter in self.jitter.items()},
        )


def measure_noise(
    estimator: ParticleFilter, points: np.ndarray, rhos: tuple[float, ...], bench: Bench, trial: int
) -> Noise:
    """At as many of the points as are affordable, from the first on.

    Each repeat estimates at a point afresh, then at the next and back, once for each rho.
    """
    links = (0.0, *(rho for rho in rhos if rho > 0))
    affordable = _BUDGET / (estimator.cost * len(links))
    places = min(len(points), max(int(affordable / 4), 6))
    repeats = int(np.clip(affordable / places, max(3, 16 // places), max(4, 96 // places)))
    visits = np.arange(places)[:, None, None] + np.arange(len(links)) % 2
    visited = points[np.tile(visits, (1, repeats, 1)).ravel() % places]
    found = bench.estimate(estimator, visited, STAGE, trial, links)
    values = np.where(found.values > -1e100, found.values, -np.inf).reshape(places, repeats, -1)

    fresh = values[..., 0]
    variance, variances = _typical_variance(fresh), _variances(fresh)
    with np.errstate(invalid="ignore"):
        steps = np.diff(values, axis=2)
    jitter = {rho: _typical_variance(steps[..., i]) for i, rho in enumerate(links[1:])}
    rows = [row[np.isfinite(row)] for row in fresh]
    return Noise(
        estimator,
        means=np.array([row.mean() if len(row) else -np.inf for row in rows]),
        variance=variance,
        worst=float(variances[-max(len(variances) // 8, 2) :].mean()),
        alive=float(np.isfinite(fresh).mean()),
        jitter={rho: min(jitter.get(rho, math.inf), 2 * variance) for rho in links},
        death_node=found.death_node,
    )


def _variances(values: np.ndarray) -> np.ndarray:
    """Of each row, sorted, leaving out estimates of zero. Infinite if no row has two others."""
    rows = [row[np.isfinite(row)] for row in values]
    return np.sort([row.var(ddof=1) for row in rows if len(row) > 1] or [math.inf])


def _typical_variance(values: np.ndarray) -> float:
    """The mean over the rows, with the wildest tempered."""
    variances = _variances(values)
    return float(np.minimum(variances, 10 * variances[3 * len(variances) // 4]).mean())
