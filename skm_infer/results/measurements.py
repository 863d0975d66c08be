"""New measurements of given paths, at a table's own times and with its own inputs."""

from collections.abc import Sequence

import numpy as np

from skm_infer.dataset import Experiment
from skm_infer.network.model import Network
from skm_infer.simulation.observe import draw_observations
from skm_infer.timetable import Counter


def measure(
    network: Network,
    state_names: Sequence[str],
    data: Experiment,
    times: np.ndarray,
    paths: np.ndarray,
    parameters: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """New values (..., rows, columns), from (..., times, states) and (..., all parameters)."""
    at_rows = paths[..., np.searchsorted(times, data.times), :]
    counts = {x.name: at_rows[..., state_names.index(x.name)] for x in network.counters}
    states, parameters = at_rows[..., : len(network.states)], parameters[..., None, :]
    drawn = draw_observations(network, states, parameters, data.times, data.inputs, counts, rng)
    for x, columns in network.counters.items():
        for column in columns if x.has_own_span else ():  # elsewhere the span is only part-way
            drawn[..., ~np.isin(data.times, Counter(x.span, columns).ends(data)), column] = np.nan
    return drawn
