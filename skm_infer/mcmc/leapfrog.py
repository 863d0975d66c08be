"""Leapfrog paths on the Kalman posterior, in compiled code."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import call_kernel, padded
from skm_infer.codegen.compiled import Slot
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.kalman import Calls, KalmanFilter
from skm_infer.mcmc.priors import Priors, log_prior
from skm_infer.tracing.values import LANES

_DIFFERENCE = 1e-4  # along an axis
_PRIOR_COST = 8  # nanoseconds, for one parameter at one point


class Metric(NamedTuple):
    """The coordinates u in which paths run, and their axes in those.

    A parameter is centre + scale (u + skew (sqrt(1 + u^2) - 1)), for a skew between -1 and 1. That
    shortens a long tail, as where a rate has stopped mattering, and softens the wall opposite it.
    """

    centres: np.ndarray
    scales: np.ndarray
    skews: np.ndarray
    axes: np.ndarray  # columns

    @classmethod
    def plain(cls, axes: np.ndarray) -> "Metric":
        return cls(np.zeros(len(axes)), np.ones(len(axes)), np.zeros(len(axes)), axes)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        z, room = (points - self.centres) / self.scales + self.skews, 1 - self.skews**2
        return (z - self.skews * np.sqrt(z * z + room)) / room


class Leapfrog:
    """The slopes come from the filter's reverse mode, or from differences in its lanes.

    If it is `held_at` a point, the state's covariances are that point's everywhere.
    Not for two threads at once.
    """

    def __init__(self, likelihood: Likelihood, held_at: np.ndarray | None = None) -> None:
        self._kalman = kalman = KalmanFilter(likelihood.model, likelihood.schedule)
        self._priors = Priors(likelihood.model.priors)
        self._held_at = None if held_at is None else self._priors.natural(held_at)
        size = len(self._priors.table)
        differenced = padded(size + 1) * kalman.cost
        reverse = kalman.gradient_cost if held_at is None else kalman.held_gradient_cost
        self._is_reversed = held_at is not None or (kalman.has_gradient and reverse < differenced)
        self.step_cost = (reverse if self._is_reversed else differenced) + _PRIOR_COST * size**2
        self._room = np.zeros((size + 1, size)), np.zeros((size + 1, size)), np.zeros(size + 1)
        self._plain = Metric.plain(np.eye(size))

    def follow(
        self, point: np.ndarray, momentum: np.ndarray, metric: Metric, step: float, steps: int
    ) -> tuple[np.ndarray, float, float]:
        """The end, the log density there, and the log Hastings correction; NaN if it diverges.

        The momentum is changed in place.
        """
        _, [(table, nodes)], given, results = self._calls
        # Without steps no slopes are needed, which saves the backward pass or the other lanes.
        table[Slot.WIDTH] = results.size if steps else 0 if self._is_reversed else LANES
        kalman = table, nodes, given.ravel(), results.ravel(), self._is_reversed
        target, state = (kalman, self._priors.table), (metric.coordinates(point), momentum)
        height, correction = _follow(target, self._room, metric, state, step, steps)
        return self._room[0][-1].copy(), height, correction

    def log_density(self, point: np.ndarray) -> float:
        return self.follow(point, np.zeros(len(point)), self._plain, 0.0, 0)[1]

    @cached_property
    def _calls(self) -> Calls:
        if self._is_reversed:
            return self._kalman.gradient_calls(self._held_at)
        return self._kalman.calls(padded(len(self._priors.table) + 1))


@compiled()
def _follow(
    target: tuple,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    metric: Metric,
    state: tuple[np.ndarray, np.ndarray],
    step: float,
    steps: int,
) -> tuple[float, float]:
    """The last row of each array in `room` is for the point, and the others lie along the axes."""
    (points, natural, heights), (u, momentum), size = room, state, len(metric.axes)
    correction = log_jacobian = 0.0
    for taken in range(steps + 1):
        for j in range(size + 1):
            log_jacobian = _place(metric, u, j, points[j])
            heights[j] = log_jacobian + log_prior(target[1], points[j], natural[j])
        _add_log_likelihoods(target[0], natural, heights)
        if not math.isfinite(heights[size]):
            return math.nan, math.nan
        correction -= 0.0 if taken else log_jacobian
        kick = step / _DIFFERENCE * (1.0 if 0 < taken < steps else 0.5)
        for j in range(size):
            change = kick * (heights[j] - heights[size])
            correction -= change * (momentum[j] + change / 2)
            momentum[j] += change
            for k in range(size):
                u[k] += step * metric.axes[k, j] * momentum[j]
    return heights[size] - log_jacobian, correction + log_jacobian


@compiled()
def _place(metric: Metric, u: np.ndarray, axis: int, point: np.ndarray) -> float:
    """Fill in the point a little along an axis from u. Returns a constant plus its log Jacobian."""
    jacobian = 1.0
    for k in range(len(u)):
        along = u[k] + (_DIFFERENCE * metric.axes[k, axis] if axis < len(u) else 0.0)
        root = math.sqrt(1 + along * along)
        point[k] = metric.centres[k] + metric.scales[k] * (along + metric.skews[k] * (root - 1))
        jacobian *= 1 + metric.skews[k] * along / root
    return math.log(jacobian)


@compiled(also=["skm_infer.codegen.calling"])
def _add_log_likelihoods(kalman: tuple, natural: np.ndarray, heights: np.ndarray) -> None:
    """At points so near the last that its gradient, if that is known, gives the others."""
    table, nodes, given, results, is_reversed = kalman
    size = natural.shape[1]
    for j in range(1 if is_reversed else len(results)):
        for k in range(size):
            place = k if is_reversed else (j // LANES * size + k) * LANES + j % LANES
            given[place] = natural[max(size - j, 0), k]
    call_kernel(table, nodes)
    for j in range(size + 1):
        heights[j] += results[0 if is_reversed else size - j]
        for k in range(size if is_reversed else 0):
            heights[j] += results[1 + k] * (natural[j, k] - natural[size, k])
