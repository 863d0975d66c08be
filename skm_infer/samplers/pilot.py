"""Chooses the filter, the particle count and rho, by measuring the noise in the likelihood.

Noise is measured and cost is modelled, so the choice depends on the seed and not on the clock.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.codegen.compiled import LANES, CompiledModel
from skm_infer.filters.approximation import Approximation
from skm_infer.filters.estimator import Estimator
from skm_infer.filters.schedule import Schedule
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.discretisation import central
from skm_infer.samplers.interface import Request
from skm_infer.samplers.mixture import Mixture

STAGE = "choosing the filter"

_RHOS = (0.9, 0.99)  # never 0: a correlated chain can drift away from a lucky estimate
_JITTER_COST = 0.6  # 0.5 would suit log-normal noise, and real weights have heavier tails
_NOISIEST = 4.0  # the variance past which even a correlated chain may stick without showing it
_QUIET = 0.5  # one block of guided particles with less variance cannot be bettered by much
_DEAREST = 0.1 * SECOND  # an estimate, when the particle count is ours to choose
_MOST_NUMBERS = 8_000_000  # in one chain's innovations or history, likewise


@dataclass(frozen=True)
class Noise:
    """Of one estimator's log-likelihoods, about some typical points."""

    estimator: Estimator
    mean: float
    variance: float
    worst: float  # the variance at the noisiest points
    alive: float  # the share of estimates above zero
    jitter: dict[float, float]  # by rho: the variance that noise adds to a log acceptance ratio
    death_node: int

    def scaled(self, particles: int) -> "Noise":
        """What another particle count should give."""
        ratio = self.estimator.particles / particles
        return replace(
            self,
            estimator=replace(self.estimator, particles=particles),
            variance=self.variance * ratio,
            worst=self.worst * ratio,
            alive=self.alive**ratio,
            jitter={rho: jitter * ratio for rho, jitter in self.jitter.items()},
        )


@dataclass(frozen=True)
class Choice:
    """An estimator and a rho. `effort` is the log of the modelled cost of a useful iteration."""

    noise: Noise
    rho: float
    effort: float

    @property
    def estimator(self) -> Estimator:
        return self.noise.estimator

    @property
    def best_acceptance(self) -> float:
        """That of a proposal that is perfect but for the noise."""
        jitter = self.noise.jitter[self.rho]
        return self.noise.alive * math.erfc(math.sqrt(jitter / 8))


class Pilot:
    """Trials at some points on the natural scale, the first of which is central."""

    def __init__(
        self,
        model: CompiledModel,
        schedule: Schedule,
        points: np.ndarray,
        request: Request,
        bench: Bench,
    ) -> None:
        self._approximation, self._points = Approximation(model, schedule), points
        self._request, self._bench, self._trials = request, bench, 0
        given = 0.0 if request.sampler == "pmmh" else request.rho
        self._rhos = _RHOS if given is None else (given,)

    def choose(self) -> tuple[Choice, dict[str, Choice]]:
        """The best choice, and the best for each filter that was tried."""
        given, tried = self._request.filter, dict[str, Choice]()
        for filter in (given,) if given else ("guided", "bridge", "bootstrap"):
            rival = min((choice.effort for choice in tried.values()), default=math.inf)
            tried[filter] = choice = self._best_count(self.estimator(filter), rival)
            if filter == "guided":
                if choice.estimator.particles <= LANES and choice.noise.variance < _QUIET:
                    break
                tried[filter] = self._with_sweeps(choice)
        highest = max(choice.noise.mean for choice in tried.values())
        return min(tried.values(), key=lambda choice: self._doubted(choice, highest)), tried

    def estimator(self, filter: str) -> Estimator:
        approximation, centre = self._approximation, self._points[0]
        reference = (approximation.smoothed if filter == "guided" else approximation.filtered)(
            centre
        )
        particles = self._request.particles or LANES
        return Estimator(approximation.model, approximation.schedule, reference, filter, particles)

    def measure(self, estimator: Estimator) -> Noise:
        """Each repeat estimates at a point, then at its neighbour and back with each rho."""
        self._trials += 1
        rhos = (0.0, *(rho for rho in self._rhos if rho > 0))
        affordable = 1.5 * SECOND / (estimator.cost * len(rhos))
        places = min(len(self._points), int(np.clip(affordable / 3, 4, 24)))
        repeats = int(np.clip(affordable / places, 3, max(4, 48 // places)))
        visits = np.arange(places)[:, None, None] + np.arange(len(rhos)) % 2
        points = self._points[np.tile(visits, (1, repeats, 1)).ravel() % places]
        found = self._bench.estimate(estimator, points, STAGE, self._trials, rhos)
        values = found.values.reshape(places, repeats, len(rhos))
        fresh, variance = values[..., 0], _typical_variance(values[..., 0])
        with np.errstate(invalid="ignore"):
            steps = np.diff(values, axis=2)
        jitter = {rho: _typical_variance(steps[..., i]) for i, rho in enumerate(rhos[1:])}
        jitter = {rho: min(value, 2 * variance) for rho, value in {0.0: np.inf, **jitter}.items()}
        alive, worst = np.isfinite(fresh), float(np.sort(_variances(fresh))[-3:].mean())
        means = [
            row[np.isfinite(row)].mean() if np.isfinite(row).any() else -np.inf for row in fresh
        ]
        mean = float(np.mean(means[:4]))  # every trial has at least these places
        return Noise(
            estimator, mean, variance, worst, float(alive.mean()), jitter, found.death_node
        )

    def _best_count(self, estimator: Estimator, rival: float) -> Choice:
        """Measure, and move towards the count that should be best, until it is near."""
        most = most_particles(estimator)
        for _ in range(8):
            noise, count = self.measure(estimator), estimator.particles
            if self._request.particles:
                return self._best_rho(noise)
            if noise.alive < 0.3 or noise.variance > 50:  # too far off to extrapolate from
                best, wanted = self._best_rho(noise), min(4 * count, most)
            else:
                counts = {LANES * round(1.3**k) for k in range(40)} | {count}
                trials = (self._best_rho(noise.scaled(n)) for n in sorted(counts) if n <= most)
                best = min(trials, key=lambda choice: choice.effort)
                wanted = min(best.estimator.particles, 6 * count)
            larger = replace(estimator, particles=wanted)
            if count / 2 <= wanted <= 1.7 * count or math.log(larger.cost) > rival:
                break
            estimator = larger
        return best

    def _with_sweeps(self, choice: Choice) -> Choice:
        """A reference that follows the parameters pays where they move the hidden states."""
        if len(self._points) == 1 or choice.estimator.model.shape.triggers:
            return choice
        for sweeps in (1, 3):
            trial = self._best_count(replace(choice.estimator, sweeps=sweeps), choice.effort)
            if trial.effort > choice.effort - 0.05:
                break
            choice = trial
        return choice

    def _best_rho(self, noise: Noise) -> Choice:
        choices = (Choice(noise, rho, self._effort(noise, rho)) for rho in self._rhos)
        return min(choices, key=lambda choice: choice.effort)

    def _effort(self, noise: Noise, rho: float) -> float:
        """Jitter lowers acceptance; and slow innovations hold the parameters back with them."""
        if not noise.alive or not math.isfinite(noise.variance):
            return math.inf
        size = max(self._points.shape[1], 1)
        drag = 0.2 / size ** (2 if self._request.moves == "walk" else 1)
        held = drag * min(noise.jitter.values()) * rho / (1 - rho)
        risk = max(noise.variance - _NOISIEST, 0) + 0.6 * math.log1p(min(noise.worst, 10))
        return (
            math.log(noise.estimator.cost * (1 + held) / noise.alive)
            + _JITTER_COST * noise.jitter[rho]
            + risk
        )

    def _doubted(self, choice: Choice, highest: float) -> float:
        """Heavy-tailed weights hide their variance, but not that their logs fall short."""
        if not math.isfinite(choice.noise.mean):
            return choice.effort + 10
        return choice.effort + max(highest - choice.noise.mean - choice.noise.variance - 0.5, 0)


def pilot_points(draws: np.ndarray, mixture: Mixture) -> np.ndarray:
    """The central draw, then typical ones and outlying ones: chains stick in the tails."""
    generator = np.random.default_rng(0)
    by_density = draws[np.argsort(mixture.log_density(draws))]
    points = generator.choice(draws, 24)
    points[3::3] = generator.choice(by_density[: len(draws) // 40 + 1], 7)
    points[0] = central(draws)
    return points


def most_particles(estimator: Estimator) -> int:
    """When the count is ours to choose."""
    block = replace(estimator, particles=LANES)
    affordable = min(_DEAREST / block.cost, _MOST_NUMBERS / block.numbers)
    return LANES * max(int(affordable), 1)


def _variances(values: np.ndarray) -> np.ndarray:
    """Of each row, leaving out estimates of zero. Infinite if no row has two others."""
    rows = [np.clip(row[np.isfinite(row)], -1e100, 1e100) for row in values]
    return np.array([row.var(ddof=1) for row in rows if len(row) > 1] or [math.inf])


def _typical_variance(values: np.ndarray) -> float:
    """The mean over the rows, with the wildest tempered."""
    variances = np.sort(_variances(values))
    return float(np.minimum(variances, 10 * variances[3 * len(variances) // 4]).mean())
