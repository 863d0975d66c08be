"""How long experiments run before their first rows, under `start steady`."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import RunContext
from skm_infer.codegen.relaxation import Conditions, Rest
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.transport import Collapsed

SLACK = 1.5  # times the one in use, by which a relaxation time may be longer and not matter

_MOST_PROBED = 6  # experiments, of those whose first inputs or parameters differ
_MOST_TRIES = 4
_CANDIDATES = 101  # draws whose median is the prior's centre
_GUESS = 10.0  # where the model does not rest there; it only serves to begin a search


def slowest_rest(context: RunContext, point: np.ndarray) -> tuple[Rest, Conditions]:
    """Over the experiments, at a point on the natural scale."""
    context, relaxation = context.merged, context.model.relaxation
    experiments = context.dataset.experiments
    settings = np.hstack([point[context.layout.sources], [e.inputs[0] for e in experiments]])
    distinct = np.unique(settings, axis=0, return_index=True)[1]
    probed = distinct[np.unique(np.linspace(0, len(distinct) - 1, _MOST_PROBED).astype(int))]
    found = []
    for k in probed:  # before a first row, a bound network does not change with time
        own, experiment = point[context.layout.sources[k]], experiments[k]
        conditions = Conditions(relaxation.filled(own), experiment.start - 1, experiment.inputs[0])
        found.append((relaxation.rest(conditions), conditions))
    return max(found, key=lambda each: each[0].time)


def relaxed(context: RunContext, point: np.ndarray) -> RunContext:
    """With the relaxation time of a point on the natural scale. Raises if it has none."""
    if not context.model.structure.is_steady:
        return context
    rest, _ = slowest_rest(context, point)
    if rest.time == math.inf:
        raise context.model.relaxation.refusal(rest)
    return replace(context, relaxation=rest.time)


def with_relaxation(initialise: Callable[[RunContext], Tuning], context: RunContext) -> Tuning:
    """Initialise at the prior's relaxation time, and again while the posterior's is longer."""
    if not context.model.structure.is_steady:
        return initialise(context)
    priors, generator = context.priors, context.generator(Purpose.SEARCH, 3)
    centre = priors.given_or(np.median(priors.draw(generator, _CANDIDATES), axis=0))
    time = slowest_rest(context, priors.natural(centre))[0].time
    time = time if time < math.inf else _GUESS
    for _ in range(_MOST_TRIES):
        tuning = initialise(replace(context, relaxation=time))
        scale = Collapsed(tuning.transport) if tuning.transport else priors
        used, time = time, relaxed(context, scale.natural(tuning.sample.centre)).relaxation
        if time <= SLACK * used:
            break
    return replace(tuning, surrogate=replace(tuning.surrogate, relaxation=time))
