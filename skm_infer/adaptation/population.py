"""The first stage of tuning for a hierarchical model, in place of `initialise`.

One unit is fitted as an ordinary model. From there each unit's own parameters and the shared ones
are climbed by turns on the surrogate posterior, the latter with the units following them.
"""

from dataclasses import replace

import numpy as np

from skm_infer.adaptation import optimiser, sites, step_size
from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.initialisation import drawn, find_modes
from skm_infer.adaptation.surrogate import Mode, as_mixture
from skm_infer.distributions.prior import Prior
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.hierarchy import Hierarchy
from skm_infer.mcmc.mixture import factor
from skm_infer.mcmc.priors import Priors
from skm_infer.mcmc.transport import Collapsed, Transport

_CLOUD = 8  # points for each unit, and as many more for each of its own parameters
_LONG_MOVE = 3.0  # on a log or logit scale
_MOST_ROUNDS, _STEPS = 10, 20  # by turns, and of each climb
_SETTLED = 0.3  # a round's gain in log density


def initialise_population(context: RunContext) -> Tuning:
    layout, generator = context.layout, context.generator(Purpose.SEARCH, 2)
    experiments = context.dataset.experiments
    sizes = [sum(experiments[e].is_present.sum() for e in members) for members in layout.units]
    richest, plain = layout.unit_data(context.dataset, int(np.argmax(sizes))), Priors(layout.priors)
    alone, modes = find_modes(replace(context, dataset=richest, scale=plain))
    target = replace(alone.surrogate, dt=step_size.coarsest(context, alone.surrogate.dynamics).dt)
    while target.dt > alone.surrogate.dt and (finer := step_size.halved(context, target)) != target:
        target = finer  # as fine as for that unit, as far as the whole table leaves room
    kalman, hierarchy = KalmanFilter(context.model, context.schedule(target)), Hierarchy(layout)
    point = hierarchy.from_alike(modes[0].point)
    lengths = np.array([_long_move(prior) for prior in layout.priors])
    shared_lengths = lengths[layout.columns[hierarchy.shared]]

    own, shared = hierarchy.own, point[hierarchy.shared]
    flat = np.zeros((*own.shape, len(layout.priors)))
    transport = Transport(layout, point, np.zeros(own.shape), flat, np.zeros(own.shape))
    deviates = generator.standard_normal((_CLOUD * (1 + own.shape[1]), *own.shape))
    with np.errstate(all="ignore"):
        for round_ in range(_MOST_ROUNDS):
            context.report(round_ / _MOST_ROUNDS)
            cloud = transport.given(shared).values(deviates)
            points = transport.joined(np.tile(shared, (len(cloud), 1)), cloud)
            points[0] = points[0] if round_ else point
            points = sites.evolved(kalman, hierarchy, points, generator)
            point = points.mean(axis=0)
            gaps = (points - point)[:, own]
            factors = factor(np.einsum("pui,puj->uij", gaps, gaps) / len(gaps))
            transport = sites.refitted(kalman, transport, point, factors)
            deviates = transport.split(points)[1]
            transport = replace(transport, held=deviates[0])
            if not len(shared):
                break
            objective = _objective(kalman, transport, shared_lengths)
            before = objective(shared[None] / shared_lengths)[0]
            found, values = optimiser.climb(objective, shared[None] / shared_lengths, _STEPS)
            shared = found[0] * shared_lengths
            if not values[0] > before + _SETTLED:
                break
        covariance = np.eye(len(shared) + own.shape[1])
        if len(shared):
            scales = np.outer(shared_lengths, shared_lengths)
            covariance[: len(shared), : len(shared)] = (
                optimiser.covariance_at(objective, found[0]) * scales
            )
    laplace = as_mixture([Mode(np.append(shared, np.zeros(own.shape[1])), covariance, 0)])
    return Tuning(target, drawn(context, laplace), laplace, laplace, transport=transport)


def _long_move(prior: Prior) -> float:
    """On the sampling scale. It is the prior's sd, unless that is vague about a magnitude."""
    low, high = prior.unconstrained(prior.distribution.from_normal(np.array([-1.0, 1.0])))
    sd = (high - low) / 2 or _LONG_MOVE
    return sd if prior.is_unbounded else min(sd, _LONG_MOVE)


def _objective(
    kalman: KalmanFilter, transport: Transport, units: np.ndarray
) -> optimiser.Objective:
    """The surrogate posterior of the shared parameters, in these units, with the deviates held."""
    collapsed = Collapsed(transport)

    def objective(points: np.ndarray) -> np.ndarray:
        first = np.tile(transport.held[0], (len(points), 1))
        natural, log_prior = collapsed.evaluate(np.hstack([points * units, first]))
        total = kalman.log_likelihoods(natural) + log_prior
        return np.where(np.isfinite(total), total, -np.inf)

    return objective
