"""Pseudo-marginal Metropolis-Hastings with Hamiltonian proposals, for many tangled parameters.

A few precise observations confine many parameters to a thin curved sheet, on which neither a
fitted mixture nor a random walk gets far. A leapfrog path on the Kalman likelihood follows the
sheet. It is reversible and keeps volume whatever its forces are, so the particle filter's
acceptance test makes the chain exact.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from skm_infer.codegen.calling import aligned_zeros, padded
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.particle.loop import BROKEN_ESTIMATES, draw_path, log_likelihood
from skm_infer.likelihoods.streams import refresh, uniform
from skm_infer.mcmc.chain import BROKEN, Chain, Ledger, Progress, Stretch, write_down
from skm_infer.mcmc.metropolis import PseudoMarginal
from skm_infer.mcmc.priors import Priors
from skm_infer.mcmc.proposal import GLIDE, INDEPENDENT, Moves

_PATH_LENGTH = 2.5  # in posterior sds, on average
_MOST_LEAPS = 60
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Gliding(PseudoMarginal):
    """A `Sampler`. An iteration is dear enough for its loop to stay in Python."""

    @property
    def cost(self) -> float:
        estimator = self.estimator
        likelihoods = padded(len(estimator.model.priors) + 1) * _MOST_LEAPS / 3
        return estimator.cost + likelihoods * KalmanFilter(estimator.model, estimator.schedule).cost

    def run(self, stretch: Stretch) -> Progress:
        estimator, chain, model = self.estimator, stretch.chain, self.estimator.model
        priors, approximation = Priors(model.priors), KalmanFilter(model, estimator.schedule)
        ledger, stream = Ledger.of(stretch, estimator), chain.stream.copy()
        innovations = aligned_zeros((2, *estimator.innovation_shape), np.float32)
        innovations[0] = chain.latent
        histories = [estimator.history(whole=stretch.path_every > 0) for _ in range(2)]
        with estimator.workspace() as work:

            def evaluate(point: np.ndarray, slot: int) -> tuple[float, float]:
                work.parameters[:], prior = priors.evaluate(point)
                if not prior > -math.inf:
                    return -math.inf, -math.inf
                estimate = log_likelihood(work, innovations[slot], histories[slot])
                return float(prior), estimate + float(np.zeros(len(model.priors)) @ point)

            began, point, current = time.thread_time(), chain.point, 0
            scores = evaluate(point, current)
            work.notes[BROKEN_ESTIMATES] = 0
            for _ in range(stretch.iterations):
                generator = np.random.default_rng(stream)
                kind, proposed, correction = _propose(
                    stretch.moves, point, priors, approximation, generator
                )
                refresh(
                    innovations[1 - current], innovations[current], self.rho, work.seeded, stream
                )
                found = evaluate(proposed, 1 - current)
                accepted = math.log(uniform(stream)) < sum(found) - sum(scores) + correction
                if accepted:
                    point, scores, current = proposed, found, 1 - current
                if (row := write_down(ledger, kind, accepted, point, scores[1])) >= 0:
                    draw_path(work.roles, histories[current], ~stream, ledger.paths[row])
            ledger.tallies[BROKEN] += work.notes[BROKEN_ESTIMATES]
        ended = Chain(point, innovations[current].copy(), stream, ledger.tallies, ledger.moves)
        return Progress(ended, ledger, time.thread_time() - began)


def _propose(
    moves: Moves,
    point: np.ndarray,
    priors: Priors,
    approximation: KalmanFilter,
    generator: np.random.Generator,
) -> tuple[int, np.ndarray, float]:
    """The kind of move, the new point, and the log of the Hastings correction."""
    if generator.random() < moves.chances[INDEPENDENT]:
        proposed = moves.mixture.draw(generator, 1)[0]
        before, after = moves.mixture.log_density(np.stack([point, proposed]))
        return INDEPENDENT, proposed, float(before - after)

    axes = moves.factors[0]
    offsets = _DIFFERENCE * np.vstack([np.zeros(len(point)), axes.T])

    def force(at: np.ndarray) -> np.ndarray:
        natural, log_prior = priors.evaluate(at + offsets)
        values = approximation.log_likelihoods(natural) + log_prior
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = (values[1:] - values[0]) / _DIFFERENCE
        return np.clip(np.nan_to_num(slopes, nan=0, posinf=0, neginf=0), -1e3, 1e3)

    leap = moves.lengths[GLIDE] * generator.uniform(0.3, 1.2)
    leaps = math.ceil(min(_PATH_LENGTH / leap, _MOST_LEAPS / 1.5) * generator.uniform(0.5, 1.5))
    first = generator.normal(size=len(point))
    momentum = first + leap / 2 * force(point)
    for remaining in reversed(range(leaps)):
        point = point + leap * axes @ momentum
        momentum = momentum + leap * (1 if remaining else 0.5) * force(point)
    return GLIDE, point, float(first @ first - momentum @ momentum) / 2
