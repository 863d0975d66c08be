"""How far the posterior would move if a truer likelihood took the place of the one in use.

Both are evaluated at a design: draws from the posterior, and points beyond its edges. A constant
gap between them moves only the evidence. One that varies moves, to first order, the mean of any
function by its covariance with the gap. And where the truer likelihood is high beyond an edge,
the approximation has cut mass off, which no draw would show.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from skm_infer.adaptation.sample import Sample
from skm_infer.dynamics.base import Target

HARMLESS = 0.2  # sds: a few times the Monte Carlo error of a quantile at the default ESS

_EDGES = np.array([2.5, 4])  # sds from the centre, along each parameter
DECISIVE = 5.0  # a larger gap says no more, and one of infinity must not swamp the rest
_SIGNIFICANT = 3.0  # standard errors: the largest of many shifts is being judged


@dataclass(frozen=True)
class Shift:
    """In the mean or the sd of the most affected parameter, in its posterior sds."""

    parameter: int
    sds: float
    se: float
    gap: float  # the truer log-likelihood's typical lead
    noise: float = 0.0  # the sd of one point's gap

    @property
    def is_large(self) -> bool:
        return self.sds > max(HARMLESS, _SIGNIFICANT * self.se)


@dataclass(frozen=True)
class Check:
    """One approximation in a target, measured."""

    target: Target
    subject: str  # "step", "kalman", "diffusion", "states", or "relaxation", with the one to use
    points: np.ndarray = field(default_factory=lambda: np.zeros(0))  # where the states were too few


@dataclass(frozen=True, eq=False)
class Design:
    """Points on the sampling scale: draws from the posterior, then points beyond its edges."""

    points: np.ndarray
    draws: int

    @classmethod
    def of(cls, sample: Sample, generator: np.random.Generator, draws: int) -> "Design":
        if len(sample.points) == 1:
            return cls(sample.points, 1)
        sds = np.sqrt(np.maximum(np.diag(sample.covariance), 1e-300))
        offsets = np.append(_EDGES, -_EDGES)[:, None] * (sample.covariance / sds).T[:, None]
        edges = sample.centre + offsets.reshape(-1, len(sds))
        return cls(np.vstack([sample.resampled(generator, draws), edges]), draws)

    def shift(self, used: np.ndarray, truer: np.ndarray, is_noisy: bool = False) -> Shift:
        """From both log posteriors at the points; a truer one that is NaN is unknown.

        For a single point, the gap itself is given.
        """
        with np.errstate(invalid="ignore"):
            gaps = np.where(np.isfinite(used), truer - used, -np.inf if is_noisy else np.inf)
        bulk = gaps[: self.draws]
        if np.isfinite(bulk).sum() <= len(bulk) / 2:
            return Shift(0, math.inf, math.inf if is_noisy else 0, math.nan)
        gap = float(np.median(bulk[np.isfinite(bulk)]))
        if self.draws == 1:
            return Shift(0, abs(gap), 0, gap)

        draws, change = (
            self.points[: self.draws],
            np.nan_to_num(bulk - gap).clip(-DECISIVE, DECISIVE),
        )
        z = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
        features = np.hstack([z, (z**2 - 1) / 2])
        products = features * (change - change.mean())[:, None]
        sizes, noise = np.abs(products.mean(axis=0)), 0.0
        if is_noisy:  # what the features do not explain
            known = np.column_stack([np.ones(len(z)), features])
            residuals = change - known @ np.linalg.lstsq(known, change)[0]
            noise = math.sqrt(residuals @ residuals / max(len(z) - known.shape[1], 1))

        beyond = np.nan_to_num(truer[self.draws :], nan=-np.inf) - gap - _SIGNIFICANT * noise
        peak = np.median(used[: self.draws][np.isfinite(bulk)]) + z.shape[1] / 2
        cut_off = _mass(beyond - peak) - _mass(used[self.draws :] - peak)
        moved = (cut_off.clip(0) / (1 + cut_off.clip(0))).reshape(-1, 2, len(_EDGES)) @ _EDGES
        if moved.max() > max(sizes.max(), HARMLESS):
            return Shift(int(moved.max(axis=1).argmax()), float(moved.max()), 0, gap)
        worst = int(sizes.argmax())
        return Shift(worst % z.shape[1], float(sizes[worst]), noise / math.sqrt(len(z)), gap, noise)

    def added_masses(self, used: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """The share of the posterior that each point would add, were its log density to rise so.

        An infinite rise is one that was too dear to find, and counts as a decisive one.
        """
        bulk, edges = used[: self.draws], used[self.draws :]
        peak = np.median(bulk[np.isfinite(bulk)]) + self.points.shape[1] / 2
        rises = np.where(np.isfinite(rises), rises, DECISIVE)
        beyond = _mass(edges + rises[self.draws :] - peak) - _mass(edges - peak)
        return np.append(np.expm1(rises[: self.draws].clip(0, DECISIVE)) / self.draws, beyond)


def _mass(log_heights: np.ndarray) -> np.ndarray:
    """Around each edge point, beside that of a normal bulk, from its height over the peak's."""
    return np.exp(np.minimum(log_heights, DECISIVE)) * np.ptp(_EDGES) / math.sqrt(2 * math.pi)
