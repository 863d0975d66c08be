"""Measures the noise in a particle filter's log-likelihoods."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.tracing.values import LANES

_BUDGET = 0.2 * SECOND  # for one measurement, unless the fewest estimates cost more
_FEWEST, _MOST = 15, 48  # fresh estimates in one: its variance is then good to 45% or 25%
_REPEATS = 3  # at least, at each point
_TEMPERED_ABOVE = 10  # times the upper quartile: a point with more variance counts as that
_SUSPECTS, _SUSPECT_SHARE = 2, 1 / 3  # the noisiest points, and the estimates that each then gets
_QUIET = 1.0  # a variance so small is not worth confirming
_AGAIN = 1000  # added to the number of a trial, for the stream of its second part
_UNKNOWN = 50.0  # a variance that calls for more particles


@dataclass(frozen=True, eq=False)
class Noise:
    """About some points that a chain would visit."""

    measured: ParticleFilter
    particles: int  # that the figures are for
    means: np.ndarray  # at each point that was tried
    variance: float
    worst: float  # the variance at the noisiest points
    alive: float  # the share of estimates above zero
    jitter: dict[float, float]  # by rho: the variance that noise adds to a log acceptance ratio
    death_node: int

    @property
    def estimator(self) -> ParticleFilter:
        return replace(self.measured, particles=self.particles)

    def lead_over(self, other: "Noise") -> float:
        """How much higher the log estimates typically are, where both have some."""
        pairs = [both for both in zip(self.means, other.means, strict=False) if min(both) > -np.inf]
        return float(np.mean([own - theirs for own, theirs in pairs])) if pairs else 0.0

    def scaled(self, particles: int) -> "Noise":
        """What another particle count should give."""
        ratio = self.particles / particles
        return replace(
            self,
            particles=particles,
            variance=self.variance * ratio,
            worst=self.worst * ratio,
            alive=self.alive**ratio,
            jitter={rho: jitter * ratio for rho, jitter in self.jitter.items()},
        )


def measure_noise(
    context: RunContext,
    estimator: ParticleFilter,
    points: np.ndarray,
    rhos: tuple[float, ...],
    trial: int,
) -> Noise:
    """At as many of the points as are affordable, from the first on.

    Each repeat estimates at a point afresh, then at the next and back, once for each rho.
    """
    links = (0.0, *(rho for rho in rhos if rho > 0))
    fewest = _FEWEST if estimator.particles <= LANES else 2 * _FEWEST  # these settle the count
    count = int(np.clip(_BUDGET / (estimator.cost * len(links)), fewest, _MOST))
    places = min(len(points), count // _REPEATS)
    repeats = count // places
    visits = np.arange(places)[:, None, None] + np.arange(len(links)) % 2
    visited = points[np.tile(visits, (1, repeats, 1)).ravel() % places]
    found = context.estimate(estimator, visited, (Purpose.PILOT, trial), links)
    values = np.where(found.values > -1e100, found.values, -np.inf).reshape(places, repeats, -1)

    fresh = values[..., 0]
    variance, variances = _typical_variance(fresh), _variances(fresh)
    suspects = np.argsort(-variances)[:_SUSPECTS]
    worst = _typical_variance(fresh[suspects])
    if worst > _QUIET and places > _SUSPECTS:  # the largest of several rough figures is too high
        again = points[suspects].repeat(max(int(_SUSPECT_SHARE * count), _FEWEST // 2), axis=0)
        again = context.estimate(estimator, again, (Purpose.PILOT, _AGAIN + trial)).values
        worst = _typical_variance(again.reshape(_SUSPECTS, -1))
    with np.errstate(invalid="ignore"):
        steps = np.diff(values, axis=2)
    jitter = {rho: _typical_variance(steps[..., i]) for i, rho in enumerate(links[1:])}
    rows = [row[np.isfinite(row)] for row in fresh]
    return Noise(
        estimator,
        estimator.particles,
        means=np.array([row.mean() if len(row) else -np.inf for row in rows]),
        variance=variance,
        worst=worst,
        alive=float(np.isfinite(fresh).mean()),
        jitter={rho: min(jitter.get(rho, math.inf), 2 * variance) for rho in links},
        death_node=found.death_node,
    )


def _variances(values: np.ndarray) -> np.ndarray:
    """Of each row's estimates that are above zero; NaN if there are not two."""
    rows = [row[np.isfinite(row)] for row in values]
    return np.array([row.var(ddof=1) if len(row) > 1 else np.nan for row in rows])


def _typical_variance(values: np.ndarray) -> float:
    """The mean over the rows, with the wildest tempered."""
    known = _variances(values)
    known = np.sort(known[~np.isnan(known)])
    if not len(known):
        return _UNKNOWN
    return float(np.minimum(known, _TEMPERED_ABOVE * known[3 * len(known) // 4]).mean())
