"""Forecasts: each stored path goes on from its last state, with its own parameters."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from skm_infer import limits
from skm_infer.dataset import Dataset, Experiment
from skm_infer.errors import InputError
from skm_infer.jobs.notices import log
from skm_infer.jobs.resolve import resolve
from skm_infer.jobs.run import Run, as_run
from skm_infer.jobs.settings import Settings
from skm_infer.jobs.workers import thread_count
from skm_infer.network.edits import set_values
from skm_infer.network.model import Network
from skm_infer.results.figures import image_format
from skm_infer.results.files import check_writable, open_text
from skm_infer.results.findings import negative_paths
from skm_infer.results.forecast import Forecast, Outlook
from skm_infer.results.onward import Stepping, continue_paths
from skm_infer.results.posterior import Posterior, Series, pooled, statistics
from skm_infer.results.predictive import with_reported
from skm_infer.results.priors import with_fixed
from skm_infer.results.reported import Reported
from skm_infer.results.text import quoted
from skm_infer.simulation.observe import draw_observations
from skm_infer.timetable import Counter, apart, openings

_DEFAULT_RUNS = 2000
_MOST_NUMBERS = 4_000_000  # of the reported `let`s, at one time
_STREAM = 2  # keeps these random numbers apart from others that the run's seed gives


@dataclass(frozen=True, eq=False)
class _Scenario:
    """What holds from the end of the data onwards."""

    network: Network
    reported: Reported
    stepping: Stepping
    changes: Mapping[str, float]  # --set
    paths: np.ndarray  # (runs,) which stored path each run continues
    parameters: np.ndarray  # (runs, all parameters)


def predict(run: Run | str | os.PathLike, **keywords: Any) -> Forecast:
    """Forecast a run, or a run folder, to the time `until`.

    The keywords are the flags of `skm-infer predict`. `set` changes parameters, inputs or
    states at the end of the data, and so asks what would happen if.
    """
    return run_prediction(run, resolve("predict", keywords))


def run_prediction(run: Run | str | os.PathLike, settings: Settings) -> Forecast:
    """`predict`, from validated settings."""
    run = as_run(run)
    if settings.plot is not None:
        image_format(settings.plot)
    for path in filter(None, (settings.out, settings.plot)):
        check_writable(path)
    study, used = run._study(), run._summary["settings"]
    posterior = with_reported(run._posterior, study)  # which older runs did not store
    stepping = Stepping(used["dynamics"], settings.dt or used["dt"], thread_count(settings))
    until = _horizon(posterior, _as_time(settings.until, study.dataset))
    every = settings.every or _usual_gap(posterior, until)
    _check_size(study.network, posterior, until, every, settings.runs or _DEFAULT_RUNS)
    scenario = _scenario(study.network, posterior, stepping, settings)
    # The run's own seed by default, so that two scenarios share their random numbers.
    seed = used["seed"] if settings.seed is None else settings.seed
    outlooks = [
        _outlook(scenario, past, data, until, every, np.random.default_rng([seed, _STREAM, index]))
        for index, (past, data) in enumerate(
            zip(posterior.series, posterior.experiments_in(study.dataset), strict=True)
        )
        if past.path_times[-1] < until
    ]
    state_names = [state.name for state in study.network.states]
    forecast = Forecast(outlooks, study.dataset, state_names, posterior.varying_names)
    if settings.out is not None:
        with open_text(settings.out) as stream:
            forecast.write_csv(stream)
    if settings.plot is not None:
        forecast.plot(settings.plot)
    lowest = np.stack([each.lowest for each in outlooks])
    if found := negative_paths(study.network, lowest, stepping.dynamics):
        log.warning("forecast %s", found)
    if not run.converged:
        log.warning("the run has not converged, so this forecast cannot be trusted")
    return forecast


def _as_time(until: float | str | None, dataset: Dataset) -> float | None:
    """A date without a time zone is in that of the data."""
    if not isinstance(until, str):
        return until
    if dataset.first_date is None:
        cause = "--until is a date, but the data's times are numbers"
        raise InputError(cause, f"Give a number, on the scale of '{dataset.time_label}'.")
    first, last = map(datetime.fromisoformat, (dataset.first_date, until))
    if None in (first.tzinfo, last.tzinfo):
        last = last.replace(tzinfo=first.tzinfo)
    return (last - first) / timedelta(days=1)


def _horizon(posterior: Posterior, until: float | None) -> float:
    ends = {series.name: float(series.path_times[-1]) for series in posterior.series}
    remedy = f"Give --until a time after the data's last, which is {max(ends.values()):g}."
    if until is None:
        raise InputError("a forecast needs a time to end at", remedy)
    if until <= min(ends.values()):
        raise InputError(f"--until, at time {until:g}, is not after the end of the data", remedy)
    if covered := [name for name, end in ends.items() if end >= until]:
        log.warning("no forecast for %s, whose data reach time %g", quoted(covered), until)
    return until


def _usual_gap(posterior: Posterior, until: float) -> float:
    """The data's own spacing, so that a count() means what it does in the data."""
    gaps = np.sort(np.concatenate([np.diff(series.path_times) for series in posterior.series]))
    if len(gaps) == 0:
        return (until - min(series.path_times[-1] for series in posterior.series)) / 10
    return float(f"{gaps[len(gaps) // 2]:.10g}")


def _check_size(
    network: Network, posterior: Posterior, until: float, every: float, runs: int
) -> None:
    span = until - min(float(series.path_times[-1]) for series in posterior.series)
    values = (span / every + 1) * runs * (len(network.states) + len(network.columns))
    if values > limits.MAX_FORECAST_VALUES:
        raise InputError(
            f"the forecast would hold {values:.2g} numbers, "
            f"and the limit is {limits.MAX_FORECAST_VALUES:,}",
            "Give a larger --every, an earlier --until or fewer --runs.",
        )


def _scenario(
    network: Network, posterior: Posterior, stepping: Stepping, settings: Settings
) -> _Scenario:
    changes = settings.set or {}
    released = (replace(p, prior=None) if p.name in changes else p for p in network.parameters)
    values = {name: value for name, value in changes.items() if name not in network.inputs}
    network = set_values(replace(network, parameters=tuple(released)), values)
    stored = pooled(posterior.path_parameters)
    runs = settings.runs or _DEFAULT_RUNS
    paths = np.arange(runs) * len(stored) // runs
    kept = [index for index, name in enumerate(posterior.names) if name not in changes]
    names = tuple(posterior.names[index] for index in kept)
    parameters = with_fixed(network, names, stored[paths][:, kept])
    return _Scenario(network, Reported(network), stepping, changes, paths, parameters)


def _outlook(
    scenario: _Scenario,
    past: Series,
    data: Experiment,
    until: float,
    every: float,
    rng: np.random.Generator,
) -> Outlook:
    network, changes, parameters = scenario.network, scenario.changes, scenario.parameters
    origin, counted = np.hsplit(
        pooled(past.states[:, :, -1])[scenario.paths], [len(network.states)]
    )
    for index, state in enumerate(network.states):
        origin[:, index] = changes.get(state.name, origin[:, index])
    given = np.array([changes.get(name, np.nan) for name in network.inputs])
    inputs = np.where(np.isnan(given), data.last_inputs, given)  # (columns, inputs)
    grid = _grid(float(past.path_times[-1]), until, every)
    states, firings = continue_paths(
        network, scenario.stepping, grid, origin, parameters, inputs[0], rng
    )
    times = grid[1:]
    is_due = _carry_counts(network, data, times, counted, firings)
    observed = np.empty((*states.shape[:2], len(inputs)))
    for own in dict.fromkeys(map(tuple, inputs)):  # each column keeps its own last error bar
        drawn = draw_observations(network, states, parameters[:, None], times, own, firings, rng)
        np.copyto(observed, drawn, where=(inputs == own).all(axis=1))
    for column in np.flatnonzero((np.isnan(observed) & is_due).any(axis=(0, 1))):
        name = network.columns[column]
        log.warning("the distribution of '%s' is undefined on some paths, so it is NA", name)
    observed[:, ~is_due] = np.nan
    size = states[..., 0].size * len(scenario.reported.varying_names)
    parts = []  # a few times at once, since there may be hundreds of `let`s
    for part in np.array_split(np.arange(len(times)), min(1 + size // _MOST_NUMBERS, len(times))):
        varying = scenario.reported.varying(
            states[:, part], parameters[:, None], times[part], inputs[0]
        )
        parts.append(statistics(np.dstack([observed[:, part], states[:, part], varying])))
    joined = {key: np.concatenate([each[key] for each in parts]) for key in parts[0]}
    return Outlook(past, times, joined, states.min(axis=1), is_due)


def _carry_counts(
    network: Network,
    data: Experiment,
    times: np.ndarray,
    counted: np.ndarray,
    firings: dict[str, np.ndarray],
) -> np.ndarray:
    """Add what was (runs, counters) `counted` by the last row to the spans that began before it.

    Gives (times, columns), whether a value is due: once in each span, on from the column's last.
    """
    is_due, end = np.ones((len(times), len(network.columns)), bool), data.times[-1]
    for (x, columns), before in zip(network.counters.items(), counted.T, strict=True):
        if x.span is None:
            continue
        began_earlier = openings(times, x.span, np.array([end])) < end
        firings[x.name] = firings[x.name] + before[:, None] * began_earlier
        if x.has_own_span:
            last = Counter(x.span, columns).ends(data).max(initial=data.start)
            is_due[:, columns] &= apart(times, x.span, last, end)[:, None]
    for column in np.flatnonzero(~is_due.any(axis=0)):
        log.warning("no whole span of '%s' ends on a row of the forecast", network.columns[column])
    return is_due


def _grid(start: float, until: float, every: float) -> np.ndarray:
    """From `start` in steps of `every`, without the dust of rounding, and ending at `until`."""
    inner = start + every * np.arange(1, math.ceil((until - start) / every - 1e-9))
    return np.array([start, *(float(f"{time:.14g}") for time in inner), until])
