"""A mixture of multivariate t distributions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Mixture:
    """The first axis of every array runs over the components."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # lower Cholesky factors of the scale matrices
    degrees: np.ndarray  # of freedom; whole numbers

    @classmethod
    def single(cls, mean: np.ndarray, scale: np.ndarray, degrees: int) -> "Mixture":
        return cls(np.ones(1), mean[None], factor(scale)[None], np.array([degrees]))

    @cached_property
    def log_constants(self) -> np.ndarray:
        """Each component's weight times its normalising constant."""
        size, degrees = self.means.shape[1], self.degrees
        ratios = [math.lgamma((df + size) / 2) - math.lgamma(df / 2) for df in degrees]
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.weights) + ratios - size / 2 * np.log(degrees * np.pi) - volumes

    @property
    def scale(self) -> np.ndarray:
        """The mean of the components' scale matrices."""
        return np.einsum("k,kij->ij", self.weights, self.factors @ self.factors.mT)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With another mixture, which takes this share of the weight."""
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.factors, other.factors]),
            np.concatenate([self.degrees, other.degrees]),
        )

    def leading(self, size: int) -> "Mixture":
        """The marginal distribution of so many of the first coordinates."""
        factors = self.factors[:, :size, :size]
        return Mixture(self.weights, self.means[:, :size], factors, self.degrees)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_parts(self.distances(points)), axis=0)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        chosen = generator.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        stretch = np.sqrt(self.degrees[chosen] / generator.chisquare(self.degrees[chosen]))
        normals = generator.normal(size=(count, self.means.shape[1])) * stretch[:, None]
        return self.means[chosen] + np.einsum("pij,pj->pi", self.factors[chosen], normals)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared, (components, points)."""
        whitened = (points - self.means[:, None]) @ np.linalg.inv(self.factors).mT
        return np.einsum("kpi,kpi->kp", whitened, whitened)

    def log_parts(self, distances: np.ndarray) -> np.ndarray:
        """The log of each component's weighted density, at points so distant."""
        degrees, size = self.degrees[:, None], self.means.shape[1]
        return self.log_constants[:, None] - (degrees + size) / 2 * np.log1p(distances / degrees)


def factor(scales: np.ndarray) -> np.ndarray:
    """Cholesky factors, safe against rounding in matrices that are nearly singular."""
    return np.linalg.cholesky(scales + 1e-10 * scales * np.eye(scales.shape[-1]))
