"""A look at the whole posterior before any chain runs, on the cheap Kalman likelihood.

Under vague priors much of the mass may lie far from any mode, along a ridge where a rate has
stopped mattering. A few chains can miss such a ridge and still agree. So each parameter's
profile is followed outwards, and an ensemble that starts along those profiles weighs them.
"""

from dataclasses import dataclass

import numpy as np

from skm_infer.likelihoods.streams import new_generator
from skm_infer.mcmc.mixture import Mixture, fit_mixture
from skm_infer.samplers.batches import SECOND, Bench
from skm_infer.samplers.start import Landscape, Mode, as_mixture

STAGE = "surveying the posterior"

_WALKERS = 256
_SWEEPS = 40  # between two fits of the mixture
_FITS = 3
_BUDGET = 4 * SECOND  # for the profiles, and again for the ensemble


@dataclass(frozen=True, eq=False)
class Survey:
    """Approximate draws (draws, parameters), and a mixture fitted to them."""

    draws: np.ndarray
    mixture: Mixture


def survey(landscape: Landscape, modes: list[Mode], bench: Bench) -> Survey | None:
    """None if there is one plain peak and no ridge, or if looking would cost too much."""
    cost, size = landscape.approximation.cost, len(modes[0].point)
    bench.monitor.progress(STAGE, None)
    if 400 * size * (size + 4) * cost < _BUDGET:
        modes = landscape.with_ridges(modes)
    fits = min(int(_BUDGET / (_WALKERS * _SWEEPS * cost)), _FITS)
    if len(modes) == 1 or not fits:
        return None

    generator, mixture = new_generator(bench.seed, STAGE), as_mixture(modes)
    drawn = mixture.draw(generator, 4 * _WALKERS)
    weights = landscape(drawn) - mixture.log_density(drawn)
    walkers = generator.permutation(drawn[np.argsort(-weights)[:_WALKERS]])
    ensemble = _Ensemble(landscape, walkers, generator)
    guess = Mixture.single(modes[0].point, modes[0].covariance, 5)
    for fit in range(fits):
        bench.monitor.progress(STAGE, fit / fits)
        draws = ensemble.run(mixture.joined(as_mixture(modes), 0.3))
        if len(draws) < 16:
            return None
        mixture = fit_mixture(draws, draws[..., 0].size / 2, guess, generator)
    return Survey(np.concatenate(draws), mixture)


class _Ensemble:
    """Many Metropolis chains at once, one batch of likelihoods a move."""

    def __init__(
        self, landscape: Landscape, walkers: np.ndarray, generator: np.random.Generator
    ) -> None:
        self._landscape, self._walkers, self._generator = landscape, walkers, generator
        self._values = landscape(walkers)

    def run(self, mixture: Mixture) -> np.ndarray:
        """(walkers, draws, parameters) from the later sweeps."""
        everyone, kept = np.arange(len(self._walkers)), []
        for sweep in range(_SWEEPS):
            if sweep % 2:
                proposed = mixture.draw(self._generator, len(everyone))
                correction = mixture.log_density(self._walkers) - mixture.log_density(proposed)
                self._try(everyone, proposed, correction)
            else:
                for half in np.split(everyone, 2):
                    self._try(half, self._walkers[half] + self._steps(half), 0.0)
            if sweep >= _SWEEPS // 2 and sweep % 4 == 3:
                kept.append(self._walkers.copy())
        return np.stack(kept, axis=1)[np.isfinite(self._values)]

    def _steps(self, half: np.ndarray) -> np.ndarray:
        """Differences between other walkers follow ridges. Steps along one axis find plateaus."""
        generator, others = self._generator, np.delete(self._walkers, half, axis=0)
        count, size = len(half), others.shape[1]
        first, second = others[generator.integers(len(others), size=(2, count))]
        axes = np.diag(self._landscape.unit)[generator.integers(size, size=count)]
        along = 10 * axes * generator.normal(size=(count, 1))
        steps = np.where(generator.random((count, 1)) < 0.25, along, first - second)
        return steps * 0.03 ** generator.random((count, 1))

    def _try(
        self, movers: np.ndarray, proposed: np.ndarray, correction: np.ndarray | float
    ) -> None:
        reached, slack = self._landscape(proposed), self._generator.exponential(size=len(movers))
        accepted = reached + correction + slack > self._values[movers]
        self._walkers[movers[accepted]] = proposed[accepted]
        self._values[movers[accepted]] = reached[accepted]
