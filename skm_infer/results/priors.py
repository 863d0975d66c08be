"""The priors of a bound network, as numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skm_infer.codegen.numpy_functions import numpy_function
from skm_infer.distributions.families import FAMILIES
from skm_infer.network.model import Network

_VAGUE_RATIO = 1e6


@dataclass(frozen=True)
class Prior:
    """An estimated parameter's prior."""

    name: str
    family: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{argument:.4g}' for argument in self.arguments)})"

    @property
    def is_positive(self) -> bool:
        """Whether the parameter cannot be negative."""
        return bool(FAMILIES[self.family].bounds(*self.arguments)[0] >= 0)

    @property
    def is_vague(self) -> bool:
        """Whether its top 2.5% lie a million times above its median, as by default they do."""
        median, top = np.quantile(self._sample, [0.5, 0.975], method="nearest")
        return self.is_positive and bool(top / _VAGUE_RATIO > median)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Independent draws."""
        return FAMILIES[self.family].draw(rng, *self.arguments, size=size)

    def density(self, x: np.ndarray) -> np.ndarray:
        """The density on the natural scale."""
        return np.exp(FAMILIES[self.family].log_density(x, *self.arguments))

    def mass(self, low: float, high: float) -> float:
        """The probability of an interval, to about 0.01."""
        return float(np.mean((low <= self._sample) & (self._sample <= high)))

    @cached_property
    def _sample(self) -> np.ndarray:
        # Quantile functions would cost the import of scipy.stats.
        return self.draw(np.random.default_rng(0), 10_000)


def priors_of(network: Network) -> dict[str, Prior]:
    """By name, in the network's order."""
    stated = {each.name: each.prior for each in network.parameters if each.prior is not None}
    arguments = [argument for prior in stated.values() for argument in prior.arguments]
    evaluate = numpy_function(network, arguments)
    numbers = iter(evaluate(np.zeros(len(network.states)), parameter_values(network)).tolist())
    return {
        name: Prior(name, prior.family, tuple(next(numbers) for _ in prior.arguments))
        for name, prior in stated.items()
    }


def parameter_values(network: Network) -> np.ndarray:
    """(all parameters,) as the model gives them, NaN where it gives none."""
    return np.array([np.nan if each.value is None else each.value for each in network.parameters])


def with_fixed(network: Network, names: tuple[str, ...], draws: np.ndarray) -> np.ndarray:
    """Draws of the named parameters, (..., names), widened to (..., all parameters)."""
    position = {each.name: index for index, each in enumerate(network.parameters)}
    full = np.tile(parameter_values(network), (*draws.shape[:-1], 1))
    full[..., [position[name] for name in names]] = draws
    return full
