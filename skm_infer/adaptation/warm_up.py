"""Warm-up: run the chains in growing rounds, refitting the moves after each (as Stan's windows)."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from skm_infer.adaptation.base import Adapter, Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.importance import draws_to_fit
from skm_infer.adaptation.mixture_fit import defended, fit_mixture, refined
from skm_infer.adaptation.refusals import check_memory
from skm_infer.adaptation.sample import Sample
from skm_infer.likelihoods.slices import is_sliced
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.blocked import Blocked
from skm_infer.mcmc.chain import ACCEPTED, TRIED, Chain, Segment
from skm_infer.mcmc.diagnostics import bulk_ess
from skm_infer.mcmc.kernel import Kernel, run_segment
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.proposal import Proposal
from skm_infer.mcmc.registry import kernel_type

_FIRST_ROUND, _SHORTEST_ROUND = 200, 40  # iterations over all chains, and of one
_GROWTH = 0.6  # a round's length, over that of all before it
_LONGEST = 0.2  # of the cap on sampling
_MOST_KEPT = 1000  # draws from one chain in one round
_GOOD_FIT = 0.55  # acceptance of independent moves, as a share of what the noise allows
_HIGH_ACCEPTANCE, _CHEAP = 0.65, 2 * SECOND  # worth seeking, noise and all, until so much is spent
_POOR_FIT_DRAWS = 2.5  # times as many are gathered short of those, as a better fit repays them
_KERNEL_DRAWS = 512  # to which a kernel fits any settings of its own
_POOR_FIT_TIME = 0.15  # of the longest warm-up; chains that slow are not held back by the fit
_METRIC_SHARE = 0.5  # of the draws for a mixture: a Hamiltonian metric is only one shape
_LEAST_CHANCES = {True: 0.02, False: 0.1}  # of any move, by whether the fit is good
_LENGTH_CHANGE = (0.4, 1.6)  # the most in one round
_STICKY = 0.3  # the variance from which long stays owe more to noise than to chance
_INITIAL_SHARE = 0.03  # of the mixture, so that no place that the surrogate shows is forgotten
_NEARLY_NORMAL = 1000  # degrees of freedom
_NOISY, _REFRESH_EVERY = 1.0, 2  # above this variance, experiments are refreshed one by one

# Hamiltonian moves take over from a mixture that has had its chance and only crawls.
_FAIR_TRIAL, _USELESS_FIT, _CRAWLING_ESS, _FEWEST_TANGLED = 1200, 0.15, 25, 6


def iteration_cap(context: RunContext, kernel: Kernel) -> int:
    """A chain's limit: about ten minutes of modelled CPU time for each 1000 effective draws."""
    request = context.request
    in_all = np.clip(600 * SECOND / kernel.cost, 20_000, 1_000_000)
    share = in_all * max(request.wanted_ess / 1000, 1) / request.chains
    return request.max_iterations or int(float(f"{share:.2g}"))


def longest_warm_up(context: RunContext, kernel: Kernel) -> float:
    longest = max(_LONGEST * iteration_cap(context, kernel), 1000)
    return min(longest, max(context.request.iterations or math.inf, 2000))


def run_chains(context: RunContext, kernel: Kernel, segments: list[Segment]) -> list:
    if isinstance(kernel, Blocked) and is_sliced(kernel.likelihood):
        return context.workers.map_with_help(Blocked.run, kernel, segments, kernel.likelihood.cost)
    return context.workers.map(run_segment, kernel, segments)


def segment_length(kernel: Kernel) -> int:
    """Short enough for progress to show, and long beside the evaluation that begins each."""
    return max(int(np.clip(40 * kernel.cost, 0.4 * SECOND, 2 * SECOND) / kernel.cost), 10)


@dataclass(frozen=True, eq=False)
class Round:
    """What a round of warm-up saw."""

    chains: tuple[Chain, ...]
    draws: np.ndarray  # (chains, draws, parameters)
    iterations: int


@dataclass(frozen=True, eq=False)
class WarmUp(Adapter):
    """Settles the kernel and its proposal. Its draws are discarded."""

    thoroughness: ClassVar[float] = 1.0  # the share of the usual effective draws that will do

    before: Tuning
    kernel: Kernel
    proposal: Proposal
    chains: tuple[Chain, ...]
    sample: Sample
    longest: int
    rounds: tuple[Round, ...] = ()  # the latest, which hold most of the iterations
    iterations: int = 0
    efficiency: float = 1.0
    fit: float = 0.0  # the first move's acceptance, as a share of what the noise allows

    @classmethod
    def init(cls, tuning: Tuning, context: RunContext, name: str | None = None) -> Self:
        request, choice, sample = context.request, tuning.choice, tuning.sample
        check_memory(choice.likelihood, request.chains)
        is_noisy, has_many = choice.variance > _NOISY, len(context.dataset.experiments) > 1
        may_refresh = has_many and choice.rho and request.rho is None  # a given one is obeyed
        name = name or request.kernel or (tuning.kernel.name if tuning.kernel else "mixed")
        refresh_every = _REFRESH_EVERY if is_noisy and may_refresh else 0
        kernel = kernel_type(name)(choice.likelihood, choice.rho, refresh_every)
        generator, moves = context.generator(Purpose.WARM_UP), kernel.moves()
        lengths = np.array([move.length for move in moves])
        if type(tuning.kernel) is type(kernel):
            lengths = tuning.proposal.lengths
        is_fitted = type(tuning.kernel) is type(kernel) and tuning.chains  # by the rough warm-up
        mixture = (
            tuning.proposal.mixture
            if is_fitted and cls is WarmUp
            else _fitted(kernel, tuning, sample, generator)
        )
        proposal = Proposal.of(mixture, np.full(len(moves), 1 / len(moves)), lengths)
        starts = enumerate(sample.resampled(generator, request.chains))
        chains = tuple(kernel.begin(x, context.stream(Purpose.CHAINS, i)) for i, x in starts)
        longest = int(cls.thoroughness * longest_warm_up(context, kernel))
        kernel = kernel.fitted(proposal, sample.resampled(generator, _KERNEL_DRAWS))
        return cls(tuning, kernel, proposal, chains, sample, longest)

    @property
    def is_done(self) -> bool:
        needed = self.thoroughness * draws_to_fit(self.kernel.size)
        is_cheap = self.iterations * len(self.chains) * self.kernel.cost < _CHEAP
        is_poor = self.fit < _GOOD_FIT
        is_poor |= is_cheap and self.fit * self.before.choice.best_acceptance < _HIGH_ACCEPTANCE
        if self.kernel.uses_mixture and is_poor and self.iterations < _POOR_FIT_TIME * self.longest:
            needed *= _POOR_FIT_DRAWS
        if self.kernel.name == "hamiltonian":
            needed = min(needed, _METRIC_SHARE * draws_to_fit(self.kernel.size))
        return self.iterations >= self.longest or (self.sample.effective >= needed and self.may_end)

    @property
    def may_end(self) -> bool:
        """A chain's auxiliary variables need a round to settle, even if its point does not."""
        return bool(self.rounds)

    def probe(self, context: RunContext) -> Round:
        chains, parts = [chain.recounted() for chain in self.chains], []
        length = max(_FIRST_ROUND // len(chains), _SHORTEST_ROUND, int(_GROWTH * self.iterations))
        at_once, thinning = segment_length(self.kernel), -(-length // _MOST_KEPT)
        for done in range(0, length, at_once):
            context.report(None, f"{self.iterations + done:,} iterations")
            todo = [
                Segment(c, self.proposal, min(at_once, length - done), thinning) for c in chains
            ]
            results = run_chains(context, self.kernel, todo)
            chains = [result.chain for result in results]
            parts.append(np.stack([result.buffer.draws[:, :-1] for result in results]))
        return Round(tuple(chains), np.concatenate(parts, axis=1), length)

    def update(self, info: Round, context: RunContext) -> Self:
        rounds = (*self.rounds[-2:], info)
        draws = np.concatenate([each.draws for each in rounds], axis=1)
        effective = float(np.nan_to_num(bulk_ess(draws), nan=1).min())
        sample = self.before.sample.joined(Sample.of_chains(draws, effective))
        counts = np.sum([chain.moves for chain in info.chains], axis=0)
        acceptance = counts[:, ACCEPTED] / np.maximum(counts[:, TRIED], 1)
        acceptance /= (
            1 if self.kernel.name == "mis" else max(self.before.choice.best_acceptance, 0.05)
        )
        iterations = self.iterations + info.iterations
        if self._should_turn_hamiltonian(context, iterations, acceptance[0], effective):
            reasons = {"moves": "no mixture fitted the posterior, so its slopes steer the moves"}
            return self.init(
                self.before.updated({"sample": sample}, reasons), context, "hamiltonian"
            )

        shown = sample.for_fitting if self.kernel.uses_mixture else sample
        generator = context.generator(Purpose.WARM_UP, iterations)
        mixture = _fitted(self.kernel, self.before, shown, generator)
        after = self._after(rounds, sample, effective, mixture, acceptance)
        kernel = self.kernel.fitted(after.proposal, sample.resampled(generator, _KERNEL_DRAWS))
        return replace(after, kernel=kernel, fit=float(acceptance[0]))

    def _after(
        self,
        rounds: tuple[Round, ...],
        sample: Sample,
        effective: float,
        mixture: Mixture,
        acceptance: np.ndarray,
    ) -> Self:
        """Once the last of these rounds has run. Together they hold so many effective draws."""
        chains = rounds[-1].chains
        return replace(
            self,
            proposal=Proposal.of(mixture, *self._chances_and_lengths(acceptance)),
            chains=chains,
            sample=sample,
            rounds=tuple(replace(each, chains=()) for each in rounds),
            iterations=self.iterations + rounds[-1].iterations,
            efficiency=effective / (len(chains) * sum(each.iterations for each in rounds)),
        )

    def final(self) -> tuple[dict[str, Any], dict[str, str]]:
        settings = {name: getattr(self, name) for name in ("kernel", "proposal", "sample")}
        settings |= {"warm_up": self.iterations, "efficiency": self.efficiency}
        return settings | {"chains": tuple(c.recounted() for c in self.chains)}, self.before.reasons

    def _chances_and_lengths(self, acceptance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lengths seek each move's acceptance, and chances favour the moves that go furthest."""
        moves, lengths = self.kernel.moves(), self.proposal.lengths.copy()
        reaches = [move.reach(length) for move, length in zip(moves, lengths, strict=True)]
        for k, move in enumerate(moves):
            if move.acceptance:
                change = np.clip(math.sqrt(acceptance[k] / move.acceptance), *_LENGTH_CHANGE)
                lengths[k] = np.clip(lengths[k] * change, move.longest / 200, move.longest)
        merit = (reaches * (acceptance + 1e-3)) ** 3
        least = _LEAST_CHANCES[bool(acceptance[0] > _GOOD_FIT)]
        return least + (1 - len(moves) * least) * merit / merit.sum(), lengths

    def _should_turn_hamiltonian(
        self, context: RunContext, iterations: int, fit: float, effective: float
    ) -> bool:
        is_open = context.request.kernel is None and self.kernel.uses_mixture
        is_smooth = not self.kernel.likelihood.schedule.dynamics.is_discrete
        is_smooth &= not context.model.structure.triggers
        had_chance = iterations * len(self.chains) >= _FAIR_TRIAL
        crawls = fit < _USELESS_FIT and effective < _CRAWLING_ESS
        return (
            is_open and is_smooth and self.kernel.size >= _FEWEST_TANGLED and had_chance and crawls
        )


class RoughWarmUp(WarmUp):
    """Only enough to show where the posterior lies, if importance sampling has not."""

    thoroughness = 0.1

    @property
    def may_end(self) -> bool:
        return True


def _fitted(
    kernel: Kernel, tuning: Tuning, sample: Sample, generator: np.random.Generator
) -> Mixture:
    if kernel.name == "hamiltonian":
        return refined(tuning.laplace, sample, 1)
    if not kernel.uses_mixture:  # a walk must cross long tails, which the fit of a t plays down
        normal = replace(tuning.laplace, degrees=_NEARLY_NORMAL + tuning.laplace.degrees)
        return replace(refined(normal, sample, 1), degrees=tuning.laplace.degrees)
    sample = sample.emphasised if tuning.choice.variance > _STICKY else sample
    mixture = defended(fit_mixture(sample, tuning.laplace, generator), sample)
    return mixture.joined(tuning.initial, _INITIAL_SHARE)
