"""Chooses the filter, the particle count and rho, for the most useful iterations a second.

Noise is measured and cost is modelled, so the choice never depends on the clock.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.noise import Noise, measure_noise
from skm_infer.adaptation.training import trained
from skm_infer.codegen.calling import padded
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.streams import Purpose
from skm_infer.tracing.values import LANES

_RHOS = (0.9, 0.99)  # never 0: a correlated chain can drift away from a lucky estimate
_TEMPERINGS = (0.6, 0.3)
_MOST_SWEEPS, _SLIGHT = 8, 1.1  # and a rise in cost that is cheap
_QUIET = 0.3  # one block of guided particles with less variance cannot be bettered by much
_UNEVEN = 0.6  # with more, even one block is worth adding to at the rows that need it
_SLACK = 0.2  # a lead in the mean log estimate, beyond its variance, that noise would not explain

# The terms of `Pilot._effort`. With log-normal noise, acceptance falls about as exp(-jitter / 2)
# (Deligiannidis, Doucet and Pitt 2018). Real weights have heavier tails, and the other terms were
# fitted to the benchmarks.
_JITTER_COST = 0.6
_WALK_TOLERANCE = 3  # times more noise suits a walk (Sherlock, Thiery, Roberts and Rosenthal 2015)
_DRAG = 0.2  # of slow innovations on one parameter
_NOISIEST = 4.0  # the variance past which even a correlated chain may stick without showing it
_HIDDEN_TAILS = 0.4  # rare, huge weights come with the variance that a pilot does see
_TAIL_SHARE = 0.25  # that the noisiest points have in the waste, since they set the tail ESS
_MOST_TAIL_WASTE = 3.5  # in a log: a point that no count quietens must not call for all of them
_FEW_SPANS = 50  # between resamplings in a series; the noise of many more sums to a normal

_COUNTS = sorted({LANES * round(1.3**k) for k in range(40)})
_TRAINING, _TRAINING_ESTIMATES = 0.25 * SECOND, (16, 64)  # their cost, and their number
_MOST_GROWTH, _NEAR = 6, 1.7  # of the count, between measurements; and where it stops
_BENEFIT_OF_DOUBT = 4  # a degenerate filter gains more from particles than scaling predicts
_MOST_WASTE = 50  # in the log of an effort
_DEAREST = 0.1 * SECOND  # an estimate, when the particle count is ours to choose
_MOST_FOR_NO_SURVIVOR = 2048  # particles to try before the data count as impossible
_MOST_NUMBERS = 8_000_000  # in one chain's innovations or history, likewise


@dataclass(frozen=True, eq=False)
class Choice:
    """A likelihood and a rho, with the modelled cost of a useful iteration: the effort."""

    likelihood: Likelihood
    effort: float
    rho: float = 0.0
    variance: float = 0.0  # of a log estimate
    jitter: float = 0.0  # the variance that noise adds to a log acceptance ratio
    alive: float = 1.0  # the share of estimates above zero
    death_node: int = -1
    reasons: dict[str, str] = field(default_factory=dict)

    @property
    def best_acceptance(self) -> float:
        """That of a proposal that is perfect but for the noise."""
        return self.alive * math.erfc(math.sqrt(self.jitter / 8))


class Pilot:
    """Trials at some points on the natural scale, the first of which is central.

    Sweeps may cost `reach` times more, if the filter is to explore far beyond those points.
    """

    def __init__(
        self,
        context: RunContext,
        schedule: Schedule,
        points: np.ndarray,
        fewest: int = LANES,
        reach: float = 1,
    ) -> None:
        self._reach = reach
        self._context, self._schedule, self._points = context, schedule, points
        self._request, self._fewest, self._trials = context.request, fewest, 0
        given = 0.0 if self._request.sampler == "pmmh" else self._request.rho
        self._rhos = _RHOS if given is None else (given,)

    def choose(self, rival: float = math.inf) -> Choice:
        """Each filter is measured with few particles, and only a promising one with more.

        No count is tried that would cost more than the effort of a `rival`.
        """
        given, tried = self._request.filter, dict[str, Noise]()
        model, count = self._context.model, self._request.particles or self._fewest
        for filter in (given,) if given else ("guided", "bridge", "bootstrap"):
            first = ParticleFilter.about(model, self._schedule, self._points[0], filter, count)
            if not first.is_noisy:
                return Choice(first, first.cost)
            noise = self._measure(first)
            excess = self._prospect(noise) / min([rival, *map(self._prospect, tried.values())])
            if filter == "guided" and not excess > _BENEFIT_OF_DOUBT**2:
                noise = self._softened(self._best_guide(noise))
            elif filter == "bridge" and not given and excess < _BENEFIT_OF_DOUBT:
                noise = self._softened(noise)  # one that was asked for stays the paper's
            tried[filter] = noise
            if filter == "guided" and noise.estimator.tempering == 1 and noise.worst < _QUIET:
                break
        for filter in sorted(tried, key=lambda filter: self._prospect(tried[filter])):
            if self._prospect(tried[filter]) <= _BENEFIT_OF_DOUBT * rival:
                tried[filter] = self._best_count(tried[filter], rival)
                rival = min(rival, self._effort(tried[filter]))

        def doubted(noise: Noise) -> float:
            """Heavy-tailed weights hide their variance, but not that their logs fall short."""
            excess = max(each.lead_over(noise) for each in tried.values()) - noise.variance - _SLACK
            return math.log(self._effort(noise)) + 2 * max(excess, 0)

        return self._choice(min(tried.values(), key=doubted), list(tried))

    def _measure(self, estimator: ParticleFilter, rhos: tuple[float, ...] = ()) -> Noise:
        self._trials += 1
        return measure_noise(
            self._context, estimator, self._points, rhos or self._rhos, self._trials
        )

    def _best_guide(self, noise: Noise) -> Noise:
        """A noisy guide is widened. Sweeps pay where the parameters move the hidden states.

        A noisy pilot may not show that, so sweeps that are cheap beside the particles are kept.
        """
        if noise.worst >= _QUIET and not noise.estimator.widens:
            noise = self._measure(replace(noise.estimator, widens=True))
        structure = self._context.model.structure
        may_sweep = len(self._points) > 1 and not structure.has_unshared_events
        if may_sweep and noise.worst >= _QUIET and noise.estimator.has_hidden_states:
            trial = self._measure(replace(noise.estimator, sweeps=_MOST_SWEEPS))
            count, lead = self._scaled(noise, self._fewest).particles, trial.lead_over(noise)
            is_cheap = trial.measured.cost_with(count) < _SLIGHT * noise.measured.cost_with(count)
            is_harmless = lead > -math.sqrt(noise.variance)
            merit = self._reach * math.exp(min(lead, _MOST_WASTE))
            if (is_cheap and is_harmless) or self._prospect(trial) < merit * self._prospect(noise):
                noise = trial
        return noise

    def _softened(self, noise: Noise) -> Noise:
        """A psi that is too narrow leaves some likely paths all but unvisited.

        The estimates then look steady and are nearly always too low, so it is tempered for as long
        as they rise.
        """
        for tempering in _TEMPERINGS:
            trial = self._measure(replace(noise.estimator, tempering=tempering), (0.0,))
            if trial.lead_over(noise) + math.log((trial.alive + 0.01) / (noise.alive + 0.01)) <= 0:
                break
            noise = trial if self._rhos == (0.0,) else self._measure(trial.estimator)
        return noise

    def _best_count(self, noise: Noise, rival: float) -> Noise:
        """Move towards the count that should be best, and measure again, until it is near."""
        least = self._fewest
        if (least > LANES or noise.variance > _UNEVEN) and not self._request.particles:
            noise = self._measure(self._trained(noise.estimator))
        while not self._request.particles:
            count, best = noise.particles, self._scaled(noise, least)
            wanted = best.particles if noise.alive else _MOST_FOR_NO_SURVIVOR
            wanted = min(wanted, _MOST_GROWTH * count, most_particles(noise.measured))
            larger = replace(noise.estimator, particles=wanted)
            if wanted <= _NEAR * count:
                return best
            if larger.cost > rival:
                break
            noise, least = self._measure(self._trained(larger)), count
        return noise

    def _trained(self, estimator: ParticleFilter) -> ParticleFilter:
        """By as many points as is affordable: the few at which a node fails matter most.

        Resampling makes a noisy estimate rough in its innovations, so a small step in all of them
        costs more correlation than new ones for a stretch. A rho that was given stays the paper's.
        """
        estimator = replace(estimator, by_stretches=self._request.rho is None)
        count = int(np.clip(_TRAINING / estimator.cost, *_TRAINING_ESTIMATES))
        points = np.resize(self._points, (count, self._points.shape[1]))
        return trained(estimator, points, self._context.stream(Purpose.PILOT, self._trials, 1, 0))

    def _scaled(self, noise: Noise, least: int) -> Noise:
        """At the count that should be best, if variances fall as its inverse."""
        most = 0 if self._request.particles else most_particles(noise.measured)
        best, effort = noise, self._effort(noise)
        for count in (n for n in _COUNTS if least <= n <= most):
            if noise.measured.cost_with(count) > effort:
                break
            if (found := self._effort(trial := noise.scaled(count))) < effort:
                best, effort = trial, found
        return best

    def _prospect(self, noise: Noise) -> float:
        return self._effort(self._scaled(noise, self._fewest))

    def _effort(self, noise: Noise, rho: float | None = None) -> float:
        """The cost of an estimate, times three ways in which noise wastes iterations.

        Jitter lowers acceptance. Slow innovations hold the parameters back with them. And a
        chain sticks where the variance is large, though less so if many experiments share it.
        """
        if rho is None:
            return min(self._effort(noise, rho) for rho in self._rhos)
        if not noise.alive:
            return math.inf
        size, is_walk = max(self._points.shape[1], 1), self._request.moves == "walk"
        drag = _DRAG / size ** (2 if is_walk else 1)
        waste = _JITTER_COST * noise.jitter[rho] / (_WALK_TOLERANCE if is_walk else 1)
        in_tails = min(
            waste * max(noise.worst / max(noise.variance, 1e-9) - 1, 0), _MOST_TAIL_WASTE
        )
        tails = math.log1p(_TAIL_SHARE * math.expm1(in_tails))
        tails += _HIDDEN_TAILS * math.log1p(min(2 * noise.worst, 10))
        appointed, experiments = noise.measured.appointed, len(self._context.dataset.experiments)
        spans = 0 if appointed is None else appointed.sum() / experiments
        waste += tails / max(spans / _FEW_SPANS, 1)
        waste += math.log1p(drag * min(noise.jitter.values()) * rho / (1 - rho))
        waste += max(noise.variance - _NOISIEST * math.sqrt(experiments), 0)
        # Past any hope the exponential only overflows, and more particles must still look better.
        wasted = math.exp(min(waste, _MOST_WASTE)) * max(waste / _MOST_WASTE, 1) ** 2
        return noise.measured.cost_with(noise.particles) / noise.alive * wasted

    def _choice(self, noise: Noise, tried: list[str]) -> Choice:
        rho = min(self._rhos, key=lambda rho: self._effort(noise, rho))
        others = " and ".join(name for name in tried if name != noise.estimator.filter)
        reasons = {
            "filter": f"it was more efficient than the {others} filters in a pilot run"
            if others
            else "it needs only the fewest particles, so no other can be much faster",
            "particles": f"they give the log-likelihood a variance of {noise.variance:.2g}",
            "rho": f"it leaves a variance of {noise.jitter[rho]:.2g} in the log acceptance ratio",
            "sampler": "correlated estimates need fewer particles, and stick less",
        }
        if noise.estimator.shares is not None:
            sizes = noise.estimator.sizes_with(noise.particles)
            reasons["particles"] += f", shared out at {sizes.min()} to {sizes.max():,} a row"
        measured = noise.variance, noise.jitter[rho], noise.alive, noise.death_node
        return Choice(noise.estimator, self._effort(noise), rho, *measured, reasons)


def most_particles(estimator: ParticleFilter) -> int:
    """When the count is ours to choose."""
    per_block = estimator.numbers / padded(estimator.particles) * LANES
    affordable = min(_DEAREST / estimator.cost_with(LANES), _MOST_NUMBERS / per_block)
    return LANES * max(int(affordable), 1)
