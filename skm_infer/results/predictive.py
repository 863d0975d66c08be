"""From the samplers' outcome to a `Posterior`, with what the fit predicts for each data cell."""

from contextlib import suppress

import numpy as np

from skm_infer.dataset import Experiment
from skm_infer.errors import InputError
from skm_infer.inference.outcome import Outcome, Paths
from skm_infer.network.model import Network, firings
from skm_infer.results.charts import spread
from skm_infer.results.posterior import Posterior, Series, pooled
from skm_infer.results.priors import with_fixed
from skm_infer.simulation.observe import draw_observations
from skm_infer.study.binding import Study

_STREAM = 1  # keeps these random numbers apart from others that the run's seed gives
_MOST_NUMBERS = 4_000_000  # a table of many replicates has far more cells than a path has points
_FEWEST_PATHS = 40


def assemble_posterior(outcome: Outcome, study: Study) -> Posterior:
    """Deterministic in its arguments."""
    predictor = _Predictor(outcome, study)
    series = tuple(
        Series(
            data.name,
            paths.times,
            paths.states,
            data.times,
            data.values,
            predictor.predict(data, paths),
            data.censored,
        )
        for data, paths in zip(study.dataset.experiments, outcome.paths, strict=True)
    )
    return Posterior(
        names=outcome.names,
        draws=outcome.draws,
        log_likelihood=outcome.log_likelihood,
        path_parameters=outcome.path_parameters,
        state_names=outcome.state_names,
        columns=study.dataset.columns,
        series=series,
    )


def exact_columns(network: Network) -> list[str]:
    """Those observed without error."""
    exact = (each for each in network.observations if each.distribution.family == "exact")
    return [column for each in exact for column in each.columns]


class _Predictor:
    """New measurements of the smoothed paths.

    That would only repeat an exact observation, so those are predicted from the time before.
    """

    def __init__(self, outcome: Outcome, study: Study) -> None:
        self._network = network = study.network
        self._settings = outcome.settings
        self._rng = np.random.default_rng([outcome.settings["seed"], _STREAM])
        chains, stored = outcome.path_parameters.shape[:2]
        cells = sum(each.values.size for each in study.dataset.experiments)
        affordable = max(_MOST_NUMBERS // max(cells, 1), _FEWEST_PATHS)
        self._kept = spread(stored, -(-affordable // chains))
        estimated = pooled(outcome.path_parameters[:, self._kept])
        self._parameters = with_fixed(network, outcome.names, estimated)
        position = {name: index for index, name in enumerate(outcome.state_names)}
        marks = {each.name: firings(each.name).name for each in network.reactions}
        self._counters = {name: position[mark] for name, mark in marks.items() if mark in position}

    def predict(self, data: Experiment, paths: Paths) -> np.ndarray:
        """(chains, path draws, rows, columns)."""
        smoothed, columns = pooled(paths.states[:, self._kept]), self._network.columns
        predicted = self._measure(data, paths.times, smoothed)
        if exact := [columns.index(column) for column in exact_columns(self._network)]:
            ahead = self._one_interval_ahead(data, paths.times, smoothed)
            predicted[..., exact] = self._measure(data, paths.times, ahead)[..., exact]
        return predicted.reshape(len(paths.states), len(self._kept), *data.values.shape)

    def _measure(self, data: Experiment, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
        at_rows = paths[:, np.searchsorted(times, data.times)]
        counts = {name: at_rows[..., index] for name, index in self._counters.items()}
        states, parameters = at_rows[..., : len(self._network.states)], self._parameters[:, None]
        return draw_observations(
            self._network, states, parameters, data.times, data.inputs, counts, self._rng
        )

    def _one_interval_ahead(
        self, data: Experiment, times: np.ndarray, paths: np.ndarray
    ) -> np.ndarray:
        """The paths, with each point simulated freely from the point before it."""
        from skm_infer.results.onward import Stepping, continue_paths

        network, count = self._network, len(self._network.states)
        stepping = Stepping(self._settings["dynamics"], self._settings["dt"])
        inputs = data.inputs[np.maximum(np.searchsorted(data.times, times, side="right") - 1, 0)]
        ahead = paths.copy()
        ahead[:, 1:] = np.nan
        for k in range(1, len(times)):
            span, before = times[k - 1 : k + 1], paths[:, k - 1, :count]
            # Unconditioned paths may explode. That costs one point of a chart, and not the run.
            with suppress(InputError):
                states, fired = continue_paths(
                    network, stepping, span, before, self._parameters, inputs[k - 1], self._rng
                )
                ahead[:, k, :count] = states[:, 0]
                for name, index in self._counters.items():
                    ahead[:, k, index] = fired[name][:, 0]
        return ahead
