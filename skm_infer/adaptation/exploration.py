"""Draws from a surrogate posterior that its Laplace approximation does not describe.

Precise data confine many rates to a curved sheet, and nearly every normal draw lies off it. Such
draws would misjudge the step and the filter, so Hamiltonian chains replace them.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.pilot import Choice
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.step_size import Steps
from skm_infer.adaptation.surrogate import Surrogate
from skm_infer.adaptation.warm_up import RoughWarmUp
from skm_infer.likelihoods.base import Likelihood, Routines, Terms
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.mcmc.hamiltonian import Hamiltonian
from skm_infer.tracing.values import LANES

_MOST_FOR_A_MIXTURE = 12  # parameters: in so few, a mixture can learn a shape that is not normal
_USELESS = 0.1  # effective draws for each drawn from the Laplace approximation


@dataclass(frozen=True, eq=False)
class KalmanLikelihood(Likelihood):
    """The surrogate's, up to a constant. It has no paths, and no result rests on it."""

    @property
    def settings(self) -> dict[str, Any]:
        return {}

    @property
    def cost(self) -> float:
        return LANES * KalmanFilter(self.model, self.schedule).cost

    @property
    def routines(self) -> Routines:
        return Routines(_evaluate, lambda *_: None)

    def workspace(self, auxiliary: np.ndarray, with_paths: bool) -> nullcontext[KalmanFilter]:
        return nullcontext(KalmanFilter(self.model, self.schedule))


def _evaluate(kalman: KalmanFilter, terms: Terms, *_: object) -> float:
    """The first experiment's term holds the whole."""
    total = kalman.log_likelihoods(terms.parameters[None])[0]
    terms.values[1 - terms.kept[0], 0] = total
    return total


def explored(tuning: Tuning, surrogate: Surrogate, context: RunContext) -> Tuning:
    """With the chains' draws, kernel and proposal, unless its own draws from the mode will do."""
    points, likelihood = tuning.sample.points, surrogate.kalman
    if points.shape[1] <= _MOST_FOR_A_MIXTURE or not likelihood.has_gradient:
        return tuning
    log_weights = surrogate(points) + 0.5 * tuning.laplace.distances(points)[0]
    weights = np.exp(log_weights - log_weights.max())
    if weights.sum() ** 2 > _USELESS * len(points) * (weights @ weights):
        return tuning
    target = KalmanLikelihood(context.model, likelihood.schedule)
    starts = Sample.of(points, weights, 1)
    rough = replace(tuning, sample=starts, choice=Choice(target, target.cost))
    adapter = RoughWarmUp.init(rough, context, Hamiltonian.name)
    while not adapter.is_done:
        adapter = adapter.update(adapter.probe(context), context)
        if not Steps(context, adapter.sample).is_fine(likelihood.schedule.target):
            break  # a finer surrogate will be explored, and this one's instability slows the chains
    found = {name: getattr(adapter, name) for name in ("sample", "kernel", "proposal")}
    reason = "the posterior is far from normal, so its slopes steer the moves"
    return tuning.updated(found, {} if context.request.kernel else {"moves": reason})
