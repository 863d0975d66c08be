"""A model's hazards, drift and diffusion as plain NumPy functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.errors import InputError, suggest
from skm_infer.jobs.models import ModelLike, prepare_network
from skm_infer.jobs.resolve import resolve
from skm_infer.network import algebra
from skm_infer.network.edits import excuse_idle_parameters
from skm_infer.network.model import Network

Values = Mapping[str, ArrayLike] | ArrayLike | None


class ModelFunctions:
    """Each function takes `(states, parameters=None, time=0.0, inputs=None)`.

    The states, the parameters and the inputs are each an array whose last axis follows the
    attribute of that name, or a mapping from names to arrays. A parameter that is left out has
    the model's value. The leading axes broadcast. Hazards are floored as in inference.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self.states = tuple(state.name for state in network.states)
        self.parameters = tuple(parameter.name for parameter in network.parameters)
        self.inputs = network.inputs
        self.reactions = tuple(reaction.name for reaction in network.reactions)

    def hazards(
        self, states: Values, parameters: Values = None, time: ArrayLike = 0, inputs: Values = None
    ) -> np.ndarray:
        """h, of shape (..., reactions)."""
        return self._evaluate(self._hazards, states, parameters, time, inputs)

    def drift(
        self, states: Values, parameters: Values = None, time: ArrayLike = 0, inputs: Values = None
    ) -> np.ndarray:
        """S h and then each `sde` variable's own drift, of shape (..., states)."""
        return self._evaluate(self._drift, states, parameters, time, inputs)

    def diffusion(
        self, states: Values, parameters: Values = None, time: ArrayLike = 0, inputs: Values = None
    ) -> np.ndarray:
        """S diag(h) S' and then each noise squared, of shape (..., states, states)."""
        entries = self._evaluate(self._diffusion, states, parameters, time, inputs)
        return entries.reshape(*entries.shape[:-1], len(self.states), len(self.states))

    @cached_property
    def _hazards(self) -> Callable[..., np.ndarray]:
        return numpy_function(self._network, algebra.hazards(self._network))

    @cached_property
    def _drift(self) -> Callable[..., np.ndarray]:
        return self._derived(algebra.drift)

    @cached_property
    def _diffusion(self) -> Callable[..., np.ndarray]:
        return self._derived(algebra.diffusion)

    def _derived(self, derive: Callable) -> Callable[..., np.ndarray]:
        network = self._network
        matrix = derive(network, algebra.hazards(network))
        return numpy_function(network, [algebra.floor_species(network, entry) for entry in matrix])

    def _evaluate(
        self, function: Callable, states: Values, parameters: Values, time: Any, inputs: Values
    ) -> np.ndarray:
        given = {p.name: p.value for p in self._network.parameters if p.value is not None}
        return function(
            _stacked(states, self.states, {}, "state"),
            _stacked(parameters, self.parameters, given, "parameter"),
            time,
            _stacked(inputs, self.inputs, {}, "input"),
        )


def compile_model(model: ModelLike, **keywords: Any) -> ModelFunctions:
    """The model's NumPy functions. The keywords are `set` and `count_scale`."""
    network = prepare_network(model, resolve("compile_model", keywords))
    algebra.require_stochastic(network)
    dynamic = replace(network, species=(), events=(), observations=())
    return ModelFunctions(excuse_idle_parameters(network, dynamic))


def _stacked(values: Any, names: Sequence[str], defaults: dict, kind: str) -> np.ndarray:
    """(..., names), from an array of that shape or from arrays by name."""
    order = f"The {kind}s are {', '.join(names) or 'none'}."
    if values is not None and not hasattr(values, "items"):
        array = np.asarray(values, dtype=float)
        if array.shape[-1:] != (len(names),):
            raise InputError(f"the {kind}s need a last axis of length {len(names)}", order)
        return array
    named = defaults | ({} if values is None else dict(values.items()))
    for name in named.keys() - set(names):
        raise InputError(f"there is no {kind} called '{name}'", suggest(str(name), names) + order)
    for name in names:
        if name not in named:
            raise InputError(f"the {kind} '{name}' has no value", f"Pass one in `{kind}s`.")
    columns = np.broadcast_arrays(*(np.asarray(named[name], dtype=float) for name in names))
    return np.stack(columns, axis=-1) if names else np.zeros(0)
