"""Priors on the sampling scale, where every parameter ranges over the whole line.

That scale is the log for a positive parameter and the logit for a bounded one (of the log, for
a log-uniform prior). The densities here include the Jacobian.
"""

import math
from collections.abc import Sequence

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.compiled import Prior
from skm_infer.distributions.families import FAMILIES

_NORMAL, _STUDENT_T, _LOGNORMAL, _HALFNORMAL, _GAMMA, _BETA, _UNIFORM, _LOGUNIFORM = range(8)
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Priors:
    """Points are arrays whose last axis runs over the parameters."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self._priors = priors
        self.table = np.array([_row(prior) for prior in priors], dtype=float).reshape(-1, 5)
        self.is_unbounded = self.table[:, 0] <= _STUDENT_T  # sampled on the natural scale

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points on the natural scale, and their log densities on the sampling scale."""
        flat = np.array(points, dtype=float, order="C").reshape(-1, len(self.table))
        natural, densities = np.empty_like(flat), np.empty(len(flat))
        _evaluate_all(self.table, flat, natural, densities)
        return natural.reshape(points.shape), densities.reshape(points.shape[:-1])

    def natural(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points)[0]

    def unconstrained(self, natural: np.ndarray) -> np.ndarray:
        """Values on the edge of their support come out large but finite."""
        points = np.array(natural, dtype=float)
        for k, (family, a, b, *_) in enumerate(self.table):
            x = points[..., k]
            if family in (_LOGNORMAL, _HALFNORMAL, _GAMMA, _LOGUNIFORM):
                x[...] = np.log(np.clip(x, 1e-300, 1e300))
            if family in (_BETA, _UNIFORM, _LOGUNIFORM):
                share = np.clip(x if family == _BETA else (x - a) / (b - a), 1e-12, 1 - 1e-12)
                x[...] = np.log(share / (1 - share))
        return points

    def given_or(self, point: np.ndarray) -> np.ndarray:
        """The model's own values, and the point's where it has none."""
        given = self.unconstrained(np.array([prior.value for prior in self._priors], dtype=float))
        return np.where(np.isfinite(given), given, point)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            columns = [
                FAMILIES[prior.family].draw(generator, *prior.arguments, size=count)
                for prior in self._priors
            ]
        return self.unconstrained(np.stack(columns, axis=1))


def _row(prior: Prior) -> tuple[float, ...]:
    """The family's code, three arguments, and the log of the normalising constant."""
    match prior.family, prior.arguments:
        case "normal" | "lognormal", (mean, sd):
            code = _NORMAL if prior.family == "normal" else _LOGNORMAL
            return code, mean, sd, 0, -math.log(sd) - _HALF_LOG_TWO_PI
        case "student_t", (df, mean, scale):
            ratio = math.lgamma((df + 1) / 2) - math.lgamma(df / 2)
            return _STUDENT_T, mean, scale, df, ratio - math.log(scale * math.sqrt(df * math.pi))
        case "halfnormal", (sd,):
            return _HALFNORMAL, 0, sd, 0, math.log(2 / sd) - _HALF_LOG_TWO_PI
        case "exponential", (rate,):
            return _GAMMA, 1, rate, 0, math.log(rate)
        case "gamma", (shape, rate):
            return _GAMMA, shape, rate, 0, shape * math.log(rate) - math.lgamma(shape)
        case "beta", (a, b):
            return _BETA, a, b, 0, math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        case "uniform", (a, b):
            return _UNIFORM, a, b, 0, 0
        case "loguniform", (a, b):
            return _LOGUNIFORM, math.log(a), math.log(b), 0, 0
    raise ValueError(f"no prior is called {prior.family}")


@compiled(_nrt=False)
def log_prior(table: np.ndarray, point: np.ndarray, natural: np.ndarray) -> float:
    """The density at one point. Its natural values are written to `natural`."""
    total = 0.0
    for k in range(len(table)):
        family, a, b, z = table[k, 0], table[k, 1], table[k, 2], point[k]
        total += table[k, 4]
        if family <= _LOGNORMAL:
            natural[k] = math.exp(z) if family == _LOGNORMAL else z
            square, df = ((z - a) / b) ** 2, table[k, 3]
            total -= (df + 1) / 2 * math.log1p(square / df) if family == _STUDENT_T else square / 2
        elif family <= _GAMMA:
            natural[k] = x = math.exp(z)
            total += a * z - b * x if family == _GAMMA else z - 0.5 * (x / b) ** 2
        else:
            log_share = min(z, 0.0) - math.log1p(math.exp(-abs(z)))
            share, log_rest = math.exp(log_share), log_share - z
            total += a * log_share + b * log_rest if family == _BETA else log_share + log_rest
            x = share if family == _BETA else a + (b - a) * share
            natural[k] = math.exp(x) if family == _LOGUNIFORM else x
    return total


@compiled(_nrt=False)
def _evaluate_all(
    table: np.ndarray, points: np.ndarray, natural: np.ndarray, densities: np.ndarray
) -> None:
    for i in range(len(points)):
        densities[i] = log_prior(table, points[i], natural[i])
