"""One chain's state, and what a segment of its iterations yields. Common to every kernel."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.streams import uniform
from skm_infer.mcmc.proposal import Proposal

ITERATIONS, STAY, LONGEST_STAY, BROKEN_ESTIMATES = TALLIES = range(4)
TRIED, ACCEPTED = range(2)


@dataclass(frozen=True, eq=False)
class Chain:
    """Everything that the next iterations depend on."""

    point: np.ndarray  # on the sampling scale
    latent: np.ndarray  # the kernel's other variables
    stream: np.ndarray
    tallies: np.ndarray  # by `TALLIES`
    moves: np.ndarray  # (the kernel's moves, 2) how many were tried and accepted

    def recounted(self) -> "Chain":
        return Chain(self.point, self.latent, self.stream, 0 * self.tallies, 0 * self.moves)


@dataclass(frozen=True, eq=False)
class Segment:
    """A request for some iterations. What is kept does not affect the chain."""

    chain: Chain
    proposal: Proposal
    iterations: int
    thinning: int = 1  # keep the draws whose number, counted from 0, is a multiple of this
    path_every: int = 0  # likewise for paths; 0 for none


class DrawBuffer(NamedTuple):
    """Where a compiled loop records a segment."""

    thinning: int
    path_every: int
    tallies: np.ndarray
    moves: np.ndarray
    draws: np.ndarray  # (kept, parameters + 1): the point, then its log-likelihood
    paths: np.ndarray  # (kept, nodes, states)
    filled: np.ndarray  # the rows of draws and of paths in use

    @classmethod
    def of(cls, segment: Segment, likelihood: Likelihood) -> "DrawBuffer":
        chain, done = segment.chain, int(segment.chain.tallies[ITERATIONS])
        draws, paths = (
            len(range(-done % every, segment.iterations, every)) if every else 0
            for every in (segment.thinning, segment.path_every)
        )
        return cls(
            int(segment.thinning),
            int(segment.path_every),
            chain.tallies.copy(),
            chain.moves.copy(),
            np.zeros((draws, len(chain.point) + 1)),
            np.zeros((paths, len(likelihood.schedule.nodes), likelihood.model.structure.states)),
            np.zeros(2, np.int64),
        )


@dataclass(frozen=True, eq=False)
class Progress:
    """The result of a `Segment`."""

    chain: Chain
    buffer: DrawBuffer
    seconds: float  # of CPU time


@compiled()
def accepts(log_ratio: float, stream: np.ndarray) -> bool:
    """The Metropolis-Hastings test. A NaN is a rejection."""
    return math.log(uniform(stream)) < log_ratio


@compiled()
def record(
    buffer: DrawBuffer, move: int, accepted: bool, point: np.ndarray, log_likelihood: float
) -> int:
    """Count an iteration. Returns the row of `buffer.paths` that is now to be filled, or -1."""
    tallies, number = buffer.tallies, buffer.tallies[ITERATIONS]
    buffer.moves[move, TRIED] += 1
    buffer.moves[move, ACCEPTED] += accepted
    tallies[ITERATIONS] += 1
    tallies[STAY] = 1 if accepted else tallies[STAY] + 1
    tallies[LONGEST_STAY] = max(tallies[LONGEST_STAY], tallies[STAY])
    if number % buffer.thinning == 0:
        for k in range(len(point)):
            buffer.draws[buffer.filled[0], k] = point[k]
        buffer.draws[buffer.filled[0], len(point)] = log_likelihood
        buffer.filled[0] += 1
    if buffer.path_every == 0 or number % buffer.path_every:
        return -1
    buffer.filled[1] += 1
    return buffer.filled[1] - 1
