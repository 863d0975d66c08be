"""Means and standard deviations over runs, gathered block by block."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Moments:
    """Of `count` arrays. Adding two pools them, as in Chan, Golub and LeVeque (1979)."""

    count: int
    mean: np.ndarray
    squares: np.ndarray  # of the deviations from the mean, summed

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Over the first axis. Values that are all equal give that value, and an sd of 0."""
        with np.errstate(all="ignore"):
            shifted = values - values[0]
            mean = shifted.mean(axis=0)
            return cls(len(values), values[0] + mean, ((shifted - mean) ** 2).sum(axis=0))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
            return Moments(count, self.mean + gap * (other.count / count), squares)

    @property
    def sd(self) -> np.ndarray:
        """The sample standard deviation; NaN for a single array."""
        with np.errstate(all="ignore"):
            return np.sqrt(self.squares / np.float64(self.count - 1))
