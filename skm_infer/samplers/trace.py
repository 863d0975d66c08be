"""The kept draws of all chains, thinned as they grow so that memory stays bounded."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.mcmc.chain import ITERATIONS, Chain, Progress

_MOST_DRAW_NUMBERS = 8_000_000  # over all chains and parameters
_MOST_DRAWS = 250_000  # of one chain
_MOST_PATH_NUMBERS = 4_000_000
_MOST_PATHS = 1000  # over all chains


@dataclass(frozen=True, eq=False)
class Trace:
    """What is kept depends only on the number of iterations, not on how they were batched."""

    chains: tuple[Chain, ...]
    draws: np.ndarray  # (chains, draws, parameters + 1): the point, then its log-likelihood
    paths: np.ndarray  # (chains, paths, nodes, states)
    path_points: np.ndarray  # (chains, paths, parameters)
    thinning: int
    path_every: int  # 0 if no paths are kept
    seconds: float  # of CPU time

    @classmethod
    def empty(cls, chains: list[Chain], estimator: ParticleFilter, with_paths: bool) -> "Trace":
        count, size = len(chains), len(chains[0].point)
        paths = np.zeros(
            (count, 0, len(estimator.schedule.nodes), estimator.model.structure.states)
        )
        draws, points = np.zeros((count, 0, size + 1)), np.zeros((count, 0, size))
        return cls(tuple(chains), draws, paths, points, 1, int(with_paths), 0.0)

    @property
    def iterations(self) -> int:
        return int(self.chains[0].tallies[ITERATIONS])

    @property
    def points(self) -> np.ndarray:
        return self.draws[..., :-1]

    def with_room_for(self, iterations: int) -> "Trace":
        """Thinned, so that this many iterations in all will fit."""
        trace, count = self, len(self.chains)
        most_draws = min(_MOST_DRAWS, _MOST_DRAW_NUMBERS // (count * self.draws.shape[2]))
        while iterations // trace.thinning > max(most_draws, 100):
            trace = replace(trace, draws=trace.draws[:, 1::2], thinning=2 * trace.thinning)
        most_paths = min(_MOST_PATHS, _MOST_PATH_NUMBERS // max(math.prod(self.paths.shape[2:]), 1))
        while trace.path_every and iterations // trace.path_every > max(most_paths // count, 4):
            trace = replace(
                trace,
                paths=trace.paths[:, 1::2],
                path_points=trace.path_points[:, 1::2],
                path_every=2 * trace.path_every,
            )
        return trace

    def extended(self, results: list[Progress]) -> "Trace":
        def joined(name: str) -> np.ndarray:
            new = np.stack([getattr(result.ledger, name) for result in results])
            return np.concatenate([getattr(self, name), new], axis=1)

        return replace(
            self,
            chains=tuple(result.chain for result in results),
            draws=joined("draws"),
            paths=joined("paths"),
            path_points=joined("path_points"),
            seconds=self.seconds + sum(result.seconds for result in results),
        )
