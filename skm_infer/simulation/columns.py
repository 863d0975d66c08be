"""The columns of a simulation's table: what the model holds, or what would be observed of it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.network.model import Network
from skm_infer.simulation.observe import draw_given, observation_arguments
from skm_infer.simulation.plan import Paths, Plan, rows_of
from skm_infer.simulation.randomness import OBSERVATIONS, generator
from skm_infer.timetable import apart


def column_names(network: Network, observe: bool) -> list[str]:
    """States and reported definitions; or the observed columns, else the species, and inputs."""
    if not observe:
        reported = [definition for definition in network.definitions if definition.reported]
        return [item.name for item in (*network.states, *reported)]
    measured = _measured(network)
    return measured + [name for name in network.inputs if name not in measured]


def column_values(plan: Plan, runs: range, paths: Paths, observe: bool) -> np.ndarray:
    """(runs, times, columns) for these runs of a plan."""
    network, inputs = plan.network, plan.inputs_at(plan.times)
    point = (paths.states, rows_of(plan.parameters, runs)[:, None], plan.times, inputs)
    if not observe:
        return np.concatenate([paths.states, _reported(network)(*point)], axis=-1)
    measured = paths.states[..., : len(network.species)]
    if network.observations:
        arguments = observation_arguments(network)(*point, paths.firings)
        measured = np.array(
            [
                draw_given(network, own, generator(plan.seed, run, OBSERVATIONS))
                for run, own in zip(runs, arguments, strict=True)
            ]
        )
        measured[:, ~measurable(plan.network, plan.times, plan.start)] = np.nan
    inputs = inputs[:, [name not in _measured(network) for name in network.inputs]]
    return np.concatenate([measured, np.broadcast_to(inputs, (len(runs), *inputs.shape))], axis=-1)


def measurable(network: Network, times: np.ndarray, start: float) -> np.ndarray:
    """(times, observed columns). One that counts over a span has a value once in each span."""
    found = np.ones((len(times), len(network.columns)), bool)
    for x, columns in network.counters.items():
        if x.span is not None and x.has_own_span:
            found[:, columns] &= apart(times, x.span, start, start)[:, None]
    return found


def _measured(network: Network) -> list[str]:
    return list(network.columns) or [species.name for species in network.species]


@lru_cache(maxsize=16)
def _reported(network: Network) -> Callable[..., np.ndarray]:
    return numpy_function(network, [d.expression for d in network.definitions if d.reported])
