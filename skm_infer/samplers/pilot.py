"""Chooses the filter, the particle count and rho, for the most useful iterations a second.

Noise is measured and cost is modelled, so the choice depends on the seed and not on the clock.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.mcmc.mixture import Mixture
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.discretisation import central
from skm_infer.samplers.interface import Request
from skm_infer.samplers.noise import Noise, measure_noise
from skm_infer.tracing.values import LANES

_RHOS = (0.9, 0.99)  # never 0: a correlated chain can drift away from a lucky estimate
_TRUSTS = (0.6, 0.3)
_JITTER_COST = 0.6  # 0.5 would suit log-normal noise, and real weights have heavier tails
_NOISIEST = 4.0  # the variance past which even a correlated chain may stick without showing it
_QUIET = 0.3  # one block of guided particles with less variance cannot be bettered by much
_DEAREST = 0.1 * SECOND  # an estimate, when the particle count is ours to choose
_MOST_FOR_NO_SURVIVOR = 2048  # particles to try before the data count as impossible
_MOST_NUMBERS = 8_000_000  # in one chain's innovations or history, likewise


@dataclass(frozen=True)
class Choice:
    """An estimator and a rho. `effort` is the log of the modelled cost of a useful iteration."""

    noise: Noise
    rho: float
    effort: float

    @property
    def estimator(self) -> ParticleFilter:
        return self.noise.estimator

    @property
    def best_acceptance(self) -> float:
        """That of a proposal that is perfect but for the noise."""
        return self.noise.alive * math.erfc(math.sqrt(self.noise.jitter[self.rho] / 8))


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
        self._approximation, self._points = KalmanFilter(model, schedule), points
        self._request, self._bench, self._trials = request, bench, 0
        given = 0.0 if request.sampler == "pmmh" else request.rho
        self._rhos = _RHOS if given is None else (given,)

    def choose(self) -> tuple[Choice, dict[str, Choice]]:
        """The best choice, and the best for each filter that was tried."""
        given, tried = self._request.filter, dict[str, Choice]()
        for filter in (given,) if given else ("guided", "bridge", "bootstrap"):
            if filter != "guided":
                rival = min((choice.effort for choice in tried.values()), default=math.inf)
                tried[filter] = self._best_count(self._measure(self.estimator(filter)), rival)
                continue
            tried[filter] = choice = self._best_count(self._best_trust(self.estimator(filter)))
            is_quiet = choice.estimator.particles <= LANES and choice.noise.worst < _QUIET
            if is_quiet and choice.estimator.tempering == 1:
                break
            tried[filter] = self._with_sweeps(choice)
        return min(tried.values(), key=lambda choice: _doubted(choice, tried.values())), tried

    def estimator(self, filter: str) -> ParticleFilter:
        approximation, particles = self._approximation, self._request.particles or LANES
        reference = approximation.reference_for(filter, self._points[0])
        return ParticleFilter(
            approximation.model, approximation.schedule, reference, filter, particles
        )

    def _measure(self, estimator: ParticleFilter) -> Noise:
        self._trials += 1
        return measure_noise(estimator, self._points, self._rhos, self._bench, self._trials)

    def _best_trust(self, estimator: ParticleFilter) -> Noise:
        """Soften the guide for as long as that raises the typical estimate.

        A guide that is too narrow leaves some likely paths all but unvisited. Its estimates
        then look steady, and are nearly always too low.
        """
        noise = self._measure(estimator)
        for trust in _TRUSTS:
            trial = self._measure(replace(estimator, tempering=trust))
            if trial.lead_over(noise) + math.log((trial.alive + 0.01) / (noise.alive + 0.01)) <= 0:
                break
            noise = trial
        return noise

    def _best_count(self, noise: Noise, rival: float = math.inf) -> Choice:
        """Move towards the count that should be best, and measure again, until it is near."""
        if self._request.particles:
            return self._best_rho(noise)
        most = most_particles(noise.estimator)
        for _ in range(8):
            count = noise.estimator.particles
            if noise.alive < 0.3 or noise.variance > 50:  # too far off to extrapolate from
                bound = most if noise.alive else min(most, _MOST_FOR_NO_SURVIVOR)
                best, wanted = self._best_rho(noise), min(4 * count, max(bound, count))
            else:
                counts = {LANES * round(1.3**k) for k in range(40)} | {count}
                trials = (self._best_rho(noise.scaled(n)) for n in sorted(counts) if n <= most)
                best = min(trials, key=lambda choice: choice.effort)
                wanted = min(best.estimator.particles, 6 * count)
            larger = replace(noise.estimator, particles=wanted)
            if count / 2 <= wanted <= 1.7 * count or math.log(larger.cost) > rival:
                break
            noise = self._measure(larger)
        return best

    def _with_sweeps(self, choice: Choice) -> Choice:
        """A reference that follows the parameters pays where they move the hidden states."""
        if len(self._points) == 1 or choice.estimator.model.structure.triggers:
            return choice
        for sweeps in (1, 3):
            noise = self._measure(replace(choice.estimator, sweeps=sweeps))
            trial = self._best_count(noise, choice.effort)
            if trial.effort > choice.effort - 0.05:
                break
            choice = trial
        return choice

    def _best_rho(self, noise: Noise) -> Choice:
        choices = (Choice(noise, rho, self._effort(noise, rho)) for rho in self._rhos)
        return min(choices, key=lambda choice: choice.effort)

    def _effort(self, noise: Noise, rho: float) -> float:
        """The cost of an estimate, times three ways in which noise wastes iterations.

        Jitter lowers acceptance. Slow innovations hold the parameters back with them. And a
        chain sticks where the variance is large, though less so if many experiments share it.
        """
        if not noise.alive or not math.isfinite(noise.variance):
            return math.inf
        size = max(self._points.shape[1], 1)
        drag = 0.2 / size ** (2 if self._request.moves == "walk" else 1)
        held = math.log1p(drag * min(noise.jitter.values()) * rho / (1 - rho))
        experiments = noise.estimator.schedule.nodes["is_start"].sum()
        stuck = max(noise.variance - _NOISIEST * experiments**0.5, 0)
        is_smooth = (
            noise.estimator.schedule.dynamics.name == "cle"
        )  # so its noise is worst in the tails
        stuck += (0.7 if is_smooth else 0.25) * math.log1p(min(noise.worst, 10))
        cost = math.log(noise.estimator.cost / noise.alive)
        return cost + _JITTER_COST * noise.jitter[rho] + held + stuck


def _doubted(choice: Choice, rivals: Iterable[Choice]) -> float:
    """Heavy-tailed weights hide their variance, but not that their logs fall short."""
    shortfall = max(rival.noise.lead_over(choice.noise) for rival in rivals)
    return choice.effort + 2 * max(shortfall - choice.noise.variance - 0.2, 0)


def pilot_points(draws: np.ndarray, mixture: Mixture) -> np.ndarray:
    """The central draw, then typical ones and outlying ones: chains stick in the tails."""
    generator = np.random.default_rng(0)
    outlying = draws[np.argsort(mixture.log_density(draws))[: len(draws) // 25 + 1]]
    points = generator.choice(draws, 48)
    points[3::3] = generator.choice(outlying, len(points[3::3]))
    points[0] = central(draws)
    return points


def most_particles(estimator: ParticleFilter) -> int:
    """When the count is ours to choose."""
    block = replace(estimator, particles=LANES)
    affordable = min(_DEAREST / block.cost, _MOST_NUMBERS / block.numbers)
    return LANES * max(int(affordable), 1)


def explain_filter(choice: Choice, rivals: dict[str, Choice]) -> str:
    others = [name for name in rivals if name != choice.estimator.filter]
    if not others:
        return "it needs only the fewest particles, so no other can be much faster"
    return f"it was more efficient than the {' and '.join(others)} filters in a pilot run"
