"""The interface that every transition kernel implements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from skm_infer.likelihoods.base import Likelihood
from skm_infer.mcmc.chain import TALLIES, Chain, Progress, Segment
from skm_infer.mcmc.proposal import Move, Proposal


@dataclass(frozen=True, eq=False)
class Kernel(ABC):
    """A Markov kernel that leaves the posterior invariant. Threads can share it.

    It declares its moves, and warm-up finds their shares, their lengths and the mixture that
    shapes them: the `Proposal` of each segment.
    """

    name: ClassVar[str]
    uses_mixture: ClassVar[bool] = False  # else one component, whose scale shapes the moves

    likelihood: Likelihood
    rho: float = 0.0  # the correlation of successive auxiliary variables
    refresh_every: int = 0  # iterations between updates of each experiment's own; 0 for none

    @abstractmethod
    def moves(self) -> tuple[Move, ...]: ...

    @abstractmethod
    def run(self, segment: Segment) -> Progress:
        """A pure function of the segment."""

    @property
    def size(self) -> int:
        return int(self.likelihood.sources.max()) + 1

    @property
    def cost(self) -> float:
        """Nanoseconds an iteration, by the cost model."""
        return self.likelihood.cost * (1 + (1 / self.refresh_every if self.refresh_every else 0))

    @property
    def settings(self) -> dict[str, Any]:
        """As the summary reports them."""
        rho = self.rho if self.likelihood.is_noisy else None
        return {**self.likelihood.settings, "moves": self.name, "rho": rho}

    def fitted(self, proposal: Proposal, draws: np.ndarray) -> Self:
        """With any settings of its own suited to this proposal, and to draws from the posterior."""
        return self

    def begin(self, point: np.ndarray, stream: np.ndarray) -> Chain:
        counts = np.zeros(len(TALLIES), np.int64), np.zeros((len(self.moves()), 2), np.int64)
        return Chain(np.array(point, float), self.first_latent(point, stream), stream, *counts)

    def first_latent(self, point: np.ndarray, stream: np.ndarray) -> np.ndarray:
        return self.likelihood.new_auxiliary(stream)


def run_segment(kernel: Kernel, segment: Segment) -> Progress:
    """In the form that `Workers.map` takes."""
    return kernel.run(segment)
