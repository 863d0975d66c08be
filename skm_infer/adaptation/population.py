"""The first stage of tuning for a hierarchical model, in place of `initialise`.

One unit is fitted as an ordinary model. From there each unit's own parameters and the shared ones
are climbed by turns on the surrogate posterior, the latter with the units following them.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from skm_infer.adaptation import optimiser, sites, step_size
from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.initialisation import drawn, find_modes
from skm_infer.adaptation.interface import Request
from skm_infer.adaptation.surrogate import Mode, as_mixture
from skm_infer.distributions.prior import Prior
from skm_infer.errors import InputError
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.likelihoods.traced.kalman import StrictBelief
from skm_infer.mcmc.hierarchy import Hierarchy
from skm_infer.mcmc.mixture import factor
from skm_infer.mcmc.priors import Priors
from skm_infer.mcmc.transport import Collapsed, Transport

_CLOUD = 8  # points for each unit, and as many more for each of its own parameters
_LONG_MOVE = 3.0  # on a log or logit scale
_MOST_ROUNDS, _STEPS = 10, 20  # by turns, and of each climb
_FRACTIONS = 3.0  # what a unit's log-likelihood may owe to fractions of a molecule
_FAR = 3.0  # a gain for each unit, after which its own parameters are sought afresh
_SETTLED = 0.3  # a round's gain in log density


def initialise_population(context: RunContext) -> Tuning:
    """Fractions of a molecule can absorb what a model misfits, at modes that no jump process has.

    A start that relies on them is rivalled by one from the rate equations, which absorb nothing.
    """
    layout, experiments = context.layout, context.dataset.experiments
    sizes = [sum(experiments[e].is_present.sum() for e in members) for members in layout.units]
    richest, plain = layout.unit_data(context.dataset, int(np.argmax(sizes))), Priors(layout.priors)
    single = replace(context, dataset=richest, scale=plain)
    alone, modes = find_modes(single)
    target = replace(alone.surrogate, dt=step_size.coarsest(context, alone.surrogate.dynamics).dt)
    while target.dt > alone.surrogate.dt and (finer := step_size.halved(context, target)) != target:
        target = finer  # as fine as for that unit, as far as the whole table leaves room
    kalman = KalmanFilter(context.model, context.schedule(target))
    tuning = _climbed(context, kalman, modes[0].point)
    if not context.model.structure.reactions or not target.dynamics.is_stochastic:
        return tuning
    strict = KalmanFilter(context.model, kalman.schedule, StrictBelief)
    if _height(kalman, tuning) - _height(strict, tuning) < _FRACTIONS * len(layout.units):
        return tuning
    with suppress(InputError):  # as for exact data
        modes = find_modes(replace(single, request=Request(0, dynamics="ode")))[1]
        return max(tuning, _climbed(context, kalman, modes[0].point), key=partial(_height, strict))
    return tuning


def _height(kalman: KalmanFilter, tuning: Tuning) -> float:
    """Of the surrogate posterior at a start's centre."""
    assert tuning.transport is not None
    natural, log_prior = Collapsed(tuning.transport).evaluate(tuning.sample.centre[None])
    return float(kalman.log_likelihoods(natural)[0] + log_prior[0])


def _climbed(context: RunContext, kalman: KalmanFilter, alike: np.ndarray) -> Tuning:
    """From a point of one unit's plain `Priors`."""
    layout, generator = context.layout, context.generator(Purpose.SEARCH, 2)
    hierarchy = Hierarchy(layout)
    point = hierarchy.from_alike(alike)
    lengths = np.array([_long_move(prior) for prior in layout.priors])
    shared_lengths = lengths[layout.columns[hierarchy.shared]]

    own, shared = hierarchy.own, point[hierarchy.shared]
    flat = np.zeros((*own.shape, len(layout.priors)))
    transport = Transport(layout, point, np.zeros(own.shape), flat, np.zeros(own.shape))
    widest, count = transport, _CLOUD * (1 + own.shape[1])
    deviates, is_fresh = generator.standard_normal((count, *own.shape)), False
    with np.errstate(all="ignore"):
        for round_ in range(_MOST_ROUNDS):
            context.report(round_ / _MOST_ROUNDS)
            cloud = transport.given(shared).values(deviates)
            if is_fresh:  # the shared parameters have moved far, and so may a unit's best mode
                cloud[1:] = widest.given(shared).values(generator.standard_normal(cloud[1:].shape))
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
            is_fresh = values[0] > before + _FAR * len(own)
        covariance = np.eye(len(shared) + own.shape[1])
        if len(shared):
            scales = np.outer(shared_lengths, shared_lengths)
            covariance[: len(shared), : len(shared)] = (
                optimiser.covariance_at(objective, found[0]) * scales
            )
    laplace = as_mixture([Mode(np.append(shared, np.zeros(own.shape[1])), covariance, 0)])
    target = kalman.schedule.target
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
