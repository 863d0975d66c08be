"""Metropolis-Hastings on the parameters and a likelihood's auxiliary variables together.

With a particle filter this is the correlated pseudo-marginal method (Deligiannidis, Doucet and
Pitt 2018; for reaction networks, Golightly, Bradley, Lowe and Gillespie 2019), and at rho = 0 it
is plain PMMH. With an exact likelihood it is ordinary Metropolis-Hastings.
"""

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.base import BROKEN, Terms
from skm_infer.mcmc.chain import (
    BROKEN_ESTIMATES,
    ITERATIONS,
    Chain,
    DrawBuffer,
    Progress,
    Segment,
    accepts,
    record,
)
from skm_infer.mcmc.kernel import Kernel
from skm_infer.mcmc.priors import Priors, log_prior
from skm_infer.mcmc.proposal import (
    AUTOREGRESSIVE,
    INDEPENDENT,
    Move,
    Proposal,
    propose_mixed,
    propose_walk,
    walk,
)

_BEST_WALK = 2.4  # posterior sds, over the root of the dimension; noise hardly changes it


class Metropolis(Kernel):
    """A subclass says how parameters are proposed."""

    @abstractmethod
    def proposer(self) -> Callable[..., tuple[int, float]]:
        """A function like `propose_walk`, for one thread. It need not be compiled."""

    def run(self, segment: Segment) -> Progress:
        likelihood, chain, began = self.likelihood, segment.chain, time.thread_time()
        functions = (self.proposer(), *likelihood.routines)
        is_compiled = all(hasattr(function, "py_func") for function in functions)
        iterate = (_compiled_loop if is_compiled else _loop)(*functions)
        terms, buffer = Terms.of(likelihood), DrawBuffer.of(segment, likelihood)
        points, streams = np.stack([chain.point] * 2), np.stack([chain.stream] * 2)
        priors = Priors(likelihood.model.priors)
        with likelihood.workspace(chain.latent, with_paths=segment.path_every > 0) as work:
            iterate(
                (work, terms, priors.table, float(self.rho), int(self.refresh_every)),
                (points, streams, segment.proposal.new_room()),
                segment.proposal,
                int(segment.iterations),
                buffer,
            )
            latent = likelihood.kept_auxiliary(work, terms)
        buffer.tallies[BROKEN_ESTIMATES] += terms.notes[BROKEN]
        ended = Chain(points[0], latent, streams[0], buffer.tallies, buffer.moves)
        return Progress(ended, buffer, time.thread_time() - began)


class MixedMoves(Metropolis):
    """Independent draws from a fitted mixture, autoregressive steps and a random walk."""

    name, uses_mixture = "mixed", True

    def moves(self) -> tuple[Move, ...]:
        return INDEPENDENT, AUTOREGRESSIVE, walk(self.size)

    def proposer(self) -> Callable[..., tuple[int, float]]:
        return propose_mixed


class RandomWalk(Metropolis):
    """The paper's Gaussian random walk alone."""

    name = "walk"

    def moves(self) -> tuple[Move, ...]:
        return (walk(self.size)._replace(longest=_BEST_WALK / math.sqrt(self.size)),)

    def proposer(self) -> Callable[..., tuple[int, float]]:
        return propose_walk


def _loop(propose: Callable, evaluate: Callable, draw_path: Callable) -> Callable[..., None]:
    def iterate(
        target: tuple[Any, Terms, np.ndarray, float, int],
        state: tuple[np.ndarray, np.ndarray, np.ndarray],
        proposal: Proposal,
        iterations: int,
        buffer: DrawBuffer,
    ) -> None:
        work, terms, priors, rho, refresh_every = target
        point, new, stream, spare, room = (
            state[0][0],
            state[0][1],
            state[1][0],
            state[1][1],
            state[2],
        )
        prior = log_prior(priors, point, terms.parameters)
        evaluate(work, terms, 1.0, spare)
        likelihood, terms.notes[BROKEN] = _keep_all(terms), 0
        for _ in range(iterations):
            move, log_ratio = propose(proposal, point, new, stream, room)
            new_prior, accepted = log_prior(priors, new, terms.parameters), False
            if new_prior > -math.inf:
                log_ratio += new_prior + evaluate(work, terms, rho, stream) - prior - likelihood
                accepted = accepts(log_ratio, stream)
            if accepted:
                prior, likelihood = new_prior, _keep_all(terms)
                for k in range(len(point)):
                    point[k] = new[k]
            if refresh_every and buffer.tallies[ITERATIONS] % refresh_every == 0:
                log_prior(priors, point, terms.parameters)
                evaluate(work, terms, 0.0, stream)
                likelihood = _keep_each(terms, stream)
            row = record(buffer, move, accepted, point, likelihood)
            if row >= 0:
                log_prior(priors, point, terms.parameters)
                spare[0] = ~stream[0]
                draw_path(work, terms, spare, buffer.paths[row])

    return iterate


@cache
def _compiled_loop(*functions: Callable) -> Callable[..., None]:
    return compiled()(_loop(*functions))


@compiled()
def _keep_all(terms: Terms) -> float:
    """Accept every experiment's trial. Returns the log-likelihood."""
    total = 0.0
    for experiment in range(len(terms.kept)):
        terms.kept[experiment] ^= 1
        total += terms.values[terms.kept[experiment], experiment]
    return total


@compiled()
def _keep_each(terms: Terms, stream: np.ndarray) -> float:
    """Likewise, but each by a test of its own, which no other experiment's noise disturbs.

    Given the parameters, experiments are independent (Tran, Kohn, Quiroz and Villani 2016).
    """
    total, values = 0.0, terms.values
    for experiment, kept in enumerate(terms.kept):
        if accepts(values[1 - kept, experiment] - values[kept, experiment], stream):
            terms.kept[experiment] = 1 - kept
        total += values[terms.kept[experiment], experiment]
    return total
