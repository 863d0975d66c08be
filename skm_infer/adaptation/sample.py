"""A weighted sample of the posterior, from importance sampling or from chains."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skm_infer.mcmc.mixture import Mixture

OUTERMOST = 0.005  # the share of the mass that an extreme point stands for

_MOST_AXES = 16  # parameters whose extremes are sought: a population may have thousands
_NEARLY_NORMAL = 256  # degrees of freedom
_MOST_EMPHASIS = 4
_NEGLIGIBLE = 1e-5  # of the largest weight


@dataclass(frozen=True, eq=False)
class Sample:
    """Points on the sampling scale. Those from one chain stay in their order."""

    points: np.ndarray  # (points, parameters)
    weights: np.ndarray  # they sum to 1
    effective: float  # the independent draws that it is worth

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, effective: float) -> "Sample":
        kept = weights > _NEGLIGIBLE * weights.max()
        return cls(points[kept], weights[kept] / weights[kept].sum(), float(effective))

    @classmethod
    def of_chains(cls, draws: np.ndarray, effective: float) -> "Sample":
        """From (chains, draws, parameters). A stay at one point becomes its weight."""
        points = np.concatenate(draws)
        arrivals = np.flatnonzero(np.diff(points, axis=0, prepend=np.nan).any(axis=1))
        return cls.of(points[arrivals], np.diff(arrivals, append=len(points)), effective)

    @classmethod
    def drawn(
        cls, mixture: Mixture, generator: np.random.Generator, count: int, effective: float
    ) -> "Sample":
        """With light tails, which is what a normal approximation vouches for."""
        normal = replace(mixture, degrees=_NEARLY_NORMAL + mixture.degrees)
        return cls.of(normal.draw(generator, count), np.ones(count), effective)

    def joined(self, other: "Sample") -> "Sample":
        weights = np.append(self.effective * self.weights, other.effective * other.weights)
        points = np.vstack([self.points, other.points])
        return Sample.of(points, weights, self.effective + other.effective)

    @property
    def for_fitting(self) -> "Sample":
        """Chains that have not yet mixed still show the posterior's shape where they have been."""
        count, size = self.points.shape
        return replace(self, effective=max(self.effective, count / (2 * size)))

    @property
    def emphasised(self) -> "Sample":
        """With heavy points heavier still, for a proposal.

        Noise makes long stays in some places, and proposing those more often shortens them.
        """
        emphasis = np.sqrt(self.weights * len(self.weights)).clip(1, _MOST_EMPHASIS)
        return Sample.of(self.points, self.weights * emphasis, self.effective)

    def part(self, chosen: np.ndarray) -> "Sample":
        weights = self.weights[chosen]
        return Sample.of(self.points[chosen], weights, self.effective * weights.sum())

    def resampled(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Systematically, and in random order."""
        levels = (generator.permutation(count) + generator.random()) / count
        return self.points[np.searchsorted(self.weights.cumsum()[:-1], levels)]

    @cached_property
    def extremes(self) -> np.ndarray:
        """Points that cut off `OUTERMOST` at each end of each parameter and principal axis."""
        some = np.unique(np.linspace(0, self.points.shape[1] - 1, _MOST_AXES).astype(int))
        points, gaps = self.points[:, some], (self.points - self.mean)[:, some]
        axes = np.linalg.eigh(gaps.T @ (gaps * self.weights[:, None]))[1]
        order = np.hstack([points, points @ axes]).argsort(axis=0)
        levels = self.weights[order].cumsum(axis=0)
        ranks = [(levels[:-1] < level).sum(axis=0) for level in (OUTERMOST, 1 - OUTERMOST)]
        return self.points[np.unique(np.take_along_axis(order, np.array(ranks), axis=0))]

    @cached_property
    def mean(self) -> np.ndarray:
        return self.weights @ self.points

    @cached_property
    def covariance(self) -> np.ndarray:
        gaps = self.points - self.mean
        return gaps.T @ (gaps * self.weights[:, None])

    @cached_property
    def centre(self) -> np.ndarray:
        """The point nearest the medians. Unlike the mean, it is sure to lie in the bulk."""
        order, levels = self.points.argsort(axis=0), np.empty(self.points.shape)
        np.put_along_axis(levels, order, self.weights[order].cumsum(axis=0), axis=0)
        return self.points[((levels - self.weights[:, None] / 2 - 0.5) ** 2).sum(axis=1).argmin()]
