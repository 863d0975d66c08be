"""Hamiltonian moves, for many tangled parameters.

A few precise observations confine many parameters to a thin curved sheet, on which neither a
fitted mixture nor a random walk gets far. A leapfrog path follows the sheet. It is reversible and
keeps volume whatever its forces are (Neal 2011, section 5.5), so they can be cheap ones.

Each path is accepted or rejected by the Kalman posterior. Several in a row are then reversible for
that posterior, and one test on the true likelihood makes the chain exact: the surrogate
transitions of Liu (2001).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import uniform
from skm_infer.mcmc.leapfrog import Leapfrog, Metric
from skm_infer.mcmc.metropolis import Metropolis
from skm_infer.mcmc.proposal import Move, Proposal

# In the metric's units. A normal posterior is crossed in pi / 2, and a curved one takes longer.
_PATH_LENGTH = 3.0
_MOST_PATHS = 5  # in a move, which leave little memory of its start
_STEP_JITTER, _PATH_JITTER = (0.4, 1.2), (0.6, 1.4)  # for stiff corners, and against resonance
_MOST_STEPS = 200  # in a path
_PLAIN_SHARE = 0.03  # of moves are a random walk, which can go where the Kalman filter fails

_STEPS = 0.5 * 0.8 ** np.arange(16)  # tried in turn, from two above the step in use
_TRIALS, _TRIAL_STEPS = 96, 4  # draws, and steps from each: an energy error soon reaches its size
_KEPT = 0.85  # the share of paths that the energy error alone should let pass
_LARGEST_SKEW = 0.8  # more would draw the short side out into a tail
_INSTANT = 1e-9  # a step that only samples the forces


@dataclass(frozen=True, eq=False)
class Hamiltonian(Metropolis):
    """The move's length is a share of the longest, and is less where the Kalman filter misleads."""

    name = "hamiltonian"

    step: float = _STEPS[3]
    metric: Metric | None = None  # until it is fitted, the mixture's
    held_at: np.ndarray | None = None  # the point whose covariances the forces hold, if they do

    def moves(self) -> tuple[Move, ...]:
        return (Move(length=1, longest=1, acceptance=0.4, reach=lambda length: 2),)

    @property
    def cost(self) -> float:
        steps = min(_PATH_LENGTH / (self.step * np.mean(_STEP_JITTER)), _MOST_STEPS)
        path = steps * Leapfrog(self.likelihood, self.held_at).step_cost
        return super().cost + _MOST_PATHS * (path + Leapfrog(self.likelihood).step_cost / 2)

    def fitted(self, proposal: Proposal, draws: np.ndarray) -> Self:
        """With the cheapest forces that serve, a metric, and the longest step that keeps energy."""
        trials = draws[:_TRIALS]
        self = self._with_cheapest_forces(proposal.means[0], trials)
        leapfrog = Leapfrog(self.likelihood, self.held_at)
        metric = _metric(leapfrog, proposal.factors[0], draws)
        heights = np.array([*map(leapfrog.log_density, trials)])
        for step in _STEPS[max((self.step < _STEPS).sum() - 2, 0) :]:
            starts = zip(trials, np.random.default_rng(0).normal(size=trials.shape), strict=True)
            ends = [sum(leapfrog.follow(x, p, metric, step, _TRIAL_STEPS)[1:]) for x, p in starts]
            # The mean acceptance, in a form that also holds for draws that have not yet settled.
            if np.nansum(2 * expit(-abs(ends - heights))) >= _KEPT * np.isfinite(heights).sum():
                break
        return replace(self, step=step, metric=metric)

    def _with_cheapest_forces(self, centre: np.ndarray, draws: np.ndarray) -> Self:
        """Held covariances will not do where the data tell of parameters through the noise."""
        free, held = replace(self, held_at=None), replace(self, held_at=centre)
        if not KalmanFilter(self.likelihood.model, self.likelihood.schedule).has_gradient:
            return free
        rough, full = Leapfrog(self.likelihood, centre), Leapfrog(self.likelihood)
        errors = [rough.log_density(x) - full.log_density(x) for x in draws]
        # What they leave of the acceptance. It counts twice, as chains linger where it is low.
        acceptance = math.erfc(np.std(errors) / 2)
        return held if held.cost < acceptance**2 * free.cost else free

    def proposer(self) -> Callable[..., tuple[int, float]]:
        leapfrog, kalman = Leapfrog(self.likelihood, self.held_at), Leapfrog(self.likelihood)

        def propose(
            proposal: Proposal, point: np.ndarray, new: np.ndarray, stream: np.ndarray, _: object
        ) -> tuple[int, float]:
            is_plain, size = uniform(stream) < _PLAIN_SHARE, len(point)
            generator, paths = np.random.default_rng(stream), _MOST_PATHS * proposal.lengths[0]
            if is_plain:
                new[:] = point + proposal.factors[0] @ generator.normal(0, self.step / 2, size)
                return 0, 0.0
            metric = self.metric or Metric.plain(proposal.factors[0])
            first = height = kalman.log_density(point)
            new[:] = math.nan  # so that no likelihood is spent on a move that went nowhere
            for _ in range(math.ceil(paths)):
                step = self.step * generator.uniform(*_STEP_JITTER)
                length = _PATH_LENGTH * min(paths, 1) * generator.uniform(*_PATH_JITTER)
                steps = min(math.ceil(length / step), _MOST_STEPS)
                momentum = generator.normal(size=size)
                end, reached, correction = leapfrog.follow(point, momentum, metric, step, steps)
                if self.held_at is not None and math.isfinite(reached):
                    reached = kalman.log_density(end)
                if height - reached - correction < generator.exponential():
                    new[:], point, height = end, end, reached
            return 0, -math.inf if math.isnan(new[0]) else first - height

        return propose


def _metric(leapfrog: Leapfrog, factor: np.ndarray, draws: np.ndarray) -> Metric:
    """From draws, and the factor of a guess at their covariance.

    A curved sheet is far thinner than its covariance shows. The forces' covariance is the mean
    curvature, and axes midway between the two allow both long moves and long steps.
    """
    size, gaps = len(factor), draws - draws.mean(axis=0)
    share = size / (size + len(np.unique(draws, axis=0)))  # of the guess
    guess = share * factor @ factor.T
    sds = np.sqrt(np.diag(guess) + (1 - share) * gaps.var(axis=0))
    skews = _LARGEST_SKEW * np.tanh(((gaps / sds) ** 3).mean(axis=0))
    metric = Metric(np.median(draws, axis=0), sds, skews, factor)
    spread = guess / np.outer(sds, sds) + (1 - share) * np.cov(metric.coordinates(draws).T)
    metric = metric._replace(axes=np.linalg.cholesky(spread))
    momenta = np.zeros(draws.shape)
    for draw, momentum in zip(draws, momenta, strict=True):
        leapfrog.follow(draw, momentum, metric, _INSTANT, 1)
    forces = np.where(abs(momenta) < 1, momenta / _INSTANT, 0)
    curvatures, directions = np.linalg.eigh(np.atleast_2d(np.cov(forces.T)))
    return metric._replace(axes=metric.axes @ directions / np.maximum(curvatures, 1) ** 0.25)
