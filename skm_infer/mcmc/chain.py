"""One chain's state, and what a stretch of its iterations yields. Common to every sampler."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.mcmc.proposal import KINDS, Moves

ITERATIONS, STAY, LONGEST_STAY, BROKEN = TALLIES = range(4)
TRIED, ACCEPTED = range(2)


@dataclass(frozen=True, eq=False)
class Chain:
    """Everything that the next iterations depend on."""

    point: np.ndarray  # on the sampling scale
    latent: np.ndarray  # the sampler's other variables
    stream: np.ndarray
    tallies: np.ndarray  # by `TALLIES`
    moves: np.ndarray  # (kinds, 2) how many were tried and accepted

    @classmethod
    def new(cls, point: np.ndarray, latent: np.ndarray, stream: np.ndarray) -> "Chain":
        counts = np.zeros(len(TALLIES), np.int64), np.zeros((len(KINDS), 2), np.int64)
        return cls(np.array(point, dtype=float), latent, stream, *counts)

    def recounted(self) -> "Chain":
        return Chain.new(self.point, self.latent, self.stream)


@dataclass(frozen=True, eq=False)
class Stretch:
    """A request for some iterations. What is kept does not affect the chain."""

    chain: Chain
    moves: Moves
    iterations: int
    thinning: int = 1  # keep the draws whose number is a multiple of this
    path_every: int = 0  # likewise for paths; 0 for none


class Ledger(NamedTuple):
    """Where a compiled loop writes down what happens."""

    thinning: int
    path_every: int
    tallies: np.ndarray
    moves: np.ndarray
    draws: np.ndarray  # (kept, parameters + 1): the point, then its log-likelihood
    paths: np.ndarray  # (kept, nodes, states)
    path_points: np.ndarray  # (kept, parameters)
    filled: np.ndarray  # the rows of draws and of paths in use

    @classmethod
    def of(cls, stretch: Stretch, estimator: ParticleFilter) -> "Ledger":
        chain, size = stretch.chain, len(stretch.chain.point)
        done = int(chain.tallies[ITERATIONS])
        draws, paths = (
            (done + stretch.iterations) // every - done // every if every else 0
            for every in (stretch.thinning, stretch.path_every)
        )
        return cls(
            int(stretch.thinning),
            int(stretch.path_every),
            chain.tallies.copy(),
            chain.moves.copy(),
            np.zeros((draws, size + 1)),
            np.zeros((paths, len(estimator.schedule.nodes), estimator.model.structure.states)),
            np.zeros((paths, size)),
            np.zeros(2, np.int64),
        )


@dataclass(frozen=True, eq=False)
class Progress:
    """The result of a `Stretch`."""

    chain: Chain
    ledger: Ledger
    seconds: float  # of CPU time


class Sampler(Protocol):
    """A Markov kernel. It can be pickled, and threads can share it."""

    @property
    def estimator(self) -> ParticleFilter:
        """For the model and its schedule, and for likelihoods outside the chain."""

    @property
    def cost(self) -> float:
        """Nanoseconds an iteration, by the cost model."""

    def begin(self, point: np.ndarray, stream: np.ndarray) -> Chain: ...

    def run(self, stretch: Stretch) -> Progress: ...


def run_stretch(sampler: Sampler, stretch: Stretch) -> Progress:
    """In the form that `Workers.map` takes."""
    return sampler.run(stretch)


@compiled(_nrt=False)
def write_down(
    ledger: Ledger, kind: int, accepted: bool, point: np.ndarray, log_likelihood: float
) -> int:
    """Record an iteration. Returns the row of `ledger.paths` that is now to be filled, or -1."""
    tallies, size = ledger.tallies, len(point)
    ledger.moves[kind, TRIED] += 1
    ledger.moves[kind, ACCEPTED] += accepted
    tallies[ITERATIONS] += 1
    tallies[STAY] = 1 if accepted else tallies[STAY] + 1
    tallies[LONGEST_STAY] = max(tallies[LONGEST_STAY], tallies[STAY])
    if tallies[ITERATIONS] % ledger.thinning == 0:
        for k in range(size):
            ledger.draws[ledger.filled[0], k] = point[k]
        ledger.draws[ledger.filled[0], size] = log_likelihood
        ledger.filled[0] += 1
    if ledger.path_every == 0 or tallies[ITERATIONS] % ledger.path_every:
        return -1
    for k in range(size):
        ledger.path_points[ledger.filled[1], k] = point[k]
    ledger.filled[1] += 1
    return ledger.filled[1] - 1
