"""Where to start: the modes of the posterior under the Kalman filter's likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.streams import new_generator
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.priors import Priors
from skm_infer.samplers import optimiser
from skm_infer.samplers.interface import Monitor

STAGE = "finding a start"

_WIDEST_SD = 3.0  # of a first proposal, for a parameter on a log or logit scale
_MOST_MODES = 4
_MOST_PLACES = 16  # with those on ridges
_NEGLIGIBLE = 8.0  # a mode this far below the best in log mass is left out


@dataclass(frozen=True, eq=False)
class Mode:
    """A peak, and its Laplace approximation on the sampling scale."""

    point: np.ndarray
    covariance: np.ndarray
    log_mass: float

    def distance(self, point: np.ndarray) -> float:
        gap = point - self.point
        return float(np.sqrt(gap @ np.linalg.solve(self.covariance, gap)))


class Landscape:
    """The approximate log posterior, in units in which a move of 1 is a long one."""

    def __init__(self, model: CompiledModel, schedule: Schedule) -> None:
        self.priors, self.approximation = Priors(model.priors), KalmanFilter(model, schedule)
        self._prior_draws = self.priors.draw(np.random.default_rng(0), 512)
        low, self._centre, high = np.quantile(self._prior_draws, [0.16, 0.5, 0.84], axis=0)
        self._spread = np.where(high > low, (high - low) / 2, 100.0)  # draws may all underflow
        is_plain = np.array([prior.family in ("normal", "student_t") for prior in model.priors])
        self._centre[~is_plain & (self._centre < -100)] = 0  # as under gamma(0.001, 0.001)
        self._widest = np.where(is_plain, self._spread, np.minimum(self._spread, _WIDEST_SD))
        self.unit = np.where(is_plain, self._spread / 3, np.minimum(self._spread, 1))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """At points on the sampling scale."""
        natural, log_prior = self.priors.evaluate(points)
        total = self.approximation.log_likelihoods(natural) + log_prior
        return np.where(np.isfinite(total), total, -np.inf)

    def search(self, seed: int, monitor: Monitor) -> list[Mode]:
        """The modes that matter, best first; none if the likelihood is nowhere finite."""
        generator = new_generator(seed, STAGE)
        starts = int(np.clip(160 // len(self.unit), 4, 24))
        candidates = self._candidates(generator)
        values = self(candidates)
        ranked = np.argsort(-values)[: np.isfinite(values).sum()]
        if not len(ranked):
            return []
        # The best candidates tend to share a basin, so half the starts are merely good ones.
        others = generator.permutation(ranked[: len(ranked) // 4])
        points = candidates[[0, *ranked[: starts // 2], *others[: starts // 2]]] / self.unit
        for round_ in range(3):
            monitor.progress(STAGE, round_ / 3)
            points = optimiser.climb(self._in_units, points, 25)[0]
            points = optimiser.scan(self._in_units, points)
            points, values = optimiser.climb(self._in_units, points, 25)
            best = np.argsort(-values)[: len(points) // 2 + 1]
            jolts = generator.normal(size=points[best].shape)
            points = points[best]
            if round_ < 2:
                points = np.vstack([points, points[0] + jolts])
        return self._distinct(*optimiser.climb(self._in_units, points, 200))

    def refind(self, modes: list[Mode]) -> list[Mode]:
        """The modes nearest to those of a similar landscape."""
        points = np.array([mode.point for mode in modes]) / self.unit
        return self._distinct(*optimiser.climb(self._in_units, points, 200))

    def with_ridges(self, modes: list[Mode]) -> list[Mode]:
        """The modes, and places along the ridges that lead away from the best."""
        scaled = modes[0].covariance / np.outer(self.unit, self.unit)
        found = optimiser.follow_ridges(
            self._in_units, modes[0].point / self.unit, scaled, _NEGLIGIBLE
        )
        return self._distinct(*found, known=modes, most=_MOST_PLACES, apart=4.5)

    def _in_units(self, points: np.ndarray) -> np.ndarray:
        return self(points * self.unit)

    def _candidates(self, generator: np.random.Generator) -> np.ndarray:
        """The model's own values come first.

        Under a vague prior nearly every draw explodes, and rates that are too small are a far
        better start than any that is too large. So most candidates lean low.
        """
        own = self.priors.given_or(self._centre)
        lean = generator.uniform(-10, 1, (1024, 1)) * (self._spread > self._widest)
        near = self._centre + lean + self._widest * generator.normal(size=(1024, len(own)))
        return np.vstack([own, self._centre, near, self._prior_draws])

    def _distinct(
        self,
        points: np.ndarray,
        values: np.ndarray,
        known: Sequence[Mode] = (),
        most: int = _MOST_MODES,
        apart: float = 3.0,
    ) -> list[Mode]:
        modes = list(known)
        for index in np.argsort(-values):
            point, value = points[index] * self.unit, values[index]
            if not value > values.max() - 2 * _NEGLIGIBLE or len(modes) >= most:
                break
            if all(mode.distance(point) > apart for mode in modes):
                scaled = optimiser.covariance_at(
                    lambda x: self(x * self._widest), point / self._widest
                )
                covariance = scaled * np.outer(self._widest, self._widest)
                modes.append(Mode(point, covariance, value + np.linalg.slogdet(covariance)[1] / 2))
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def as_mixture(modes: list[Mode]) -> Mixture:
    """The masses are approximate, so lesser modes get more than their share."""
    weights = np.exp([0.3 * (mode.log_mass - modes[0].log_mass) for mode in modes])
    factors = np.linalg.cholesky([mode.covariance for mode in modes])
    means = np.array([mode.point for mode in modes])
    return Mixture(weights / weights.sum(), means, factors, np.full(len(modes), 6 + len(means[0])))
