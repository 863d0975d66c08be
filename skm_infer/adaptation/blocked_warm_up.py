"""Warm-up for the blocked kernel. Each round refits the sites, the deviates and the mixture."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from skm_infer.adaptation import sites
from skm_infer.adaptation.base import Tuning
from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.importance import draws_to_fit
from skm_infer.adaptation.mixture_fit import defended, fit_mixture
from skm_infer.adaptation.refusals import check_memory
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.warm_up import Round, WarmUp, longest_warm_up
from skm_infer.likelihoods.kalman import KalmanFilter
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.blocked import OWN_LENGTHS, Blocked
from skm_infer.mcmc.chain import ACCEPTED, TRIED
from skm_infer.mcmc.diagnostics import bulk_ess
from skm_infer.mcmc.mixture import Mixture, factor
from skm_infer.mcmc.proposal import Proposal
from skm_infer.mcmc.transport import Collapsed, Normals

_OWN_JITTER = 0.3  # the variance that fresh auxiliary variables may add to one unit's test
_FIRST_CHANCES = np.array([0.7, 0.1, 0.1, 0.1])
_LEAST_CHANCE = 0.04  # short steps lead out of the tails, where an independent draw sticks
_PRIOR_DRAWS = 15  # that standard normal deviates count as, for each own parameter
_MOST_FITTED = 400  # draws from which the deviates' posterior is estimated

_WHY = {
    "moves": "parameters differ between experiments, or have a population's prior",
    "rho": "each experiment's innovations move with its own parameters, and are otherwise held",
}


class BlockedWarmUp(WarmUp):
    """Its sample and its proposal are over the points of `Collapsed`."""

    kernel: Blocked

    @classmethod
    def init(cls, tuning: Tuning, context: RunContext, name: str | None = None) -> Self:
        request, choice, transport = context.request, tuning.choice, tuning.transport
        assert transport is not None
        check_memory(choice.likelihood, request.chains)
        (units, size), generator = transport.held.shape, context.generator(Purpose.WARM_UP)
        given = 0.0 if request.sampler == "pmmh" else request.rho
        own_rho = max(1 - _OWN_JITTER * units / (2 * choice.variance + 1e-9), 0)
        kernel = Blocked(
            choice.likelihood,
            1.0 if given is None else given,
            transport=transport,
            deviates=Normals(np.zeros((units, size)), np.tile(np.eye(size), (units, 1, 1))),
            chances=np.tile(_FIRST_CHANCES, (units, 1)),
            own_rho=min(own_rho, 0.99) if given is None else given,
        )
        moves = kernel.moves()
        mixture = _fitted(tuning.sample, tuning, generator)
        proposal = Proposal.of(mixture, [1 / len(moves)] * len(moves), [m.length for m in moves])
        if isinstance(earlier := tuning.kernel, Blocked):
            kernel = replace(kernel, deviates=earlier.deviates, chances=earlier.chances)
            proposal = tuning.proposal
        deviates = kernel.deviates.values(generator.standard_normal((request.chains, units, size)))
        starts = tuning.sample.resampled(generator, request.chains)
        points = enumerate(Collapsed(transport).expanded(starts, deviates)[0])
        chains = tuple(kernel.begin(x, context.stream(Purpose.CHAINS, i)) for i, x in points)
        longest = int(cls.thoroughness * longest_warm_up(context, kernel))
        return cls(tuning, kernel, proposal, chains, tuning.sample, longest)

    @property
    def is_done(self) -> bool:
        needed = self.thoroughness * draws_to_fit(self.sample.points.shape[1])
        is_known = bool(self.rounds) and self.sample.effective >= needed
        return is_known or self.iterations >= self.longest

    def update(self, info: Round, context: RunContext) -> Self:
        rounds = (*self.rounds[-2:], info)
        draws = np.concatenate([each.draws for each in rounds], axis=1)
        kernel = self._refitted(draws, info, context)
        collapsed = np.stack([Collapsed(kernel.transport).collapsed(chain) for chain in draws])
        effective = float(np.nan_to_num(bulk_ess(collapsed), nan=1).min())
        sample = Sample.of_chains(collapsed, effective)
        counts = np.sum([chain.moves for chain in info.chains], axis=0)
        acceptance = counts[:, ACCEPTED] / np.maximum(counts[:, TRIED], 1)
        iterations = self.iterations + info.iterations
        generator = context.generator(Purpose.WARM_UP, iterations)
        mixture = _fitted(sample, self.before, generator)
        return replace(self._after(rounds, sample, effective, mixture, acceptance), kernel=kernel)

    def final(self) -> tuple[dict[str, Any], dict[str, str]]:
        settings, reasons = super().final()
        choice = self.before.choice
        rho = {"rho": _WHY["rho"]} if choice.likelihood.is_noisy else {}
        settings |= {"choice": replace(choice, reasons=choice.reasons | rho)}
        return settings | {"transport": self.kernel.transport}, reasons | {"moves": _WHY["moves"]}

    def _refitted(self, draws: np.ndarray, info: Round, context: RunContext) -> Blocked:
        points = np.concatenate(draws)
        points, transport = points[:: -(-len(points) // _MOST_FITTED)], self.kernel.transport
        counts = np.sum([vars(chain)["own_moves"] for chain in info.chains], axis=0)
        acceptance = (counts[..., ACCEPTED] + 0.5) / (counts[..., TRIED] + 2)
        reaches = 1 - np.sqrt(1 - OWN_LENGTHS**2)  # as shares of an independent draw's
        merit = (reaches * acceptance) ** 3
        chances = _LEAST_CHANCE + (1 - len(reaches) * _LEAST_CHANCE) * merit / merit.sum(1)[:, None]

        # A unit's draws are worth about half its accepted moves, weighed by how far each went.
        size, worth = transport.held.shape[1], (counts[..., ACCEPTED] @ reaches)[:, None] / 2
        trust, centre = worth / (worth + _PRIOR_DRAWS * max(size, 1)), points.mean(axis=0)
        kalman = KalmanFilter(context.model, context.schedule(self.before.surrogate))
        with np.errstate(all="ignore"):
            factors = transport.given(centre[transport.hierarchy.shared]).factors
            factors = factors @ _normals(transport.split(points)[1], trust).factors
            transport = sites.refitted(kalman, transport, centre, factors)
            deviates = transport.split(points)[1]
        transport, fitted = replace(transport, held=deviates[-1]), _normals(deviates, trust)
        return replace(self.kernel, transport=transport, deviates=fitted, chances=chances)


class RoughBlockedWarmUp(BlockedWarmUp):
    """Only enough to show where the posterior lies."""

    thoroughness = 0.1


def _normals(deviates: np.ndarray, trust: np.ndarray) -> Normals:
    """Between the standard normal and the moments of the draws, by each unit's trust in them."""
    means, trust = trust**0.25 * deviates.mean(axis=0), trust[..., None]
    seen = np.einsum("pui,puj->uij", deviates - means, deviates - means) / len(deviates)
    return Normals(means, factor(trust * seen + (1 - trust) * np.eye(deviates.shape[-1])))


def _fitted(sample: Sample, tuning: Tuning, generator: np.random.Generator) -> Mixture:
    return defended(fit_mixture(sample.for_fitting, tuning.laplace, generator), sample, bends=False)
