"""A normal approximation of the posterior, by regression on noisy values of its log density.

Noise of variance v leaves weights worth exp(-v) of their number, but a regression on their logs
only 1 / v. So where estimates are dear and the posterior is nearly normal, far fewer are needed.
Estimates that share their innovations also share most of their noise, which a constant takes up.
"""

from dataclasses import dataclass

import numpy as np

from skm_infer.mcmc.mixture import Mixture

_RADIUS = 4  # sds of a squared distance: points further out say nothing of the bulk
_POINTS_A_SLOPE = 8
_FLAT = 1e4  # the prior variance of the constant and the slopes, over that of the residuals
_BENDS = 10.0 ** np.arange(-4, 2)  # and those to try for the change in curvature
_OUTLYING = 3.5  # sds of the residuals
_FLATTEST = 0.2  # times the guess's curvature


@dataclass(frozen=True, eq=False)
class Regression:
    normal: Mixture
    used: np.ndarray  # the indices of the points that it rests on
    residual: float  # the variance of a value about the fit to the others: noise and misfit
    error: float  # the variance that those leave in the fitted log density
    shift: float  # from the guess's mean, in its sds


def regressed(
    points: np.ndarray, log_densities: np.ndarray, runs: np.ndarray, guess: Mixture
) -> Regression | None:
    """Ridge regression about a guess with one component. None if no normal comes of it.

    Points with the same entry in `runs` share a constant.
    """
    size, mean, axes = points.shape[1], guess.means[0], guess.factors[0]
    z = np.linalg.solve(axes, (points - mean).T).T
    used = np.flatnonzero(np.isfinite(log_densities) & is_near(guess, points))
    gaps = log_densities + (z * z).sum(axis=1) / 2
    if len(used) < _POINTS_A_SLOPE * (size + 1):
        return None
    misses = _ridge(z[used], gaps[used], runs[used])[2]
    used = used[np.abs(misses) <= _OUTLYING * np.sqrt(np.mean(misses**2))]
    z, (bend, duals, misses, leverage) = z[used], _ridge(z[used], gaps[used], runs[used])

    precision = np.eye(size) - 2 * bend * (z.T * duals) @ z
    if np.linalg.eigvalsh(precision)[0] < _FLATTEST:
        return None
    covariance, residual = np.linalg.inv(precision), float(np.mean(misses**2))
    shift = covariance @ (_FLAT * duals @ z)
    normal = Mixture.single(mean + axes @ shift, axes @ covariance @ axes.T, guess.degrees[0])
    return Regression(normal, used, residual, residual * leverage, float(np.linalg.norm(shift)))


def is_near(normal: Mixture, points: np.ndarray) -> np.ndarray:
    size = points.shape[1]
    return normal.distances(points)[0] < size + _RADIUS * np.sqrt(2 * size)


def _ridge(
    z: np.ndarray, gaps: np.ndarray, runs: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The prior that predicts best; its dual coefficients, leave-one-out misses and leverage."""
    products, is_linked, fits = z @ z.T, runs[:, None] == runs, []
    for bend in _BENDS:
        inverse = np.linalg.inv(
            _FLAT * (is_linked + products) + bend * products**2 + np.eye(len(z))
        )
        duals, own = inverse @ (gaps - gaps.mean()), np.diag(inverse)
        fits.append((bend, duals, duals / own, 1 - own.mean() - len(set(runs)) / len(z)))
    return min(fits, key=lambda fit: fit[2] @ fit[2])
