"""A particle filter in plain NumPy, for one Lotka-Volterra model whose prey are seen with noise.

Each weight is a ratio of two densities, as in the textbook. The kernels never form those.
"""

import numpy as np
from scipy import stats

MODEL = """
Prey -> 2 Prey : c1
Prey + Predator -> 2 Predator : c2
Predator -> 0 : c3
param c1 = 0.5 ~ lognormal(0, 1), c2 = 0.0025 ~ lognormal(0, 1), c3 = 0.3 ~ lognormal(0, 1)
species Prey = 100, Predator = 100
start 0
observe y ~ normal(Prey, 3)
"""
DATA = np.array([135, 158, 214, 243, 255, 262, 170, 118], float)  # at times 1, 2, ...
TABLE = "time,y " + " ".join(f"{time},{y}" for time, y in enumerate(DATA, 1))

STEPS, DT, SD = 4, 0.25, 3.0
CHANGES = np.array([[1, -1, 0], [0, 1, -1]])
SEEN = np.array([1.0, 0.0])


def hazards(x):
    return np.array([0.5 * x[0], 0.0025 * x[0] * x[1], 0.3 * x[1]])


def drift_and_diffusion(x):
    return CHANGES @ hazards(x), CHANGES @ np.diag(hazards(x)) @ CHANGES.T


def euler(x):
    drift, diffusion = drift_and_diffusion(x)
    return x + drift * DT, diffusion * DT


class Bootstrap:
    """A step is numbered k within the interval that ends at `DATA[row]`."""

    def proposal(self, x, row, k):
        return euler(x)

    def factors(self, x, row, k):
        return np.ones(3)

    def log_psi(self, x, row):
        return 0.0


class Bridge(Bootstrap):
    """The modified diffusion bridge and the conditioned hazard, by the paper's formulas."""

    def proposal(self, x, row, k):
        (drift, diffusion), (gap, variance) = drift_and_diffusion(x), self._forecast(x, row, k)
        pull = diffusion @ SEEN
        mean = x + (drift + pull * gap / variance) * DT
        return mean, (diffusion - np.outer(pull, pull) * DT / variance) * DT

    def factors(self, x, row, k):
        """Below 1 they are damped, so that no reaction is ever ruled out."""
        gap, variance = self._forecast(x, row, k)
        gains = SEEN @ CHANGES * gap / variance
        tilts = np.where(gains > 0, 1 + gains, gains + np.hypot(1, gains))
        restraints = (SEEN @ CHANGES) ** 2 / variance - 2 * np.maximum(gains, 0)
        return np.maximum(tilts / (1 + np.maximum(restraints, 0)), 0.2)

    def _forecast(self, x, row, k):
        (drift, diffusion), left = drift_and_diffusion(x), (STEPS - k) * DT
        return DATA[row] - SEEN @ (x + drift * left), SEEN @ diffusion @ SEEN * left + SD**2


class Guided(Bootstrap):
    """psi(x) = exp(F'x - x'Hx / 2), from the information filter about a (rows, STEPS + 1) path.

    Its variance at x is taken as 1 + widening'(x - reference) times that.
    """

    def __init__(self, reference):
        precision, linear, widening = np.zeros((2, 2)), np.zeros(2), np.zeros(2)
        self._reference, self._psi = reference, {}
        for row in reversed(range(len(DATA))):
            noise = drift_and_diffusion(reference[row, STEPS])[1]
            later, precision = precision, precision + np.outer(SEEN, SEEN) / SD**2
            linear = linear + SEEN * DATA[row] / SD**2
            widening = widening * np.trace(noise @ later) / np.trace(noise @ precision)
            for k in reversed(range(STEPS)):
                self._psi[row, k + 1] = precision, linear, widening
                x = reference[row, k]
                mean, covariance = euler(x)
                # Central differences are exact, as no hazard is curved along an axis.
                rises = np.array([(hazards(x + e) - hazards(x - e)) / 2 for e in np.eye(2)]).T
                slopes = np.eye(2) + CHANGES @ rises * DT
                back = slopes.T @ np.linalg.inv(np.eye(2) + precision @ covariance)
                linear = back @ (linear - precision @ (mean - slopes @ x))
                precision = back @ precision @ slopes
                share = np.trace(covariance @ precision)
                added = DT * np.diag(CHANGES.T @ precision @ CHANGES) @ rises
                widening = max(1 - share, 0) * slopes.T @ widening + added / max(share, 1)
            self._psi[row, 0] = precision, linear, widening

    def proposal(self, x, row, k):
        (mean, covariance), (precision, linear, widening) = euler(x), self._psi[row, k + 1]
        width = np.sqrt(1 + widening @ (mean - self._reference[row, k + 1]))
        exponent = 2 / (width + width**2)
        twisted = np.linalg.inv(np.linalg.inv(covariance) + exponent * precision)
        return twisted @ (np.linalg.solve(covariance, mean) + exponent * linear), twisted

    def log_psi(self, x, row):
        if row + 1 == len(DATA):
            return 0.0
        (precision, linear, widening), centre = self._psi[row + 1, 0], self._reference[row + 1, 0]
        x = centre + (x - centre) * 2 / (1 + np.sqrt(1 + widening @ (x - centre)))
        return linear @ x - x @ precision @ x / 2


def diffuse(proposer, x, row, k, normals):
    (mean, covariance), (centre, spread) = euler(x), proposer.proposal(x, row, k)
    noise = np.linalg.cholesky(covariance)
    root = noise @ np.linalg.inv(np.linalg.cholesky(noise.T @ np.linalg.inv(spread) @ noise)).T
    assert np.allclose(root @ root.T, spread)  # any such root would do; this is the kernels'
    moved, density = centre + root @ normals, stats.multivariate_normal.logpdf
    return moved, density(moved, mean, covariance) - density(moved, centre, spread)


def leap(proposer, x, row, k, normals):
    means = hazards(x) * DT
    proposed = means * proposer.factors(x, row, k)
    counts = stats.poisson.ppf(stats.norm.cdf(normals), proposed)
    ratio = stats.poisson.logpmf(counts, means) - stats.poisson.logpmf(counts, proposed)
    return x + CHANGES @ counts, ratio.sum()


def log_likelihood(proposer, move, normals, offsets):
    """From normals (rows, STEPS, particles, each) and (rows,). Also counts the resamplings."""
    count = normals.shape[2]
    x, log_weights = np.full((count, 2), 100.0), np.zeros(count)
    estimate, resamplings = 0.0, 0
    for row, y in enumerate(DATA):
        for k, i in np.ndindex(STEPS, count):
            x[i], log_ratio = move(proposer, x[i], row, k, normals[row, k, i])
            log_weights[i] += log_ratio
        log_weights += stats.norm.logpdf(y, x @ SEEN, SD)
        log_psi = np.array([proposer.log_psi(each, row) for each in x])
        largest = (log_weights + log_psi).max()
        weights = np.exp(log_weights + log_psi - largest)
        if row < len(DATA) - 1 and weights.sum() ** 2 < 0.5 * count * (weights**2).sum():
            estimate, resamplings = estimate + largest + np.log(weights.mean()), resamplings + 1
            order = _nearest_neighbour_order(x)
            levels = (np.arange(count) + stats.norm.cdf(offsets[row])) / count
            ancestors = order[np.searchsorted(np.cumsum(weights[order]) / weights.sum(), levels)]
            x, log_weights = x[ancestors], -log_psi[ancestors]
    return estimate + largest + np.log(weights.mean()), resamplings


def _nearest_neighbour_order(x):
    """Ties go to the earlier place, and each choice is swapped into its own."""
    order = np.arange(len(x))
    for place in range(len(x) - 1):
        rest = x[order[place:]]
        keys = ((rest - x[order[place - 1]]) ** 2).sum(axis=1) if place else rest[:, 0]
        best = place + keys.argmin()
        order[[place, best]] = order[[best, place]]
    return order
