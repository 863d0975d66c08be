"""Synthetic data: draws from a network's observation model."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.distributions.families import of_counts
from skm_infer.network.laws import observed_arguments
from skm_infer.network.model import Network


def draw_observations(
    network: Network,
    states: ArrayLike,
    parameters: ArrayLike,
    times: ArrayLike,
    inputs: ArrayLike | None,
    firings: Mapping[str, ArrayLike] | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """(..., columns), from arguments that broadcast as those of `numpy_function` do.

    An observation whose distribution is undefined, as with a negative sd, is NaN.
    """
    arguments = observation_arguments(network)(states, parameters, times, inputs, firings)
    return draw_given(network, arguments, rng)


@lru_cache(maxsize=16)
def observation_arguments(network: Network) -> Callable[..., np.ndarray]:
    """The `numpy_function` of every observation's arguments, one after another."""
    laws = (observation.distribution for observation in network.observations)
    return numpy_function(network, [a for law in laws for a in observed_arguments(network, law)])


def draw_given(network: Network, arguments: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(..., columns), from what `observation_arguments` gave."""
    drawn = np.empty((*arguments.shape[:-1], len(network.columns)))
    column = first = 0
    for observation in network.observations:
        law, width = observation.distribution, len(observation.columns)
        own = arguments[..., first : first + len(law.arguments)]
        if law.family == "exact":
            drawn[..., column : column + width] = own
        elif law.family == "mvnormal":
            drawn[..., column : column + width] = _draw_mvnormal(own, width, rng)
        else:
            drawn[..., column] = _draw(law.family, own, rng)
        column, first = column + width, first + len(law.arguments)
    return drawn


def _draw(family: str, arguments: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    valid = of_counts(family, list(np.moveaxis(arguments, -1, 0))).can_draw()
    drawn = np.full(arguments.shape[:-1], np.nan)
    drawn[valid] = of_counts(family, list(arguments[valid].T)).draw(rng)
    return drawn


def _draw_mvnormal(arguments: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    means = arguments[..., :width]
    covariances = arguments[..., width:].reshape(*means.shape, width)
    is_finite = np.isfinite(covariances).all(axis=(-2, -1))
    # Unlike a Cholesky factor, eigenvectors exist for a singular covariance too.
    variances, axes = np.linalg.eigh(np.where(is_finite[..., None, None], covariances, 0.0))
    valid = is_finite & (variances[..., 0] >= -1e-12 * variances[..., -1])
    scaled = np.sqrt(np.maximum(variances, 0.0)) * rng.standard_normal(means.shape)
    return np.where(valid[..., None], means + np.einsum("...ij,...j->...i", axes, scaled), np.nan)
