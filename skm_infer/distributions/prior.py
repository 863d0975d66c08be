"""An estimated parameter's prior, and its sampling scale, on which it ranges over the whole line.

That scale is the log of the distance from a single bound, and the logit between two. A family
that is defined by its logarithm, such as the log-uniform, takes the scale of that logarithm.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skm_infer.distributions.base import Distribution, Point, quiet
from skm_infer.distributions.location_scale import Logarithmic
from skm_infer.tracing.special import exp, log, log1p, scipy
from skm_infer.tracing.values import Number, minimum, where

_VAGUE_RATIO = 1e6
_LEAST_GAP, _LEAST_SHARE = 1e-300, 1e-12  # from a bound, so that a value on it stays finite


@dataclass(frozen=True)
class Conditional:
    """A prior whose arguments depend on other estimated parameters, its parents."""

    parents: tuple[str, ...]
    depth: int  # the length of its longest line of ancestors
    bounds: tuple[float, float]  # that hold whatever the parents are
    text: str
    at: Callable[[Mapping[str, Number]], Distribution]  # the parents' natural values

    @quiet
    def from_sampling_scale(self, values: Mapping[str, Number], z: Number) -> tuple[Number, Number]:
        """As the function of this name, on a scale that the parents do not move."""
        member, (at, log_slope) = self.at(values), _from_line(self.bounds, z)
        log_density = member.log_density(at.x) + log_slope
        for layer in member.layers:
            for name, allowed in layer.ranges().items():
                log_density = where(allowed.holds(getattr(layer, name)), log_density, -math.inf)
        return at.x, log_density

    def deviate(self, values: Mapping[str, Number], x: np.ndarray) -> np.ndarray:
        """The standard normal deviate that has the same CDF as x."""
        return scipy("ndtri", np.clip(self.at(values).cdf(x), _LEAST_SHARE, 1 - _LEAST_SHARE))


@dataclass(frozen=True)
class Prior:
    """If it is `given` by other parameters, `distribution` is the one at their medians."""

    name: str
    distribution: Distribution
    value: float | None = None  # where to start, if the model says
    group: str | None = None  # the parameter has a value for each of this group's labels
    given: Conditional | None = None
    is_direct: bool = True  # whether the likelihood depends on it

    def __str__(self) -> str:
        return self.given.text if self.given else self.distribution.text("{:.4g}".format)

    @property
    def parents(self) -> tuple[str, ...]:
        return self.given.parents if self.given else ()

    @property
    def depth(self) -> int:
        """Sorted by this, priors come after their parents."""
        return self.given.depth if self.given else 0

    def member(self, values: Mapping[str, Number]) -> Distribution:
        """The distribution at these natural values, which need hold only the parents'."""
        return self.given.at(values) if self.given else self.distribution

    def unconstrained(self, x: np.ndarray) -> np.ndarray:
        """On the sampling scale."""
        if self.given:
            return _to_line(self.given.bounds, x)
        return to_sampling_scale(self.distribution, x)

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


def draw_jointly(
    priors: Sequence[Prior], known: Mapping[str, np.ndarray], deviates: np.ndarray
) -> dict[str, np.ndarray]:
    """The `known` values, and each other prior's quantile at (..., priors) standard normals."""
    values = dict(known)
    for k, prior in sorted(enumerate(priors), key=lambda pair: pair[1].depth):
        if prior.name not in values:
            values[prior.name] = prior.member(values).from_normal(deviates[..., k])
    return values


@quiet
def from_sampling_scale(distribution: Distribution, z: Number) -> tuple[Number, Number]:
    """The natural value at z, and the log density of z, which includes the Jacobian."""
    if isinstance(distribution, Logarithmic):
        x, log_density = from_sampling_scale(distribution.of_log, z)
        return exp(x), log_density
    at, log_slope = _from_line(distribution.bounds, z)
    return at.x, distribution.log_density_inside(at) + log_slope


def to_sampling_scale(distribution: Distribution, x: np.ndarray) -> np.ndarray:
    """The inverse. Values on the edge of the support come out large but finite."""
    if isinstance(distribution, Logarithmic):
        return to_sampling_scale(distribution.of_log, _log_gap(x))
    return _to_line(distribution.bounds, x)


def _from_line(bounds: tuple[float, float], z: Number) -> tuple[Point, Number]:
    """The point within the bounds, and the log of its slope in z."""
    low, high = bounds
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
    return at, log_slope


def _to_line(bounds: tuple[float, float], x: np.ndarray) -> np.ndarray:
    low, high = bounds
    if low == -math.inf:
        return x if high == math.inf else -_log_gap(high - x)
    if high == math.inf:
        return _log_gap(x - low)
    share = np.clip((x - low) / (high - low), _LEAST_SHARE, 1 - _LEAST_SHARE)
    return np.log(share / (1 - share))


def _log_gap(gap: np.ndarray) -> np.ndarray:
    return np.log(np.clip(gap, _LEAST_GAP, 1 / _LEAST_GAP))
