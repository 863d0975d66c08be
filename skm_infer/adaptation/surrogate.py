"""The surrogate posterior, under the Kalman filter's likelihood, and the search for its modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skm_infer.adaptation import optimiser
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.dynamics.base import Target
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.kalman_posterior import KalmanPosterior
from skm_infer.mcmc.mixture import Mixture
from skm_infer.tracing.values import LANES

_WIDEST_SD = 3.0  # of a first proposal, for a parameter on a log or logit scale
_CANDIDATES = 512  # from the prior, and twice as many near its centre
_LEAN = (-10, 1)  # the range of a common shift in the logs of all vaguely known rates
_UNDERFLOW = -100  # a prior's centre below this, as under gamma(0.001, 0.001), is no place to start
_START_COORDINATES, _FEWEST_STARTS, _MOST_STARTS = 160, 4, 24  # starts times parameters, and bounds
_ROUNDS, _STEPS, _LAST_STEPS = 3, 25, 200  # of the search, and of each climb
_BUDGET = 4 * SECOND  # for the climbs, which a dear surrogate pays for with fewer starts
_SAME_HEIGHT = 0.01  # in log density
_NEGLIGIBLE = 8.0  # a mode this far below the best in log mass is left out
_MOST_MODES, _MODES_APART = 4, 3.0  # sds
_MOST_PLACES, _PLACES_APART = 16, 4.5  # with those on ridges
_MASS_EXPONENT = 0.1  # the true mass may lie far along a ridge, so lesser places get nearly as much


@dataclass(frozen=True, eq=False)
class Mode:
    """A peak, and its Laplace approximation on the sampling scale."""

    point: np.ndarray
    covariance: np.ndarray
    log_mass: float

    def distance(self, point: np.ndarray) -> float:
        gap = point - self.point
        return float(np.sqrt(gap @ np.linalg.solve(self.covariance, gap)))


def as_mixture(modes: Sequence[Mode]) -> Mixture:
    weights = np.exp([_MASS_EXPONENT * (mode.log_mass - modes[0].log_mass) for mode in modes])
    factors = np.linalg.cholesky([mode.covariance for mode in modes])
    means = np.array([mode.point for mode in modes])
    return Mixture(weights / weights.sum(), means, factors, np.full(len(modes), 6 + len(means[0])))


class Surrogate:
    """A smooth, cheap log posterior. The optimiser sees it in units in which 1 is a long move."""

    def __init__(self, context: RunContext, target: Target) -> None:
        self._context, self.kalman = context, KalmanFilter(context.model, context.schedule(target))
        self.posterior = KalmanPosterior(self.kalman, context.priors)
        self._prior_draws = context.priors.draw(context.generator(Purpose.SEARCH), _CANDIDATES)
        low, self._centre, high = np.quantile(self._prior_draws, [0.16, 0.5, 0.84], axis=0)
        self._spread = np.where(high > low, (high - low) / 2, -_UNDERFLOW)
        is_plain = context.priors.is_unbounded
        self._centre[~is_plain & (self._centre < _UNDERFLOW)] = 0
        self._widest = np.where(is_plain, self._spread, np.minimum(self._spread, _WIDEST_SD))
        self._unit = np.where(is_plain, self._spread / _WIDEST_SD, np.minimum(self._spread, 1))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """At points on the sampling scale."""
        return self.posterior(points)

    def search(self) -> list[Mode]:
        """The modes that matter, best first; none if the likelihood is nowhere finite.

        Each round climbs, scans the axes and climbs again. The better half go on, and the best
        is jolted to replace the others. The search ends early if every jolt comes back.
        """
        generator = self._context.generator(Purpose.SEARCH, 1)
        climb = 2 * _ROUNDS * _STEPS * (LANES * self.kalman.cost + self.posterior.gradient_cost)
        starts = min(_START_COORDINATES // len(self._unit), _BUDGET / climb)
        half = int(np.clip(starts, _FEWEST_STARTS, _MOST_STARTS)) // 2
        candidates = self._candidates(generator)
        values = self(candidates)
        ranked = np.argsort(-values)[: np.isfinite(values).sum()]
        if not len(ranked):
            return []
        # The best candidates tend to share a basin, so half the starts are merely good ones.
        others = generator.permutation(ranked[: len(ranked) // 4])
        points = candidates[[0, *ranked[:half], *others[:half]]] / self._unit
        for round_ in range(_ROUNDS):
            self._context.report(round_ / _ROUNDS)
            if round_:
                points = np.vstack([points, points[0] + generator.normal(size=points.shape)])
            points = self._climb(points, _STEPS)[0]
            points = optimiser.scan(self._in_units, points)
            points, values = self._climb(points, _STEPS)
            points = points[np.argsort(-values)[: len(points) // 2 + 1]]
            if round_ and values.min() > values.max() - _SAME_HEIGHT:
                break
        return self._distinct(*self._climb(points, _LAST_STEPS))

    def refind(self, modes: list[Mode]) -> list[Mode]:
        """The modes nearest to those of a similar surrogate."""
        points = np.array([mode.point for mode in modes]) / self._unit
        return self._distinct(*self._climb(points, _LAST_STEPS))

    def with_ridges(self, modes: list[Mode]) -> list[Mode]:
        """The modes, and places along the ridges that lead away from the best."""
        point, scaled = modes[0].point / self._unit, np.outer(self._unit, self._unit)
        found = optimiser.follow_ridges(
            self._in_units, self._slopes, point, modes[0].covariance / scaled, _NEGLIGIBLE
        )
        return self._distinct(*found, known=modes, most=_MOST_PLACES, apart=_PLACES_APART)

    def _in_units(self, points: np.ndarray) -> np.ndarray:
        return self(points * self._unit)

    def _slopes(self, points: np.ndarray) -> np.ndarray:
        return self.posterior.gradients(points * self._unit, self._unit) * self._unit

    def _climb(self, points: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        return optimiser.climb(self._in_units, points, steps, gradients=self._slopes)

    def _candidates(self, generator: np.random.Generator) -> np.ndarray:
        """The model's own values come first.

        Under a vague prior nearly every draw explodes, and rates that are too small are a far
        better start than any that is too large. So most candidates lean low.
        """
        own, count = self._context.priors.given_or(self._centre), 2 * _CANDIDATES
        lean = generator.uniform(*_LEAN, (count, 1)) * (self._spread > self._widest)
        near = self._centre + lean + self._widest * generator.normal(size=(count, len(own)))
        return np.vstack([own, self._centre, near, self._prior_draws])

    def _distinct(
        self,
        points: np.ndarray,
        values: np.ndarray,
        known: Sequence[Mode] = (),
        most: int = _MOST_MODES,
        apart: float = _MODES_APART,
    ) -> list[Mode]:
        modes, widest = list(known), self._widest
        for index in np.argsort(-values):
            point, value = points[index] * self._unit, values[index]
            if not value > values.max() - 2 * _NEGLIGIBLE or len(modes) >= most:
                break
            if all(mode.distance(point) > apart for mode in modes):
                covariance = optimiser.covariance_at(lambda x: self(x * widest), point / widest)
                covariance *= np.outer(widest, widest)
                modes.append(Mode(point, covariance, value + np.linalg.slogdet(covariance)[1] / 2))
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]
