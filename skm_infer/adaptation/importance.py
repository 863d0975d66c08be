"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012).

Each round draws from the latest mixture. Every evaluation so far is then weighed against all
the rounds' mixtures together, and the next is fitted to those weights. So none is wasted, and
a shoulder or a tail is found by its density and need not wait for a chain's visit.
Where evaluations are dear and a normal explains their values, a regression takes over.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skm_infer.adaptation.base import LATER, Adapter, Tuning
from skm_infer.adaptation.context import SECOND, RunContext
from skm_infer.adaptation.mixture_fit import defended, fit_mixture, refined
from skm_infer.adaptation.regression import is_near, regressed
from skm_infer.adaptation.sample import Sample
from skm_infer.likelihoods.base import Likelihood
from skm_infer.likelihoods.streams import Purpose
from skm_infer.mcmc.hamiltonian import Hamiltonian
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.priors import Priors

_SCOUTS, _SCOUT_WIDTH = 0.2, 2.5  # this share of each round looks so many times further out
_INITIAL_SHARE = 0.2  # and this share where the surrogate posterior has mass
_MOST_ROUNDS = 12
_PERSISTENCE = (
    1.5 * SECOND
)  # until this is spent, uneven weights only show that more is to be found
_WORTHWHILE = 0.05  # effective draws an evaluation; a chain does about as well
_NOISIEST = 1.5  # past this variance a chain does better, since its noise is correlated
_ROUND, _LONGEST_ROUND = 0.03 * SECOND, 3  # its cost, and the most draws, in those wanted
_VOUCHED = 0.4  # effective draws an evaluation, which show that the surrogate has the right shape
_SURVEY, _SURVEY_ROUNDS = 0.5 * SECOND, 4  # if it has not, it may also have missed a shoulder
_CLIMB = 1.0  # a rise in the best log densities that shows the bulk to be still ahead

_MISFIT = 0.25  # the variance in a log density that a proposal bears well
_REPEATED, _NOISE_DOUBT = 24, 1.6  # estimates that show the noise, and how far that may be out
_SURE = 0.06  # past this error, another round saves more iterations than it takes
_LINKED = 16  # estimates in a run, of which one goes to find its constant
_NEAR = 1.5  # sds, within which a regression does not extrapolate
_NORMAL_DRAWS, _TANGENT = 2000, 1e-4
_UNSEEN_TAILS = 1.1  # times its sds: a quadratic misses a skew, and a proposal is better too wide


def draws_to_fit(size: int) -> int:
    """The effective draws that fit a mixture well enough for this many parameters."""
    return 150 + 8 * size


@dataclass(frozen=True, eq=False)
class ImportanceSampler:
    """The evaluations so far, and the mixture to draw from next."""

    laplace: Mixture
    initial: Mixture
    mixture: Mixture
    used: tuple[Mixture, ...] = ()  # each for a round of the same size
    points: np.ndarray = LATER
    log_densities: np.ndarray = LATER
    sample: Sample = LATER
    tempered: Sample = LATER  # the same, at the worth of its flattened weights

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self._widened.draw(generator, count)

    def extended(self, points: np.ndarray, log_densities: np.ndarray) -> Self:
        if self.used:
            points = np.vstack([self.points, points])
            log_densities = np.append(self.log_densities, log_densities)
        used = (*self.used, self._widened)
        self = replace(self, used=used, points=points, log_densities=log_densities)
        if not np.isfinite(log_densities).any():
            return self
        proposed = np.logaddexp.reduce([mixture.log_density(points) for mixture in used])
        sample, effective = _tempered(points, log_densities - proposed)
        return replace(self, tempered=sample, sample=replace(sample, effective=effective))

    def refitted(self, generator: np.random.Generator) -> Self:
        if self.tempered is LATER:
            return self
        mixture = defended(fit_mixture(self.tempered, self.laplace, generator), self.tempered)
        return replace(self, mixture=mixture.joined(self.initial, _INITIAL_SHARE))

    @property
    def _widened(self) -> Mixture:
        wide = replace(self.mixture, factors=_SCOUT_WIDTH * self.mixture.factors)
        return self.mixture.joined(wide, _SCOUTS)


def _tempered(points: np.ndarray, log_weights: np.ndarray) -> tuple[Sample, float]:
    """With the weights flattened until enough count to fit a shape; and their true worth."""
    alive, size = np.isfinite(log_weights), points.shape[1]
    log_weights, worths = log_weights[alive] - log_weights.max(), []
    for exponent in 0.7 ** np.arange(60):
        weights = np.exp(exponent * log_weights)
        worths.append(weights.sum() ** 2 / (weights @ weights))
        if worths[-1] >= min(4 * (size + 2), alive.sum() / 2):
            break
    return Sample.of(points[alive], weights, worths[-1]), worths[0]


@dataclass(frozen=True, eq=False)
class ImportanceAdapter(Adapter):
    """Moves the sample from the surrogate posterior to the true one, for as long as that pays."""

    likelihood: Likelihood
    sampler: ImportanceSampler
    is_paying: bool = True
    variance: float = 0.0  # of the likelihood's log
    normal: Mixture | None = None  # a better guess than the surrogate's, for the next regression

    @classmethod
    def init(cls, tuning: Tuning, context: RunContext) -> Self:
        mixture, likelihood = tuning.initial, tuning.choice.likelihood
        if isinstance(tuning.kernel, Hamiltonian):  # no mixture fits
            sampler = ImportanceSampler(tuning.laplace, mixture, mixture, sample=tuning.sample)
            return cls(likelihood, sampler, is_paying=False)
        normal = None
        if tuning.failed:  # an earlier target's posterior is the better guess
            normal = refined(tuning.laplace, tuning.sample)
            mixture = fit_mixture(tuning.sample, tuning.laplace, context.generator(Purpose.SEARCH))
            mixture = mixture.joined(tuning.initial, 0.5)
        rough = replace(tuning.sample, effective=1.0)
        sampler = ImportanceSampler(tuning.laplace, tuning.initial, mixture, sample=rough)
        return cls(likelihood, sampler, variance=tuning.choice.variance, normal=normal)

    @property
    def is_done(self) -> bool:
        rounds, effective = len(self.sampler.used), self.sampler.sample.effective
        is_vouched = rounds == 1 and effective > _VOUCHED * self._draws
        is_surveyed = rounds >= min(_SURVEY / (self._draws * self.likelihood.cost), _SURVEY_ROUNDS)
        has_enough = effective >= self._wanted and (is_vouched or is_surveyed) and not self.normal
        return has_enough or not self.is_paying or rounds == _MOST_ROUNDS

    def probe(self, context: RunContext) -> tuple[np.ndarray, np.ndarray]:
        key = Purpose.IMPORTANCE, len(self.sampler.used)
        points = self.sampler.draw(context.generator(*key), self._draws)
        return points, context.log_posterior(self.likelihood, points, key, self._run)

    def update(self, info: tuple[np.ndarray, np.ndarray], context: RunContext) -> Self:
        before = self.sampler
        after = before.extended(*info)
        gain = after.sample.effective / len(after.points)
        is_climbing = not before.used or _top(info[1]) > _top(before.log_densities) + _CLIMB
        is_cheap = len(after.points) * self.likelihood.cost < _PERSISTENCE
        is_paying = is_climbing or is_cheap or (self.variance < _NOISIEST and gain > _WORTHWHILE)
        guess = self.normal or after.laplace
        self = replace(self, sampler=after, is_paying=bool(is_paying), normal=None)
        if not is_cheap and (fitted := self._by_regression(guess, context)):
            return fitted
        generator = context.generator(Purpose.IMPORTANCE, len(before.used), 0)
        return self if self.is_done else replace(self, sampler=after.refitted(generator))

    def _by_regression(self, guess: Mixture, context: RunContext) -> Self | None:
        """If a normal explains the values: the end, or a round from it while it is unsure."""
        sampler, key = self.sampler, (Purpose.IMPORTANCE, _MOST_ROUNDS + len(self.sampler.used))
        rounds, places = np.divmod(np.arange(len(sampler.points)), self._draws)
        runs = (rounds * self._draws + places // self._run) * (self._run > 1)
        if (found := regressed(sampler.points, sampler.log_densities, runs, guess)) is None:
            return None
        noise, some = 0.0, found.used[-_REPEATED:]
        if self.likelihood.is_noisy:
            linked = len(some) if self._run > 1 else 1
            again = context.log_posterior(self.likelihood, sampler.points[some], key, linked)
            if not np.isfinite(gaps := again - sampler.log_densities[some]).all():
                return None
            noise = np.mean(np.diff(gaps)[np.diff(runs[some]) == 0] ** 2) / 4
        if not found.residual < _NOISE_DOUBT * noise + _MISFIT:
            return None
        wider = replace(found.normal, factors=_UNSEEN_TAILS * found.normal.factors)
        drawn = Sample.drawn(wider, context.generator(*key), _NORMAL_DRAWS, self._wanted)
        drawn = drawn if context.layout.is_hierarchical else _bent(drawn, context.priors)
        if (is_far := ~is_near(found.normal, sampler.sample.points)).any():  # as in a shoulder
            drawn = drawn.joined(sampler.sample.part(is_far))
        sampler = replace(sampler, mixture=found.normal, sample=drawn)
        is_unsure = found.shift > _NEAR or found.error > _SURE
        return replace(self, sampler=sampler, normal=found.normal, is_paying=is_unsure)

    def final(self) -> tuple[dict[str, Any], dict[str, str]]:
        return {"sample": self.sampler.sample}, {}

    @property
    def _run(self) -> int:
        """Of points that share their innovations, where a regression will be tried."""
        is_dear = self._draws * self.likelihood.cost >= _PERSISTENCE
        return _LINKED if is_dear and self.likelihood.is_noisy else 1

    @property
    def _wanted(self) -> int:
        return draws_to_fit(self.sampler.laplace.means.shape[1])

    @property
    def _draws(self) -> int:
        return int(
            self._wanted * np.clip(_ROUND / self.likelihood.cost / self._wanted, 1, _LONGEST_ROUND)
        )


def _bent(normal: Sample, priors: Priors) -> Sample:
    """With every other point moved, so as to be normal on the natural scale instead.

    A regression sees only the bulk, where the two scales are alike. If the likelihood levels off
    near a bound, the posterior has a long, curved tail on the sampling scale, as those points do.
    """
    centre = priors.natural(normal.mean)
    near = priors.natural(normal.mean + _TANGENT * (normal.points - normal.mean))
    natural = centre + (near - centre) / _TANGENT
    with np.errstate(all="ignore"):
        points = priors.unconstrained(natural)
    is_moved = np.isclose(priors.natural(points), natural, rtol=1e-9, atol=0).all(axis=1)
    is_moved[1::2] = False
    return replace(normal, points=np.where(is_moved[:, None], points, normal.points))


def _top(log_densities: np.ndarray) -> float:
    """The tenth best, which one lucky estimate does not move."""
    return np.sort(log_densities)[-10]
