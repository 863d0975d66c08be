"""The parameters of a bound network, as numbers."""

import numpy as np

from skm_infer.codegen.priors import priors
from skm_infer.distributions.prior import Prior
from skm_infer.network.model import Network


def priors_of(network: Network) -> dict[str, Prior]:
    """By name, in the network's order."""
    return {prior.name: prior for prior in priors(network)}


def parameter_values(network: Network) -> np.ndarray:
    """(all parameters,) as the model gives them, NaN where it gives none."""
    return np.array([np.nan if each.value is None else each.value for each in network.parameters])


def with_fixed(network: Network, names: tuple[str, ...], draws: np.ndarray) -> np.ndarray:
    """Draws of the named parameters, (..., names), widened to (..., all parameters)."""
    position = {each.name: index for index, each in enumerate(network.parameters)}
    full = np.tile(parameter_values(network), (*draws.shape[:-1], 1))
    full[..., [position[name] for name in names]] = draws
    return full
