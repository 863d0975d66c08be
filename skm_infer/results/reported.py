"""The values of a model's reported `let`s, such as R0 and Rt, under the posterior."""

import numpy as np

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.dataset import Experiment
from skm_infer.network.model import Network, symbol


class Reported:
    """Those of parameters alone are `derived`. The others vary along a path."""

    def __init__(self, network: Network) -> None:
        constants = {symbol(parameter.name) for parameter in network.parameters}
        names = [definition.name for definition in network.definitions if definition.reported]
        is_derived = {n: network.inline(symbol(n)).free_symbols <= constants for n in names}
        self.derived_names = tuple(name for name in names if is_derived[name])
        self.varying_names = tuple(name for name in names if not is_derived[name])
        self._state_count = len(network.states)
        self._derived = numpy_function(network, list(map(symbol, self.derived_names)))
        self.varying = numpy_function(network, list(map(symbol, self.varying_names)))

    def derived(self, parameters: np.ndarray) -> np.ndarray:
        """(..., derived names), from (..., all parameters)."""
        return self._derived(np.zeros(self._state_count), parameters)

    def along(
        self, data: Experiment, times: np.ndarray, states: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """(..., times, varying names), from (..., times, states) and (..., all parameters)."""
        inputs = data.inputs[np.maximum(np.searchsorted(data.times, times, side="right") - 1, 0)]
        states = states[..., : self._state_count]
        return self.varying(states, parameters[..., None, :], times, inputs)
