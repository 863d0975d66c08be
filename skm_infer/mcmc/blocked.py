"""Blocked sampling of a hierarchical model, at a cost that is linear in the experiments.

An iteration has three parts (after Wiqvist, Golightly, McLean and Picchini 2021).
1. Each unit's own parameters and auxiliary variables, by a test that no other unit disturbs.
2. The shared parameters, with the deviates of `mcmc/transport.py` and the auxiliaries held.
3. The population's parameters with the units' own held, which needs no likelihood. Interweaving
   this with the second part (Yu and Meng 2011) makes up for sites that fit badly.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.likelihoods.base import BROKEN, Terms
from skm_infer.likelihoods.slices import Evaluator, Host, SlicedEvaluator, host_here, is_sliced
from skm_infer.likelihoods.streams import uniform
from skm_infer.mcmc.chain import (
    ACCEPTED,
    BROKEN_ESTIMATES,
    TRIED,
    Chain,
    DrawBuffer,
    Progress,
    Segment,
    accepts,
    record,
)
from skm_infer.mcmc.kernel import Kernel
from skm_infer.mcmc.proposal import AUTOREGRESSIVE, INDEPENDENT, Move, Proposal, propose_mixed, walk
from skm_infer.mcmc.transport import Normals, Transport

OWN_LENGTHS = np.array([1, 0.7, 0.35, 0.1])  # of autoregressive steps; 1 is an independent draw

_CORE, _BEND = 0.85, 0.8  # the slope and the rate of the sinh; 3 sd then reach 6, and 4 reach 13
_SLICE_WIDTH = 6.0  # posterior sds
_OVERHEAD = 4e5  # nanoseconds an iteration, besides the likelihood


@dataclass(frozen=True, eq=False)
class BlockedChain(Chain):
    own_moves: np.ndarray  # (units, `OWN_LENGTHS`, 2) how many were tried and accepted

    def recounted(self) -> "BlockedChain":
        return replace(self, **{k: 0 * getattr(self, k) for k in ("tallies", "moves", "own_moves")})


@dataclass(frozen=True, eq=False, kw_only=True)
class Blocked(Kernel):
    """Its segments' proposals are over the points of `Collapsed`. `rho` is for the second part."""

    name, uses_mixture = "blocked", True

    transport: Transport
    deviates: Normals  # their posterior, as far as warm-up has seen it
    chances: np.ndarray  # (units, `OWN_LENGTHS`)
    own_rho: float  # for the first part

    def moves(self) -> tuple[Move, ...]:
        return INDEPENDENT, AUTOREGRESSIVE, walk(max(len(self.transport.hierarchy.shared), 1))

    @property
    def cost(self) -> float:
        return 2 * self.likelihood.cost + _OVERHEAD

    def begin(self, point: np.ndarray, stream: np.ndarray) -> BlockedChain:
        counts = np.zeros((*self.chances.shape, 2), np.int64)
        return BlockedChain(**vars(super().begin(point, stream)), own_moves=counts)

    def run(self, segment: Segment, host: Host = host_here) -> Progress:
        """The host holds the likelihood's slices, if it has any, and does not affect the draws."""
        likelihood, chain, began = self.likelihood, segment.chain, time.thread_time()
        assert isinstance(chain, BlockedChain)
        buffer, own_moves = DrawBuffer.of(segment, likelihood), chain.own_moves.copy()
        given = likelihood, chain.latent, segment.path_every > 0
        work = SlicedEvaluator(*given, host) if is_sliced(likelihood) else Evaluator(*given)
        with np.errstate(all="ignore"):
            walker = _Walker(self, work, chain, segment.proposal)
            for _ in range(segment.iterations):
                walker.iterate(buffer, own_moves)
        latent = work.kept_auxiliary(walker.terms)
        buffer.tallies[BROKEN_ESTIMATES] += walker.terms.notes[BROKEN]
        ended = (walker.point, latent, walker.stream, buffer.tallies, buffer.moves, own_moves)
        seconds = time.thread_time() - began + work.seconds_elsewhere
        return Progress(BlockedChain(*ended), buffer, seconds)


class _Walker:
    """One chain during a segment. Between iterations, all else follows from its `Chain`."""

    def __init__(
        self, kernel: Blocked, work: Evaluator | SlicedEvaluator, chain: Chain, proposal: Proposal
    ) -> None:
        self._kernel, self._work, self._hierarchy = kernel, work, kernel.transport.hierarchy
        self.terms = Terms.of(kernel.likelihood)
        self.point, self.stream = chain.point.copy(), chain.stream.copy()
        mixture = proposal.mixture.leading(len(self._hierarchy.shared))
        self._proposal = Proposal.of(mixture, proposal.chances, proposal.lengths)
        self._room = self._proposal.new_room()
        is_remote = np.isin(self._hierarchy.shared, self._hierarchy.remote)
        self._widths = _SLICE_WIDTH * np.sqrt(np.diag(mixture.scale))[is_remote]
        self._likelihoods = self._trial(self.point, 1.0, self.stream.copy())[0]
        self.terms.kept[:], self.terms.notes[BROKEN] = 1, 0

    def iterate(self, buffer: DrawBuffer, own_moves: np.ndarray) -> None:
        hierarchy, point = self._hierarchy, self.point
        normals = self._kernel.transport.given(point[hierarchy.shared])
        deviates, priors = normals.deviates(point[hierarchy.own]), hierarchy.by_unit(point)[1]
        move, accepted = 0, self._move_own(normals, deviates, priors, own_moves)
        if len(hierarchy.shared):
            move, accepted = self._move_shared(deviates, priors.sum() + normals.log_volume)
        if len(hierarchy.remote):
            hierarchy.move_remote(point, self._widths, self.stream)
        row = record(buffer, move, accepted, point, self._likelihoods.sum())
        if row >= 0:
            self.terms.parameters[:] = hierarchy.natural(point)
            self._work.draw_path(self.terms, ~self.stream, buffer.paths[row])

    def _trial(
        self, point: np.ndarray, rho: float, stream: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log-likelihood and log prior."""
        terms = self.terms
        terms.parameters[:], priors = self._hierarchy.by_unit(point)
        self._work.evaluate(terms, rho, stream)
        values = np.where(terms.kept, terms.values[0], terms.values[1])
        return np.bincount(self._hierarchy.unit_of, values), priors

    def _move_own(
        self, normals: Normals, deviates: np.ndarray, priors: np.ndarray, counts: np.ndarray
    ) -> bool:
        """For each unit, an autoregressive step in normals whose sinh gives its deviates.

        Each deviate then has long tails of its own. Under a multivariate t, a unit that is far out
        in one alone would stick there. The deviates and the log priors are kept up to date.
        """
        kernel, own = self._kernel, self._hierarchy.own
        units, size = own.shape
        if not size and not kernel.likelihood.is_noisy:
            return False
        generator = np.random.default_rng(int(uniform(self.stream) * 2**52))
        chosen = (kernel.chances.cumsum(axis=1)[:, :-1] < generator.random((units, 1))).sum(axis=1)
        lengths = OWN_LENGTHS[chosen, None]
        old = np.arcsinh(kernel.deviates.deviates(deviates) * (_BEND / _CORE)) / _BEND
        new = np.sqrt(1 - lengths**2) * old + lengths * generator.standard_normal(own.shape)
        point = self.point.copy()
        proposed = kernel.deviates.values(np.sinh(_BEND * new) * (_CORE / _BEND))
        point[own] = normals.values(proposed)

        likelihoods, new_priors = self._trial(point, kernel.own_rho, self.stream)
        log_ratios = likelihoods - self._likelihoods + new_priors - priors
        stretches = np.log(np.cosh(_BEND * new) / np.cosh(_BEND * old))
        log_ratios += (stretches + (new * new - old * old) / 2).sum(axis=1)
        accepted = np.log(generator.random(units)) < log_ratios
        self.point[own[accepted]] = point[own[accepted]]
        self._likelihoods[accepted] = likelihoods[accepted]
        deviates[accepted], priors[accepted] = proposed[accepted], new_priors[accepted]
        self.terms.kept[:] ^= accepted[self._hierarchy.unit_of]
        counts[np.arange(units), chosen, TRIED] += 1
        counts[np.arange(units), chosen, ACCEPTED] += accepted
        return bool(accepted.any())

    def _move_shared(self, deviates: np.ndarray, log_prior: float) -> tuple[int, bool]:
        """The log prior is that of the shared parameters and the deviates."""
        hierarchy, transport = self._hierarchy, self._kernel.transport
        old = self.point[hierarchy.shared]
        shared = np.empty_like(old)
        move, log_ratio = propose_mixed(self._proposal, old, shared, self.stream, self._room)
        moved = transport.given(shared)
        point = transport.joined(shared, moved.values(deviates))
        log_ratio += hierarchy.evaluate(point)[1] + moved.log_volume - log_prior
        if not log_ratio > -math.inf:
            return move, False
        likelihoods = self._trial(point, self._kernel.rho, self.stream)[0]
        if not accepts(log_ratio + likelihoods.sum() - self._likelihoods.sum(), self.stream):
            return move, False
        self.point[:], self._likelihoods = point, likelihoods
        self.terms.kept[:] ^= 1
        return move, True
