"""The `predict` job: what is asked, and for which experiments."""

import os
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from skm_infer import limits
from skm_infer.dataset import Dataset
from skm_infer.errors import InputError
from skm_infer.jobs.notices import log
from skm_infer.jobs.resolve import resolve
from skm_infer.jobs.run import Run, as_run
from skm_infer.jobs.settings import Settings
from skm_infer.jobs.workers import thread_count
from skm_infer.network.edits import by_member, set_values
from skm_infer.network.model import Network
from skm_infer.results.figures import image_format
from skm_infer.results.files import check_writable, open_text
from skm_infer.results.findings import negative_paths
from skm_infer.results.forecast import NEW, Forecast, Outlook
from skm_infer.results.onward import Stepping
from skm_infer.results.outlooks import Scenario, continued, newcomer, own_priors
from skm_infer.results.posterior import MANY_EXPERIMENTS, Posterior, pooled
from skm_infer.results.predictive import with_reported
from skm_infer.results.priors import ByExperiment
from skm_infer.results.reported import Reported
from skm_infer.results.text import quoted
from skm_infer.study.binding import Study

_MOST_RUNS, _FEWEST_RUNS = 2000, 200  # for one experiment, by default
_RUNS_IN_ALL = 50_000
_STREAM = 2  # keeps these random numbers apart from others that the run's seed gives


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
    is_brief = len(posterior.series) >= MANY_EXPERIMENTS and settings.runs is None
    jobs = None if is_brief else thread_count(settings)
    stepping = Stepping(used["dynamics"], settings.dt or used["dt"], jobs)
    scenario = _scenario(study, posterior, stepping, settings)
    # The run's own seed by default, so that two scenarios share their random numbers.
    outlooks = _outlooks(
        scenario, study, posterior, used["seed"] if settings.seed is None else settings.seed
    )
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


def _as_time(given: float | str, dataset: Dataset, flag: str) -> float:
    """A date without a time zone is in that of the data."""
    if not isinstance(given, str):
        return given
    if dataset.first_date is None:
        cause = f"{flag} is a date, but the data's times are numbers"
        raise InputError(cause, f"Give a number, on the scale of '{dataset.time_label}'.")
    first, last = map(datetime.fromisoformat, (dataset.first_date, given))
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


def _check_size(network: Network, span: float, every: float, runs: int) -> None:
    values = (span / every + 1) * runs * (len(network.states) + len(network.columns))
    if values > limits.MAX_FORECAST_VALUES:
        raise InputError(
            f"the forecast would hold {values:.2g} numbers, "
            f"and the limit is {limits.MAX_FORECAST_VALUES:,}",
            "Give a larger --every, an earlier --until or fewer --runs.",
        )


def _scenario(
    study: Study, posterior: Posterior, stepping: Stepping, settings: Settings
) -> Scenario:
    until = _horizon(
        posterior,
        None if settings.until is None else _as_time(settings.until, study.dataset, "--until"),
    )
    every, network = settings.every or _usual_gap(posterior, until), study.network
    share = _RUNS_IN_ALL // len(posterior.series)
    runs = settings.runs or min(max(share, _FEWEST_RUNS), _MOST_RUNS)
    _check_size(network, until - min(each.path_times[-1] for each in posterior.series), every, runs)
    given = by_member(network, settings.set or {})
    changes = {name: _as_time(x, study.dataset, f"--set {name}") for name, x in given.items()}
    released = (replace(p, prior=None) if p.name in changes else p for p in network.parameters)
    stored = pooled(posterior.path_parameters).copy()
    grouped = tuple(f"{p.name}[" for p in network.parameters if p.group and p.name not in changes)
    members = [name for name in changes if name in posterior.names and name.startswith(grouped)]
    stored[:, [posterior.names.index(name) for name in members]] = [changes[k] for k in members]
    values = {k: value for k, value in changes.items() if k not in {*network.inputs, *members}}
    network = set_values(replace(network, parameters=tuple(released)), values)
    paths = np.arange(runs) * len(stored) // runs
    parameters = ByExperiment(network, posterior.names, stored[paths])
    return Scenario(network, Reported(network), stepping, changes, paths, parameters, until, every)


def _outlooks(scenario: Scenario, study: Study, posterior: Posterior, seed: int) -> list[Outlook]:
    """One for each experiment that ends in time, and a new one if they are a population."""

    def stream(index: int) -> np.random.Generator:
        return np.random.default_rng([seed, _STREAM, index])

    data, total = posterior.experiments_in(study.dataset), len(study.dataset.experiments)
    if len(data) < total:
        log.info(
            "the run keeps the paths of %d of the %d cells, and forecasts those", len(data), total
        )
    outlooks = [
        continued(scenario, past, data[index], stream(index))
        for index, past in enumerate(posterior.series)
        if past.path_times[-1] < scenario.until
    ]
    own, like = own_priors(study.network), min(data, key=lambda each: each.start)
    if any(prior.given for prior in own) or (posterior.has_snapshots and not own):
        log.info("the experiment %s has the start, inputs and groups of '%s'", NEW, like.name)
        try:
            _check_size(
                study.network, scenario.until - like.start, scenario.every, len(scenario.paths)
            )
            outlooks.append(newcomer(scenario, like, [p.name for p in own], stream(len(data))))
        except InputError as error:  # as when a vague prior's draws explode
            log.warning("no forecast for a new experiment: %s", error.cause)
    return outlooks
