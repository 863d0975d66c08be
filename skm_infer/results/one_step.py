"""Each data cell beside its one-step-ahead prediction: its distribution given the earlier rows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.codegen.compiler import compile_network
from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.dataset import RELATIONS, Experiment
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.schedule import Schedule, build_schedule
from skm_infer.network import algebra
from skm_infer.results.charts import spread
from skm_infer.results.conditional_filter import ConditionalFilters
from skm_infer.results.measurements import measure
from skm_infer.results.posterior import ONE_STEP, QUANTILES, Posterior, pooled
from skm_infer.results.priors import with_fixed
from skm_infer.study.binding import Study
from skm_infer.tracing.values import LANES

_STREAM = 3  # keeps these random numbers apart from others that the run's seed gives
_SIZES = ((16, 128), (16, 64), (8, 64), (8, 32))  # posterior draws and particles, best first
_SHARE = 0.05  # of the modelled cost of sampling
_LEAST_BUDGET = 1e8  # nanoseconds
_MOST_NUMBERS = 8_000_000  # of one experiment's predictions
_FEWEST_EXPERIMENTS = 100  # where there are too many to check them all
# Nanoseconds, by a rough model: to draw a normal, to predict and rank a cell, and Python's own
# work at a node.
_NORMAL_COST, _CELL_COST, _NODE_COST = 8, 100, 300_000


def with_one_step(
    posterior: Posterior, study: Study, settings: dict[str, Any], fitted: Likelihood | None = None
) -> Posterior:
    """The posterior with `Series.one_step` filled in, under a run's settings.

    If even the fewest particles would cost too much, only some of the experiments are checked.
    """
    network, rng = study.network, np.random.default_rng([settings["seed"], _STREAM])
    if fitted is None:
        model: CompiledModel = compile_network(network)
        target = Target(DYNAMICS[settings["dynamics"]], settings["dt"] or math.inf)
        schedule, budget = build_schedule(model.structure, study.dataset, target), _LEAST_BUDGET
    else:
        model, schedule = fitted.model, fitted.schedule
        sampling = fitted.cost * settings["chains"] * settings["iterations"]
        budget = max(_SHARE * sampling, _LEAST_BUDGET)
    jumps = _expected_jumps(posterior, study, schedule)
    draws, particles, checked = _plan(study, model, schedule, jumps, budget)
    estimated = pooled(posterior.path_parameters)
    chosen = spread(len(estimated), draws)
    filters = ConditionalFilters(model, schedule, estimated[chosen], particles, jumps.max())
    parameters = with_fixed(network, posterior.names, estimated[chosen])[:, None]
    series = [
        replace(each, one_step=np.full((*each.observed.shape, len(ONE_STEP)), np.nan))
        for each in posterior.series
    ]
    for index in checked:
        each, data = series[index], study.dataset.experiments[index]
        states = filters.predicted_states(index, pooled(each.states)[chosen], rng)
        names, times = posterior.state_names, each.path_times
        predicted = measure(network, names, data, times, states, parameters, rng)
        series[index] = replace(each, one_step=_compared(predicted, data, rng))
    return replace(posterior, series=tuple(series))


def _compared(predicted: np.ndarray, data: Experiment, rng: np.random.Generator) -> np.ndarray:
    """(rows, columns, `ONE_STEP`), from predictions (draws, particles, rows, columns)."""
    ordered = np.sort(pooled(predicted), axis=0)  # NaN goes last
    count = np.isfinite(predicted).sum(axis=1)
    places = np.multiply.outer(list(QUANTILES.values()), count.sum(axis=0)).astype(int)
    bands = np.take_along_axis(ordered, places, axis=0)

    rounding = 1e-9 * np.abs(data.values)
    below = (predicted < data.values - rounding).sum(axis=1)
    above = (predicted > data.values + rounding).sum(axis=1)
    for (column, relation), limits in data.censored.items():
        beyond = RELATIONS[relation](predicted[..., column], limits).sum(axis=1)
        others = below if relation.startswith(">") else above
        others[..., column] += np.where(np.isnan(limits), 0, count[..., column] - beyond)

    # A count, or a censored cell, spans a range of ranks. One chosen at random is uniform.
    within = rng.random(data.values.shape)

    def rank(below: np.ndarray, above: np.ndarray, count: np.ndarray) -> np.ndarray:
        return (below + within * (count - below - above + 1)) / (count + 1)

    mean_square = (ndtri(rank(below, above, count)) ** 2).mean(axis=0)
    below, above, count = below.sum(axis=0), above.sum(axis=0), count.sum(axis=0)
    tail = np.minimum(1, 2 * (count - np.maximum(below, above) + 1) / (count + 1))
    # What could not have been otherwise, such as an exact initial count, is no evidence of fit.
    is_void = ~data.is_present | (below + above == 0)
    scores = np.where(is_void, np.nan, [rank(below, above, count), tail, mean_square])
    return np.moveaxis(np.concatenate([bands, scores]), 0, -1)


def _plan(
    study: Study, model: CompiledModel, schedule: Schedule, jumps: np.ndarray, budget: float
) -> tuple[int, int, np.ndarray]:
    """How many posterior draws and particles, and which experiments."""
    experiments, structure = study.dataset.experiments, model.structure
    sizes = [len(each.times) * (structure.columns + structure.states) for each in experiments]
    each_particle = schedule.dynamics.cost(structure, jumps, 0) / LANES
    each_particle += _NORMAL_COST * schedule.innovation_rows
    each_particle += _CELL_COST * sum(each.values.size for each in experiments)
    for draws, particles in _SIZES:
        cost = draws * particles * each_particle + _NODE_COST * len(schedule.nodes)
        if cost <= budget and draws * particles * max(sizes) <= _MOST_NUMBERS:
            break
    affordable = max(int(len(experiments) * budget / cost), _FEWEST_EXPERIMENTS)
    return draws, particles, spread(len(experiments), affordable)


def _expected_jumps(posterior: Posterior, study: Study, schedule: Schedule) -> np.ndarray:
    """(steps,) roughly, along one smoothed path. It is 0 if the dynamics make no jumps."""
    network, rates = study.network, np.zeros(len(schedule.nodes))
    if schedule.dynamics.is_discrete:
        hazards = numpy_function(network, algebra.hazards(network))
        parameters = with_fixed(network, posterior.names, posterior.path_parameters[0, -1])
        states = np.concatenate([each.states[0, -1] for each in posterior.series])
        nodes = schedule.nodes[schedule.reported]
        found = hazards(
            states[:, : len(network.states)], parameters, nodes["time"], nodes["inputs"]
        )
        rates = np.interp(np.arange(len(rates)), schedule.reported, np.nansum(found, axis=1))
    return np.repeat(rates * schedule.nodes["dt"], schedule.steps)
