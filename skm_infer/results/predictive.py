"""From the samplers' outcome to a `Posterior`, with what the fit predicts for each data cell."""

from contextlib import suppress

import numpy as np

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError
from skm_infer.formats.binding import Study
from skm_infer.network.model import Network, firings
from skm_infer.results.posterior import Posterior, Series, pooled
from skm_infer.results.priors import with_fixed
from skm_infer.samplers.interface import Outcome, Paths
from skm_infer.simulation.observe import draw_observations

_STREAM = 1  # keeps these random numbers apart from others that the run's seed gives


def assemble_posterior(outcome: Outcome, study: Study) -> Posterior:
    """Deterministic in its arguments."""
    network = study.network
    rng = np.random.default_rng([outcome.settings["seed"], _STREAM])
    parameters = with_fixed(network, outcome.names, pooled(outcome.path_parameters))
    series = []
    for data, paths in zip(study.dataset.experiments, outcome.paths, strict=True):
        predicted = _predict(network, outcome, data, paths, parameters, rng)
        predicted = predicted.reshape(*paths.states.shape[:2], *data.values.shape)
        series.append(
            Series(data.name, paths.times, paths.states, data.times, data.values, predicted)
        )
    return Posterior(
        names=outcome.names,
        draws=outcome.draws,
        log_likelihood=outcome.log_likelihood,
        path_parameters=outcome.path_parameters,
        state_names=outcome.state_names,
        columns=study.dataset.columns,
        series=tuple(series),
    )


def exact_columns(network: Network) -> list[str]:
    """Those observed without error."""
    exact = (each for each in network.observations if each.distribution.family == "exact")
    return [column for each in exact for column in each.columns]


def _predict(
    network: Network,
    outcome: Outcome,
    data: Experiment,
    paths: Paths,
    parameters: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(paths, rows, columns): a new measurement of each path.

    That would only repeat an exact observation, so those are predicted from the time before.
    """
    position = {name: index for index, name in enumerate(outcome.state_names)}
    marks = {each.name: firings(each.name).name for each in network.reactions}
    counters = {name: position[mark] for name, mark in marks.items() if mark in position}

    def measure(values: np.ndarray) -> np.ndarray:
        at_rows = values[:, np.searchsorted(paths.times, data.times)]
        counts = {name: at_rows[..., index] for name, index in counters.items()}
        states = at_rows[..., : len(network.states)]
        return draw_observations(
            network, states, parameters[:, None], data.times, data.inputs, counts, rng
        )

    predicted = measure(pooled(paths.states))
    if exact := [network.columns.index(column) for column in exact_columns(network)]:
        ahead = _one_interval_ahead(network, outcome, data, paths, parameters, counters, rng)
        predicted[..., exact] = measure(ahead)[..., exact]
    return predicted


def _one_interval_ahead(
    network: Network,
    outcome: Outcome,
    data: Experiment,
    paths: Paths,
    parameters: np.ndarray,
    counters: dict[str, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """The pooled paths, with each point simulated freely from the point before it."""
    from skm_infer.results.onward import Stepping, continue_paths

    stepping = Stepping(outcome.settings["dynamics"], outcome.settings["dt"])
    smoothed, count = pooled(paths.states), len(network.states)
    ahead = smoothed.copy()
    ahead[:, 1:] = np.nan
    held = np.maximum(np.searchsorted(data.times, paths.times, side="right") - 1, 0)
    for k in range(1, len(paths.times)):
        # Unconditioned paths may explode. That costs one band of a chart, and not the run.
        with suppress(InputError):
            span, before = paths.times[k - 1 : k + 1], smoothed[:, k - 1, :count]
            states, fired = continue_paths(
                network, stepping, span, before, parameters, data.inputs[held[k - 1]], rng
            )
            ahead[:, k, :count] = states[:, 0]
            for name, index in counters.items():
                ahead[:, k, index] = fired[name][:, 0]
    return ahead
