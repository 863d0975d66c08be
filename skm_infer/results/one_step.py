"""Each data cell beside its one-step-ahead prediction: its distribution given the earlier rows.

Snapshots have no earlier rows, so those that were made alike share one simulation.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.codegen.compiler import compile_network
from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.dataset import RELATIONS, Experiment, of_rows
from skm_infer.dynamics.base import Target
from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.schedule import Schedule, build_schedule
from skm_infer.network import algebra
from skm_infer.network.hierarchy import groups
from skm_infer.results.charts import spread
from skm_infer.results.conditional_filter import ConditionalFilters
from skm_infer.results.measurements import measure
from skm_infer.results.posterior import ONE_STEP, QUANTILES, Posterior, Series, pooled
from skm_infer.results.priors import ByExperiment
from skm_infer.study.binding import Study
from skm_infer.tracing.values import LANES

_STREAM = 3  # keeps these random numbers apart from others that the run's seed gives
_SIZES = ((16, 512), (16, 128), (16, 64), (8, 64), (8, 32))  # draws and particles, best first
_SHARE = 0.05  # of the modelled cost of sampling
_LEAST_BUDGET, _LEAST_LIMIT = 1e8, 1e9  # nanoseconds: to aim at, and to stop at
_MOST_NUMBERS = 8_000_000  # of one experiment's predictions
# Snapshots that are ranked within one sample share its error, which is then too small to matter.
_PREDICTIONS_A_SNAPSHOT = 8
# Nanoseconds, by a rough model: to draw a normal, to store a state, to predict and rank a cell,
# and Python's own work at a node.
_NORMAL_COST, _STATE_COST, _CELL_COST, _NODE_COST = 8, 30, 100, 300_000


@dataclass(frozen=True)
class _Plan:
    paths: np.ndarray  # which of each chain's stored paths lend their parameters
    particles: int
    nodes: int  # how many of the schedule's are affordable


def with_one_step(
    posterior: Posterior, study: Study, settings: dict[str, Any], fitted: Likelihood | None = None
) -> Posterior:
    """The posterior with `Series.one_step` filled in, under a run's settings.

    If even the fewest particles cost too much, the check stops early, and the rest is NaN.
    Snapshots also get new cells as their `Series.predicted`.
    """
    network, rng = study.network, np.random.default_rng([settings["seed"], _STREAM])
    data = posterior.experiments_in(study.dataset)
    designs = _designs(data, groups(network), rng)
    leaders = [members[0] for members in designs]
    model: CompiledModel = fitted.model if fitted else compile_network(network)
    target = Target(DYNAMICS[settings["dynamics"]], settings["dt"] or math.inf)
    target = fitted.schedule.target if fitted else target
    table = replace(study.dataset, experiments=tuple(data[k] for k in leaders))
    schedule = build_schedule(model.structure, table, target)
    jumps = _expected_jumps(posterior, leaders, replace(study, dataset=table), schedule)
    sampling = fitted.cost * settings["chains"] * settings["iterations"] if fitted else 0
    plan = _plan(posterior, model, schedule, jumps, _SHARE * sampling)

    draws = pooled(posterior.path_parameters[:, plan.paths])
    parameters = ByExperiment(network, posterior.names, draws)
    filters = ConditionalFilters(model, schedule, len(draws), plan.particles, jumps.max())
    series = [_unchecked(each, posterior, plan) for each in posterior.series]
    for index, members in enumerate(designs):
        leader, first = series[members[0]], data[members[0]]
        fitted_paths = pooled(leader.states[:, plan.paths])
        states = filters.predicted_states(
            index, parameters.estimated(first), fitted_paths, plan.nodes, rng
        )
        if not (times := leader.path_times[: states.shape[2]]).size:
            break
        reached = [_until(data[k], times[-1]) for k in members]
        names, rows = posterior.state_names, len(reached[0].times)
        values = parameters.every(first)[:, None]
        predicted = measure(network, names, reached[0], times, states, values, rng)
        ranked = reached[: len(draws) * plan.particles // _PREDICTIONS_A_SNAPSHOT]
        for k, found in zip(members, _compared(predicted, ranked, rng), strict=False):
            np.copyto(np.asarray(series[k].one_step)[:rows], found)
        if posterior.has_snapshots:
            for place, k in enumerate(members):
                pooled(series[k].predicted)[:, :rows] = predicted[:, place % plan.particles]
    return replace(posterior, series=tuple(series))


def _designs(
    data: list[Experiment], grouping: tuple[str, ...], rng: np.random.Generator
) -> list[list[int]]:
    """The experiments that share their predictions, shuffled so that any first few are typical."""
    designs: dict[Any, list[int]] = {}
    for k in rng.permutation(len(data)).tolist():
        each = data[k]
        key = (
            each.start,
            each.times.tobytes(),
            each.inputs.tobytes(),
            *map(each.labels.get, grouping),
        )
        designs.setdefault(key if each.times[0] == each.times[-1] else k, []).append(k)
    return list(designs.values())


def _unchecked(series: Series, posterior: Posterior, plan: _Plan) -> Series:
    cells = series.observed.shape
    if posterior.has_snapshots:
        blank = np.full((len(posterior.draws), len(plan.paths), *cells), np.nan)
        series = replace(series, predicted=blank)
    return replace(series, one_step=np.full((*cells, len(ONE_STEP)), np.nan))


def _until(data: Experiment, time: float) -> Experiment:
    if time >= data.times[-1]:
        return data
    rows = np.flatnonzero(data.times <= time)
    fields = {name: getattr(data, name)[rows] for name in ("times", "values", "inputs", "lines")}
    return replace(data, censored=of_rows(data.censored, rows), **fields)


def _compared(sample: np.ndarray, data: list[Experiment], rng: np.random.Generator) -> np.ndarray:
    """(experiments, rows, columns, `ONE_STEP`), from a sample (draws, particles, rows, columns)."""
    values, predicted = np.stack([each.values for each in data]), sample[:, :, None]
    ordered = np.sort(pooled(predicted), axis=0)  # NaN goes last
    count = np.isfinite(predicted).sum(axis=1)
    places = np.multiply.outer([*QUANTILES.values(), 0, 1], count.sum(axis=0) - 1)
    places = places.round().astype(int)
    bands = np.take_along_axis(ordered, places, axis=0)

    rounding = 1e-9 * np.abs(values)
    below = (predicted < values - rounding).sum(axis=1)
    above = (predicted > values + rounding).sum(axis=1)
    is_present = ~np.isnan(values)
    for column, relation in data[0].censored:
        limits = np.stack([each.censored[column, relation] for each in data])
        beyond = RELATIONS[relation](predicted[..., column], limits).sum(axis=1)
        others = below if relation.startswith(">") else above
        others[..., column] += np.where(np.isnan(limits), 0, count[..., column] - beyond)
        is_present[..., column] |= ~np.isnan(limits)

    # A count, or a censored cell, spans a range of ranks. One chosen at random is uniform.
    within = rng.random(values.shape)

    def rank(below: np.ndarray, above: np.ndarray, count: np.ndarray) -> np.ndarray:
        return (below + within * (count - below - above + 1)) / (count + 1)

    mean_square = (ndtri(rank(below, above, count)) ** 2).mean(axis=0)
    below, above, count = below.sum(axis=0), above.sum(axis=0), count.sum(axis=0)
    tail = np.minimum(1, 2 * (count - np.maximum(below, above) + 1) / (count + 1))
    scores = np.where(is_present, [rank(below, above, count), tail, mean_square], np.nan)
    # What could not have been otherwise, such as an exact initial count, is no evidence of fit.
    scores[:, below + above == 0] = np.nan
    return np.stack(np.broadcast_arrays(*bands, *scores), axis=-1)


def _plan(
    posterior: Posterior, model: CompiledModel, schedule: Schedule, jumps: np.ndarray, budget: float
) -> _Plan:
    """The largest size within the budget, or else the smallest for as long as the limit allows."""
    structure, nodes, rows = model.structure, len(schedule.nodes), len(schedule.values)
    each_particle: float = (
        _CELL_COST * rows * structure.columns + _STATE_COST * nodes * structure.states
    )
    overhead = _NODE_COST * (nodes if schedule.is_random else len(schedule.bounds))
    if schedule.is_random:
        each_particle += schedule.dynamics.costs(structure, jumps, 0).sum() / LANES
        each_particle += _NORMAL_COST * schedule.innovation_rows
    longest = max(len(each.data_times) for each in posterior.series)
    chains, stored = posterior.path_parameters.shape[:2]
    for draws, particles in _SIZES[not posterior.has_snapshots :]:
        paths = spread(stored, -(-draws // chains))
        size = chains * len(paths) * particles
        cost, numbers = size * each_particle + overhead, size * longest * structure.particle_rows
        if cost <= max(budget, _LEAST_BUDGET) and numbers <= _MOST_NUMBERS:
            break
    return _Plan(paths, particles, int(nodes * max(budget, _LEAST_LIMIT) / cost))


def _expected_jumps(
    posterior: Posterior, leaders: list[int], study: Study, schedule: Schedule
) -> np.ndarray:
    """(steps,) roughly, along some smoothed paths. It is 0 if the dynamics make no jumps."""
    network, rates = study.network, np.zeros(len(schedule.nodes))
    if schedule.dynamics.is_discrete:
        hazards = numpy_function(network, algebra.hazards(network))
        own = ByExperiment(network, posterior.names, posterior.path_parameters[:, -1]).every
        last = [posterior.series[k].states[:, -1] for k in leaders]
        parameters = np.stack([own(each) for each in study.dataset.experiments], axis=1)
        parameters = np.repeat(parameters, [each.shape[1] for each in last], axis=1)
        paths = np.hstack(last)
        nodes, states = schedule.nodes[schedule.reported], paths[..., : len(network.states)]
        found = hazards(states, parameters, nodes["time"], nodes["inputs"])
        totals = np.nansum(found, axis=-1).mean(axis=0)
        rates = np.interp(np.arange(len(rates)), schedule.reported, totals)
    return np.repeat(rates * schedule.nodes["dt"], schedule.steps)
