"""The values of a model's reported `let`s, such as R0 and Rt, under the posterior."""

import numpy as np

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.dataset import Dataset, Experiment
from skm_infer.network.hierarchy import EXPERIMENT
from skm_infer.network.model import Network, symbol
from skm_infer.results.priors import ByExperiment


class Reported:
    """A model's reported `let`s: `derived` if of parameters alone, else varying along a path."""

    def __init__(self, network: Network) -> None:
        self._network, self._state_count = network, len(network.states)
        group_of = {symbol(p.name): p.group if p.prior else None for p in network.parameters}
        names = [definition.name for definition in network.definitions if definition.reported]
        used = {name: network.inline(symbol(name)).free_symbols for name in names}
        self.groups: dict[str, str | None] = {}  # for each derived one, that of its values
        for name in (name for name in names if used[name] <= group_of.keys()):
            groups = {group_of[x] for x in used[name]} - {None}
            self.groups[name] = EXPERIMENT if len(groups) > 1 else next(iter(groups), None)
        self.varying_names = tuple(name for name in names if name not in self.groups)
        self.varying = numpy_function(network, list(map(symbol, self.varying_names)))

    def derived(self, parameters: ByExperiment, dataset: Dataset) -> dict[str, np.ndarray]:
        """Their draws by name. One that uses grouped parameters has draws for each label."""
        found, states = dict[str, np.ndarray](), np.zeros(self._state_count)
        for group in dict.fromkeys(self.groups.values()):
            names = [name for name, own in self.groups.items() if own == group]
            function = numpy_function(self._network, list(map(symbol, names)))
            labels = {"": dataset.experiments[0]}
            if group is not None:
                labels = {f"[{each.labels[group]}]": each for each in dataset.experiments}
            values = {k: function(states, parameters.every(each)) for k, each in labels.items()}
            found |= {n + k: v[..., j] for j, n in enumerate(names) for k, v in values.items()}
        return found

    def along(
        self, data: Experiment, times: np.ndarray, states: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        """(..., times, varying names), from (..., times, states) and (..., all parameters)."""
        inputs = data.inputs[np.maximum(np.searchsorted(data.times, times, side="right") - 1, 0)]
        states = states[..., : self._state_count]
        return self.varying(states, parameters[..., None, :], times, inputs)
