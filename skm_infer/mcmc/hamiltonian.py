"""Hamiltonian moves, for many tangled parameters.

A few precise observations confine many parameters to a thin curved sheet, on which neither a
fitted mixture nor a random walk gets far. A leapfrog path on the Kalman likelihood follows the
sheet. It is reversible and keeps volume whatever its forces are, so the acceptance test on the
true likelihood makes the chain exact (Neal 2011, section 5.5).
"""

import math
from collections.abc import Callable

import numpy as np

from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import uniform
from skm_infer.mcmc.kalman_posterior import KalmanPosterior
from skm_infer.mcmc.metropolis import Metropolis
from skm_infer.mcmc.priors import Priors
from skm_infer.mcmc.proposal import Move, Proposal

# In the metric's units, at the full step. A curved posterior reaches half as far again as its
# fitted scale, and a path should cross it.
_PATH_LENGTH = 5.0
_USUAL_STEPS, _MOST_STEPS = 20, 40  # in a path, on average
_STEP_JITTER, _PATH_JITTER = (0.3, 1.2), (0.5, 1.5)  # against resonance, and for stiff corners
_STRONGEST_FORCE = 1e3  # a path that meets more has diverged, and need only stay finite


class Hamiltonian(Metropolis):
    """The mixture's first component gives the metric, and the move's length is the step size."""

    name = "hamiltonian"

    def moves(self) -> tuple[Move, ...]:
        return (Move(length=0.2, longest=0.7, acceptance=0.8, reach=lambda length: 2),)

    @property
    def cost(self) -> float:
        return super().cost + _USUAL_STEPS * self._posterior().gradient_cost

    def proposer(self) -> Callable[..., tuple[int, float]]:
        posterior = self._posterior()

        def force(point: np.ndarray, axes: np.ndarray) -> np.ndarray:
            slopes = posterior.gradients(point[None], np.diag(axes))[0] @ axes
            return np.clip(slopes, -_STRONGEST_FORCE, _STRONGEST_FORCE)

        def propose(
            proposal: Proposal, point: np.ndarray, new: np.ndarray, stream: np.ndarray, _: object
        ) -> tuple[int, float]:
            uniform(stream)  # moves the stream on, since a generator only reads it
            generator, axes = np.random.default_rng(stream), proposal.factors[0]
            step = proposal.lengths[0] * generator.uniform(*_STEP_JITTER)
            steps = min(_PATH_LENGTH / proposal.lengths[0], _MOST_STEPS)
            steps *= generator.uniform(*_PATH_JITTER)
            first, new[:] = generator.normal(size=len(point)), point
            momentum = first + step / 2 * force(new, axes)
            for remaining in reversed(range(math.ceil(steps))):
                new += step * axes @ momentum
                momentum += step * (1 if remaining else 0.5) * force(new, axes)
            return 0, float(first @ first - momentum @ momentum) / 2

        return propose

    def _posterior(self) -> KalmanPosterior:
        model = self.likelihood.model
        return KalmanPosterior(KalmanFilter(model, self.likelihood.schedule), Priors(model.priors))
