"""The kept draws of all chains, thinned as they grow so that memory stays bounded."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.mcmc.chain import ITERATIONS, Chain, Progress
from skm_infer.mcmc.kernel import Kernel

_MOST_DRAW_NUMBERS = 8_000_000  # over all chains and parameters
_MOST_DRAWS = 250_000  # of one chain
_FEWEST_DRAWS = 2000  # likewise: thinned to half of this, they can still show the default ESS
_MOST_PATH_NUMBERS = 4_000_000
_MOST_PATHS = 1000  # over all chains
_PATH_SHARE = 0.25  # of the time, where paths are not a by-product of the likelihood
_SPARSEST_START = 16  # iterations from one path to the next, however dear they are


@dataclass(frozen=True, eq=False)
class Trace:
    """What is kept depends only on the number of iterations, not on how they were batched."""

    chains: tuple[Chain, ...]
    draws: np.ndarray  # (chains, draws, parameters + 1): the point, then its log-likelihood
    paths: np.ndarray  # (chains, paths, nodes, states)
    thinning: int
    path_every: int  # a multiple of the thinning; 0 if no paths are kept
    seconds: float  # of CPU time

    @classmethod
    def empty(cls, chains: tuple[Chain, ...], kernel: Kernel, with_paths: bool) -> "Trace":
        likelihood, count = kernel.likelihood, len(chains)
        nodes, states = len(likelihood.schedule.nodes), likelihood.model.structure.states
        every = np.clip(likelihood.path_cost / (_PATH_SHARE * kernel.cost), 1, _SPARSEST_START)
        draws, paths = np.zeros((count, 0, kernel.size + 1)), np.zeros((count, 0, nodes, states))
        return cls(chains, draws, paths, 1, with_paths * 2 ** math.ceil(math.log2(every)), 0.0)

    @property
    def iterations(self) -> int:
        return int(self.chains[0].tallies[ITERATIONS])

    @property
    def points(self) -> np.ndarray:
        return self.draws[..., :-1]

    @property
    def path_draws(self) -> np.ndarray:
        """(paths,) the index of each path's draw."""
        return np.arange(self.paths.shape[1]) * (self.path_every // self.thinning)

    def with_room_for(self, iterations: int) -> "Trace":
        """Thinned, so that this many iterations in all will fit."""
        trace, count = self, len(self.chains)
        most_draws = max(_MOST_DRAW_NUMBERS // (count * self.draws.shape[2]), _FEWEST_DRAWS)
        while iterations // trace.thinning > min(most_draws, _MOST_DRAWS):
            trace = replace(trace, draws=trace.draws[:, ::2], thinning=2 * trace.thinning)
        most_paths = min(_MOST_PATHS, _MOST_PATH_NUMBERS // max(math.prod(self.paths.shape[2:]), 1))
        sparsest = max(trace.thinning, iterations / max(most_paths // count, 4))
        while 0 < trace.path_every < sparsest:
            trace = replace(trace, paths=trace.paths[:, ::2], path_every=2 * trace.path_every)
        return trace

    def extended(self, results: list[Progress]) -> "Trace":
        def joined(name: str) -> np.ndarray:
            new = np.stack([getattr(result.buffer, name) for result in results])
            return np.concatenate([getattr(self, name), new], axis=1)

        return replace(
            self,
            chains=tuple(result.chain for result in results),
            draws=joined("draws"),
            paths=joined("paths"),
            seconds=self.seconds + sum(result.seconds for result in results),
        )
