"""An estimated parameter's prior, and its sampling scale, on which it ranges over the whole line.

That scale is the log of the distance from a single bound, and the logit between two. A family
that is defined by its logarithm, such as the log-uniform, takes the scale of that logarithm.
"""

import math
from dataclasses import dataclass

import numpy as np

from skm_infer.distributions.base import Distribution, Point, quiet
from skm_infer.distributions.location_scale import Logarithmic
from skm_infer.tracing.special import exp, log, log1p
from skm_infer.tracing.values import Number, minimum

_VAGUE_RATIO = 1e6
_LEAST_GAP, _LEAST_SHARE = 1e-300, 1e-12  # from a bound, so that a value on it stays finite


@dataclass(frozen=True)
class Prior:
    """`value` is where to start, if the model gives one."""

    name: str
    distribution: Distribution
    value: float | None = None

    def __str__(self) -> str:
        return self.distribution.text("{:.4g}".format)

    @property
    def is_positive(self) -> bool:
        """Whether the parameter cannot be negative."""
        return bool(self.distribution.bounds[0] >= 0)

    @property
    def is_unbounded(self) -> bool:
        """Whether the sampling scale is the natural one."""
        return self.distribution.bounds == (-math.inf, math.inf)

    @property
    def is_vague(self) -> bool:
        """Whether its top 2.5% lie a million times above its median, as by default they do."""
        median, top = self.distribution.quantile(np.array([0.5, 0.975]))
        return self.is_positive and bool(top / _VAGUE_RATIO >= median)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Independent draws."""
        return self.distribution.draw(rng, size)

    def density(self, x: np.ndarray) -> np.ndarray:
        """The density on the natural scale."""
        return np.exp(self.distribution.log_density(x))

    def mass(self, low: float, high: float) -> float:
        """The probability of an interval."""
        return float(self.distribution.cdf(high) - self.distribution.cdf(low))


@quiet
def from_sampling_scale(distribution: Distribution, z: Number) -> tuple[Number, Number]:
    """The natural value at z, and the log density of z, which includes the Jacobian."""
    if isinstance(distribution, Logarithmic):
        x, log_density = from_sampling_scale(distribution.of_log, z)
        return exp(x), log_density
    low, high = distribution.bounds
    if low == -math.inf:
        at, log_slope = (Point(z), 0) if high == math.inf else (Point(high - exp(-z)), -z)
    elif high == math.inf:
        at, log_slope = Point(low + exp(z), z if low == 0 else None), z
    else:
        log_above = log(high - low) + minimum(z, 0) - log1p(exp(-abs(z)))  # of x - low
        log_below = log_above - z  # of high - x
        x = minimum(low + exp(log_above), high)
        at = Point(x, log_above if low == 0 else None, log_below if high == 1 else None)
        log_slope = log_above + log_below - log(high - low)
    return at.x, distribution.log_density_inside(at) + log_slope


def to_sampling_scale(distribution: Distribution, x: np.ndarray) -> np.ndarray:
    """The inverse. Values on the edge of the support come out large but finite."""

    def log_gap(gap: np.ndarray) -> np.ndarray:
        return np.log(np.clip(gap, _LEAST_GAP, 1 / _LEAST_GAP))

    if isinstance(distribution, Logarithmic):
        return to_sampling_scale(distribution.of_log, log_gap(x))
    low, high = distribution.bounds
    if low == -math.inf:
        return x if high == math.inf else -log_gap(high - x)
    if high == math.inf:
        return log_gap(x - low)
    share = np.clip((x - low) / (high - low), _LEAST_SHARE, 1 - _LEAST_SHARE)
    return np.log(share / (1 - share))
