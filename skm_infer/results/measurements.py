"""New measurements of given paths, at a table's own times and with its own inputs."""

from collections.abc import Sequence

import numpy as np

from skm_infer.dataset import Experiment
from skm_infer.network.model import Network, firings
from skm_infer.simulation.observe import draw_observations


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
    position = {name: index for index, name in enumerate(state_names)}
    marks = {each.name: firings(each.name).name for each in network.reactions}
    counts = {name: at_rows[..., position[m]] for name, m in marks.items() if m in position}
    states, parameters = at_rows[..., : len(network.states)], parameters[..., None, :]
    return draw_observations(network, states, parameters, data.times, data.inputs, counts, rng)
