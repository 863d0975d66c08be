"""When to stop sampling, and what to say if that is before convergence."""

from dataclasses import dataclass

import numpy as np

from skm_infer.adaptation.context import SECOND
from skm_infer.adaptation.interface import Request
from skm_infer.mcmc.diagnostics import LARGEST_R_HAT, TAILS, diagnose

_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.05, 1.1, 3  # of the run's length, from check to check
_BETWEEN_CHECKS = 3 * SECOND
_FIRST_CHECKS = (1.5, 4)  # iterations for each effective draw wanted: the fewest, and the most
_UNNOTICED = 0.15 * SECOND
_STALLED_ESS, _STALLED_AFTER = 200, 1000  # too few, after so many iterations a chain
_HOPELESS = 25  # times the cap: a run on course to need this stops once a fifth of the cap is spent

_SHARP = 0.12  # posterior sds: twice their standard error in a normal posterior at the default ESS


@dataclass(frozen=True)
class Convergence:
    """The worst parameters' diagnostics, against what was asked for."""

    ess: float
    slowest: str
    r_hat: float
    least_mixed: str
    wanted_ess: float
    blur: float  # the largest standard error of an outer quantile, in posterior sds
    diagnostics: dict[str, np.ndarray]  # of every parameter

    @classmethod
    def of(cls, points: np.ndarray, names: list[str], request: Request) -> "Convergence":
        found = diagnose(points)
        ess = np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"]), nan=0)
        r_hat = np.nan_to_num(found["r_hat"], nan=np.inf, posinf=np.inf)
        worst = ess.min(), names[ess.argmin()], r_hat.max(), names[r_hat.argmax()]
        return cls(*worst, request.wanted_ess, _blur(np.concatenate(points), ess), found)

    @property
    def converged(self) -> bool:
        return bool(self.ess >= self.wanted_ess and self.r_hat < LARGEST_R_HAT)

    @property
    def is_sharp(self) -> bool:
        """A quantile that falls between the bulk and a shoulder needs many more draws."""
        return self.blur < _SHARP

    @property
    def shortfall(self) -> float:
        """How many times longer the run seems to need to be."""
        return (self.blur / _SHARP) ** 2 if self.converged else self.wanted_ess / max(self.ess, 1)

    def __str__(self) -> str:
        return f"ESS {self.ess:,.0f} of {self.wanted_ess:,.0f}, R-hat {self.r_hat:.3f}"

    def next_check(self, iterations: int, cost: float) -> int:
        """Where the target should be met, if one more iteration of every chain has this cost.

        A long stay makes that seem too far off, so a dear run looks sooner.
        """
        growth = min(
            _MARGIN * self.shortfall, _MOST_GROWTH, 1 + _BETWEEN_CHECKS / (iterations * cost)
        )
        return int(iterations * max(growth, _LEAST_GROWTH)) + 1

    def is_stalled(self, iterations: int, warm_up: int, cap: int) -> bool:
        """Whether the chains do so much worse than in warm-up that tuning again should pay.

        One long stay can spoil the tails of a short run, so it is judged by the bulk.
        """
        has_had_time = max(2 * warm_up, _STALLED_AFTER) <= iterations < cap / 2
        bulk = np.nan_to_num(self.diagnostics["ess_bulk"], nan=0).min()
        return bool(has_had_time and bulk < min(_STALLED_ESS, self.wanted_ess))

    def is_hopeless(self, iterations: int, cap: int) -> bool:
        return iterations >= cap / 5 and iterations * self.shortfall > _HOPELESS * cap

    def reason(self, iterations: int, cap: int, request: Request) -> str | None:
        if self.converged:
            return None
        faults = []
        if self.ess < self.wanted_ess:
            faults.append(
                f"the ESS of {self.slowest} is {self.ess:,.0f}, not {self.wanted_ess:,.0f}"
            )
        if not self.r_hat < LARGEST_R_HAT:
            faults.append(f"the R-hat of {self.least_mixed} is {self.r_hat:.3f}, not under 1.01")
        stop, flag = f"after the {iterations:,} iterations asked for", "--iterations"
        if request.iterations is None:
            stop, flag = f"at the cap of {cap:,} iterations a chain", "--max-iterations"
            if iterations < cap:
                stop = f"after {iterations:,} iterations, too slow to succeed by the cap of {cap:,}"
        advice = f"Resume the run with a larger {flag}."
        if self.shortfall > 10 and iterations > 2000:
            advice = (
                "The chains hardly move. Narrow the priors, or fix parameters that the data cannot "
                "tell apart."
            )
            if request.filter or request.particles:
                advice = "The chains hardly move. Leave the filter and particles to be chosen."
            if request.sampler == "mis":
                advice = "The sampler mis is slow where states are hidden. Use --sampler cpmmh."
        return f"stopped {stop}: {' and '.join(faults)}. {advice}"


def _blur(points: np.ndarray, ess: np.ndarray) -> float:
    """From the quantiles at one standard error on either side of each level."""
    blurs = [0.0]
    for values, worth in zip(points.T, ess, strict=True):
        error = np.sqrt(TAILS.prod() / max(worth, 1))
        levels = TAILS + error * np.array([[-1], [0], [1]])
        low, middle, high = np.quantile(values, levels.clip(0, 1))
        if middle[1] > middle[0]:
            blurs.append((high - low).max() / 2 / (np.ptp(middle) / 3.29))
    return max(blurs)


def first_check(request: Request, cost: float) -> int:
    """No chain reaches the target sooner.

    Where iterations of this cost are all but free, more are taken before spending time on a test.
    """
    soonest, free = (share * request.wanted_ess for share in _FIRST_CHECKS)
    free = min(free, _UNNOTICED / cost) if request.may_run_on else 0
    return max(int(max(soonest, free) / request.chains), 100)
