"""Runs as the cells of a population: each draws its own values of the parameters that differ."""

import math
from dataclasses import replace

import numpy as np

from skm_infer import limits
from skm_infer.codegen.priors import priors
from skm_infer.distributions.prior import draw_jointly
from skm_infer.errors import InputError
from skm_infer.network.hierarchy import EXPERIMENT
from skm_infer.network.model import Network
from skm_infer.simulation.plan import Plan
from skm_infer.simulation.randomness import PARAMETERS, generator


def drawn_names(network: Network) -> list[str]:
    """The parameters that are each experiment's own, and have a prior but no value."""
    own = (p for p in network.parameters if p.group == EXPERIMENT)
    return [p.name for p in own if p.value is None and p.prior is not None]


def awaiting_draws(network: Network, names: list[str]) -> Network:
    """With NaN as the value of each, so that a plan can be made."""
    parameters = (replace(p, value=math.nan) if p.name in names else p for p in network.parameters)
    return replace(network, parameters=tuple(parameters))


def with_draws(plan: Plan, names: list[str]) -> Plan:
    """Each run's values depend on the seed and its index alone."""
    if plan.runs * plan.parameters.size > limits.MAX_RETURNED_VALUES:
        raise InputError(
            f"{plan.runs:,} runs with parameters of their own are too many to hold",
            "Ask for fewer --runs.",
        )
    every = dict(zip((p.name for p in plan.network.parameters), plan.parameters[0], strict=True))
    drawn = [prior for prior in priors(plan.network) if prior.name in names]
    deviates = generator(plan.seed, 0, PARAMETERS).standard_normal((plan.runs, len(drawn)))
    values = draw_jointly(drawn, {k: x for k, x in every.items() if k not in names}, deviates)
    for prior in (prior for prior in drawn if not np.all(prior.member(values).can_draw())):
        raise InputError(
            f"'{prior.name}' cannot be drawn from {prior}, whose arguments are out of range",
            f"Check the values of {', '.join(prior.parents)}.",
        )
    columns = [np.broadcast_to(values[name], plan.runs) for name in every]
    return replace(plan, parameters=np.column_stack(columns))
