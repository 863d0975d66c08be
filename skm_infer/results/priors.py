"""The parameters of a bound network, as numbers."""

from collections.abc import Sequence

import numpy as np

from skm_infer.codegen.priors import priors
from skm_infer.dataset import Experiment
from skm_infer.distributions.prior import Prior
from skm_infer.network.model import Network
from skm_infer.results.families import split_name


def priors_of(network: Network) -> dict[str, Prior]:
    """The estimated parameters' priors by name, in the network's order."""
    return {prior.name: prior for prior in priors(network)}


def with_fixed(network: Network, names: tuple[str, ...], draws: np.ndarray) -> np.ndarray:
    """Draws of the named parameters, (..., names), widened to (..., all parameters)."""
    position = {each.name: index for index, each in enumerate(network.parameters)}
    values = np.array([each.value for each in network.parameters], float)  # None becomes NaN
    full = np.tile(values, (*draws.shape[:-1], 1))
    full[..., [position[name] for name in names]] = draws
    return full


class ByExperiment:
    """Draws (..., names) of a fit, in which each experiment finds its own values."""

    def __init__(self, network: Network, names: Sequence[str], draws: np.ndarray) -> None:
        self._network, self._draws = network, draws
        self._position = {name: k for k, name in enumerate(names)}
        self._estimated = [each for each in network.parameters if each.prior is not None]

    def estimated(self, data: Experiment) -> np.ndarray:
        """An experiment's values, (..., the network's estimated parameters)."""
        own = (f"{p.name}[{data.labels[p.group]}]" if p.group else p.name for p in self._estimated)
        return self._draws[..., [self._position[name] for name in own]]

    def every(self, data: Experiment) -> np.ndarray:
        """An experiment's values with the fixed ones, (..., all parameters)."""
        names = tuple(each.name for each in self._estimated)
        return with_fixed(self._network, names, self.estimated(data))


def prior_of(name: str, priors: dict[str, Prior]) -> Prior:
    """The prior of a parameter, which may be named with its group's label."""
    return priors[name if name in priors else split_name(name)[0]]
