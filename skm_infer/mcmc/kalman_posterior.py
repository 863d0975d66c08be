"""The posterior under the Kalman filter's likelihood, and its gradient, on the sampling scale."""

import numpy as np

from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.mcmc.priors import Priors

_DIFFERENCE = 1e-5


class KalmanPosterior:
    """Few parameters are differenced in the filter's lanes. Many take its reverse mode."""

    def __init__(self, kalman: KalmanFilter, priors: Priors) -> None:
        self._kalman, self._priors, size = kalman, priors, len(priors.table)
        differenced = 2 * size * kalman.cost
        self.is_reversed = kalman.has_gradient and kalman.gradient_cost < differenced
        self.gradient_cost = kalman.gradient_cost if self.is_reversed else differenced

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log density, up to a constant, at (points, parameters). Never NaN."""
        natural, log_prior = self._priors.evaluate(points)
        total = self._kalman.log_likelihoods(natural) + log_prior
        return np.where(np.isfinite(total), total, -np.inf)

    def gradients(self, points: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """0 where they are not finite. `lengths` are typical of a move in each parameter."""
        steps = _DIFFERENCE * lengths
        beside = points[:, None, None] + np.array([[[1]], [[-1]]]) * np.diag(steps)
        with np.errstate(invalid="ignore", over="ignore"):
            if self.is_reversed:  # the priors' own transformation is cheap to difference
                natural, values = self._priors.evaluate(beside)
                middle = self._priors.natural(points)
                pulls = np.array([self._kalman.gradient(point) for point in middle])
                changes = ((natural[:, 0] - natural[:, 1]) @ pulls[:, :, None])[:, :, 0]
            else:
                values = self(beside.reshape(-1, len(steps))).reshape(beside.shape[:-1])
                changes = 0
            slopes = (changes + values[:, 0] - values[:, 1]) / (2 * steps)
        return np.where(np.abs(slopes) < 1e100, slopes, 0)
