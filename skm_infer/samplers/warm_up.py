"""Warm-up: run the chains in rounds, refitting the moves after each. Its draws are discarded."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.likelihoods.streams import new_generator, new_stream
from skm_infer.mcmc.chain import ACCEPTED, TRIED, Chain, Sampler, Stretch, run_stretch
from skm_infer.mcmc.diagnostics import bulk_ess
from skm_infer.mcmc.mixture import Mixture, defended, fit_mixture, patched
from skm_infer.mcmc.priors import Priors
from skm_infer.mcmc.proposal import AUTOREGRESSIVE, GLIDE, INDEPENDENT, WALK, Moves
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.start import Mode

STAGE = "warming up"

_FIRST_ROUND = 400  # iterations, over all chains
_MOST_KEPT = 4000  # draws from one chain in one round
_TRIFLING = 0.3 * SECOND  # a warm-up this short may as well be thorough
_GLIDING_CHANCES = np.array([0.15, 0.85, 0])
_GOOD_FIT = 0.55  # acceptance of independent moves, as a share of what the noise allows


@dataclass(frozen=True)
class _Round:
    draws: np.ndarray  # (chains, draws, parameters)
    acceptance: np.ndarray  # by kind of move


class WarmUp:
    """The chains and their moves, while those are still changing."""

    def __init__(
        self, mode: Mode, outline: Mixture, chains: int, only_walk: bool, bench: Bench
    ) -> None:
        """The outline is what is known of the posterior so far. Some moves always come from it."""
        self._bench, self._count, self._only_walk = bench, chains, only_walk
        self._generator = new_generator(bench.seed, STAGE)
        self._outline = outline
        self._guess = Mixture.single(mode.point, mode.covariance, 5)
        size = len(mode.point)
        chances = np.array([0, 0, 1.0] if only_walk else [0.4, 0.3, 0.3])
        self.moves = Moves.of(self._outline, chances, np.array([1, 0.5, 2 / math.sqrt(size)]))
        self.chains: list[Chain] = []
        self.iterations = 0  # of each chain
        self._rounds: list[_Round] = []
        self._starts = 0
        self.may_glide = self.glides = False

    @classmethod
    def from_draws(cls, draws: np.ndarray, moves: Moves, bench: Bench) -> "WarmUp":
        """To go on from chains' draws (chains, draws, parameters) and the moves that made them."""
        points, mixture = np.concatenate(draws), moves.mixture
        own = mixture.factors[mixture.weights.argmax()]
        spread = np.atleast_2d(np.cov(points.T)) + 0.1 * own @ own.T
        mode = Mode(np.median(points, axis=0), spread, 0.0)
        outline = replace(mixture, weights=np.full(len(mixture.weights), 1 / len(mixture.weights)))
        warm_up = cls(mode, outline, len(draws), moves.chances[WALK] == 1, bench)
        warm_up.moves, warm_up.iterations = moves, draws.shape[1] // 2
        warm_up._rounds = [_Round(draws[:, :: -(-draws.shape[1] // _MOST_KEPT)].copy(), np.ones(3))]
        warm_up.chains = [Chain.new(point, np.zeros(0), np.zeros(0)) for point in draws[:, -1]]
        return warm_up

    @property
    def draws(self) -> np.ndarray:
        """(chains, draws, parameters) from the latest rounds, which hold most of the iterations."""
        recent = self._rounds[max(len(self._rounds) // 3, len(self._rounds) - 3) :]
        return np.concatenate([round_.draws for round_ in recent], axis=1)

    @property
    def should_glide(self) -> bool:
        """Whether the mixture has had its chance, and fits so badly that the chains only crawl."""
        if not self.may_glide or self.glides or self.iterations * self._count < 3 * _FIRST_ROUND:
            return False
        is_useless = self._rounds[-1].acceptance[INDEPENDENT] < 0.15 * self._ceiling
        return bool(is_useless and np.nan_to_num(bulk_ess(self.draws)).min() < 25)

    def begin_gliding(self) -> None:
        """The draws so far say less about the posterior's shape than its curvature does."""
        self.glides, self.iterations, self._rounds = True, 0, self._rounds[-1:]
        self.moves = Moves.of(self._guess, _GLIDING_CHANCES, np.array([1, 0.1, 1]))

    def use(self, sampler: Sampler, best_acceptance: float) -> None:
        """Carry on with another sampler, from where the chains are."""
        self._sampler, self._ceiling = sampler, max(best_acceptance, 0.05)
        points = [chain.point for chain in self.chains] or self._first_points()
        self._starts += 1
        streams = (new_stream(self._bench.seed, STAGE, self._starts, i) for i in range(len(points)))
        self.chains = [sampler.begin(*start) for start in zip(points, streams, strict=True)]

    def run(self, thoroughness: float, most_iterations: int) -> None:
        """At least one round, and on until the draws are enough to fit the moves to."""
        while True:
            length = max(_FIRST_ROUND // self._count, 50, int(0.6 * self.iterations))
            self._run_round(length)
            effective = float(np.nan_to_num(bulk_ess(self.draws), nan=1).min())
            self._adapt(effective)
            fits = self._rounds[-1].acceptance[INDEPENDENT] > _GOOD_FIT * self._ceiling
            is_dear = self.iterations * self._count * self._sampler.cost > _TRIFLING
            needed = 150 if self._only_walk or self.glides or (fits and is_dear) else 500
            needed += (2 if self.glides else 8) * self.moves.means.shape[1]
            if self.should_glide:
                return
            if effective >= thoroughness * needed or self.iterations >= most_iterations:
                return

    def _first_points(self) -> list[np.ndarray]:
        """Each chain takes the likeliest of a few draws of its own, so that they start apart."""
        estimator = self._sampler.estimator
        candidates = self._outline.draw(self._generator, 8 * self._count)
        natural, log_prior = Priors(estimator.model.priors).evaluate(candidates)
        scores = self._bench.estimate(estimator, natural, STAGE).values + log_prior
        scores = np.where(np.isfinite(scores), scores, -np.inf).reshape(self._count, -1)
        groups = candidates.reshape(self._count, -1, candidates.shape[1])
        return [
            group[score.argmax()] if np.isfinite(score).any() else self._guess.means[0]
            for group, score in zip(groups, scores, strict=True)
        ]

    def _run_round(self, length: int) -> None:
        chains, thinning = [chain.recounted() for chain in self.chains], -(-length // _MOST_KEPT)
        at_once, parts = max(int(0.5 * SECOND / self._sampler.cost), 4), []
        for done in range(0, length, at_once):
            self._bench.monitor.progress(STAGE, None, f"{self.iterations + done:,} iterations")
            todo = [Stretch(c, self.moves, min(at_once, length - done), thinning) for c in chains]
            results = self._bench.workers.map(run_stretch, self._sampler, todo)
            chains = [result.chain for result in results]
            parts.append(np.stack([result.ledger.draws[:, :-1] for result in results]))
        counts = np.sum([chain.moves for chain in chains], axis=0)
        acceptance = counts[:, ACCEPTED] / np.maximum(counts[:, TRIED], 1)
        self._rounds.append(_Round(np.concatenate(parts, axis=1), acceptance))
        self.chains, self.iterations = chains, self.iterations + length
        self._rescue_stragglers([result.ledger.draws for result in results])

    def _rescue_stragglers(self, ledgers: list[np.ndarray]) -> None:
        """A chain that is still far below the others in a poor mode joins the best of them."""
        priors = Priors(self._sampler.estimator.model.priors)
        levels = [np.median(d[:, -1] + priors.evaluate(d[:, :-1])[1]) for d in ledgers if len(d)]
        for index, level in enumerate(levels):
            if level < max(levels) - 15 - 2 * len(priors.table):
                best = int(np.argmax(levels))
                self.chains[index] = replace(self.chains[best], stream=self.chains[index].stream)
                for round_ in self._rounds:
                    round_.draws[index] = round_.draws[best]

    def _adapt(self, effective: float) -> None:
        draws, acceptance = self.draws, self._rounds[-1].acceptance / self._ceiling
        size, lengths = draws.shape[2], self.moves.lengths.copy()
        if self.glides:
            lengths[GLIDE] = min(lengths[GLIDE] * np.clip(acceptance[GLIDE] / 0.85, 0.4, 1.3), 0.7)
            found = self._guess.refined(np.concatenate(draws), effective, 1)
            self.moves = Moves.of(found.joined(self._outline, 0.2), _GLIDING_CHANCES, lengths)
            return
        # Chains that have not yet mixed still show the posterior's shape where they have been.
        distinct = np.count_nonzero(np.diff(draws[..., 0], axis=1))
        effective = max(effective, distinct / (2 * size))
        for kind, wanted, longest in ((AUTOREGRESSIVE, 0.35, 0.7), (WALK, 0.25, 3 / size**0.5)):
            change = np.clip(math.sqrt(acceptance[kind] / wanted), 0.4, 1.6)
            lengths[kind] = np.clip(lengths[kind] * change, 0.02 / size**0.5, longest)
        if self._only_walk:
            mixture = self._guess.refined(draws.reshape(-1, size), effective, 4)
            self.moves = Moves.of(mixture, self.moves.chances, lengths)
            return
        mixture = fit_mixture(draws, effective, self._guess, self._generator)
        mixture = patched(defended(mixture, draws), draws)
        if len(self._outline.weights) > 1:
            # What is right in the outline has by now been visited, and so fitted.
            share = np.clip(200 / (self.iterations * self._count), 0.025, 0.1)
            mixture = mixture.joined(self._outline, share)
        reach = 2 * (1 - np.sqrt(1 - np.minimum(lengths, 1) ** 2))  # mean squared jump, if accepted
        reach[WALK] = lengths[WALK] ** 2 / 2
        merit = (reach * (acceptance + 1e-3)) ** 3
        least = 0.02 if acceptance[INDEPENDENT] > _GOOD_FIT else 0.1  # a poor fit needs local moves
        self.moves = Moves.of(mixture, least + (1 - 3 * least) * merit / merit.sum(), lengths)
