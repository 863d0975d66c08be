"""Correlated pseudo-marginal Metropolis-Hastings. With rho = 0 it is plain PMMH.

The chain moves on the parameters and the filter's innovations together (Deligiannidis, Doucet
and Pitt 2018; for reaction networks, Golightly, Bradley, Lowe and Gillespie 2019).
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import aligned_zeros
from skm_infer.likelihoods.particle.filter import ParticleFilter
from skm_infer.likelihoods.particle.loop import (
    BROKEN_ESTIMATES,
    History,
    Workspace,
    draw_path,
    log_likelihood,
)
from skm_infer.likelihoods.streams import refresh, uniform
from skm_infer.mcmc.chain import BROKEN, Chain, Ledger, Progress, Stretch, write_down
from skm_infer.mcmc.priors import Priors, log_prior
from skm_infer.mcmc.proposal import Moves, propose


@dataclass(frozen=True, eq=False)
class PseudoMarginal:
    """A `Sampler` whose latent variables are the innovations."""

    estimator: ParticleFilter
    rho: float

    @property
    def cost(self) -> float:
        return self.estimator.cost

    def begin(self, point: np.ndarray, stream: np.ndarray) -> Chain:
        generator = np.random.default_rng(stream)
        innovations = generator.standard_normal(self.estimator.innovation_shape, np.float32)
        return Chain.new(point, innovations, stream)

    def run(self, stretch: Stretch) -> Progress:
        estimator, chain, model = self.estimator, stretch.chain, self.estimator.model
        with estimator.workspace() as work:
            began = time.thread_time()
            ledger, stream = Ledger.of(stretch, estimator), chain.stream.copy()
            points = np.stack([chain.point, chain.point])
            innovations = aligned_zeros((2, *estimator.innovation_shape), np.float32)
            innovations[0] = chain.latent
            histories = tuple(estimator.history(whole=stretch.path_every > 0) for _ in range(2))
            room = np.zeros((3, len(stretch.moves.weights) + len(chain.point)))
            current = iterate(
                (work, Priors(model.priors).table, np.zeros(len(model.priors)), float(self.rho)),
                (points, innovations, histories, stream),
                stretch.moves,
                int(stretch.iterations),
                ledger,
                (room, stream.copy()),
            )
            ledger.tallies[BROKEN] += work.notes[BROKEN_ESTIMATES]
        latent = innovations[current].copy()
        ended = Chain(points[current], latent, stream, ledger.tallies, ledger.moves)
        return Progress(ended, ledger, time.thread_time() - began)


@compiled(_nrt=False)
def iterate(
    target: tuple[Workspace, np.ndarray, np.ndarray, float],
    state: tuple[np.ndarray, np.ndarray, tuple[History, History], np.ndarray],
    moves: Moves,
    iterations: int,
    ledger: Ledger,
    spare: tuple[np.ndarray, np.ndarray],
) -> int:
    """The state has room for two of everything, and begins in the first. Returns where it ends."""
    work, priors, tilt, rho = target
    points, innovations, histories, stream = state
    room, path_stream = spare
    current, prior, likelihood = 0, -math.inf, -math.inf
    for iteration in range(-1, iterations):  # the first pass only evaluates the given state
        other, kind, correction = 0, 0, 0.0
        if iteration >= 0:
            other = 1 - current
            kind, correction = propose(moves, points[current], points[other], stream, room)
            refresh(innovations[other], innovations[current], rho, work.seeded, stream)
        new_prior, new_likelihood = log_prior(priors, points[other], work.parameters), -math.inf
        if new_prior > -math.inf:
            new_likelihood = log_likelihood(work, innovations[other], histories[other])
        for k in range(len(tilt)):
            new_likelihood += tilt[k] * points[other, k]
        if iteration < 0:
            prior, likelihood, work.notes[BROKEN_ESTIMATES] = new_prior, new_likelihood, 0
            continue

        log_ratio = new_prior + new_likelihood - prior - likelihood + correction
        accepted = math.log(uniform(stream)) < log_ratio  # a NaN is thereby a rejection
        if accepted:
            current, prior, likelihood = other, new_prior, new_likelihood
        row = write_down(ledger, kind, accepted, points[current], likelihood)
        if row >= 0:
            path_stream[0] = ~stream[0]
            draw_path(work.roles, histories[current], path_stream, ledger.paths[row])
    return current
