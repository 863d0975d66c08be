"""A mixture of multivariate t distributions, fitted to draws from the posterior."""

import math
from dataclasses import dataclass, replace

import numpy as np

_MOST_DRAWS = 4000
_MOST_COMPONENTS = 16
_MOST_TAILS = 4
_SKEWED = 0.35
_MOST_PATCHES = 4
_LINGERING = 15  # times the usual stay at a point
_WORTHWHILE_GAIN = 0.02  # in held-out log density a draw


@dataclass(frozen=True, eq=False)
class Mixture:
    """The first axis of every array runs over the components."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # lower Cholesky factors of the scale matrices
    degrees: np.ndarray  # of freedom; whole numbers

    @classmethod
    def single(cls, mean: np.ndarray, scale: np.ndarray, degrees: int) -> "Mixture":
        return cls(np.ones(1), mean[None], _factor(scale)[None], np.array([degrees]))

    @property
    def log_constants(self) -> np.ndarray:
        """Each component's weight times its normalising constant."""
        size, degrees = self.means.shape[1], self.degrees
        ratios = [math.lgamma((df + size) / 2) - math.lgamma(df / 2) for df in degrees]
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.weights) + ratios - size / 2 * np.log(degrees * np.pi) - volumes

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With another mixture, which takes this share of the weight."""
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.factors, other.factors]),
            np.concatenate([self.degrees, other.degrees]),
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._parts(self._distances(points)), axis=0)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        chosen = generator.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        stretch = np.sqrt(self.degrees[chosen] / generator.chisquare(self.degrees[chosen]))
        normals = generator.normal(size=(count, self.means.shape[1])) * stretch[:, None]
        return self.means[chosen] + np.einsum("pij,pj->pi", self.factors[chosen], normals)

    def refined(self, points: np.ndarray, effective: float, steps: int) -> "Mixture":
        """Steps of EM. A component that few effective draws support changes shape slowly."""
        mixture, size = self, points.shape[1]
        for _ in range(steps):
            distances = mixture._distances(points)
            parts = mixture._parts(distances)
            shares = np.exp(parts - parts.max(axis=0))
            shares = shares / shares.sum(axis=0) + 1e-12
            pulls = shares * (self.degrees + size)[:, None] / (self.degrees[:, None] + distances)
            means = pulls @ points / pulls.sum(axis=1, keepdims=True)
            gaps = points - means[:, None]
            scales = (gaps * pulls[:, :, None]).mT @ gaps / shares.sum(axis=1)[:, None, None]
            weights = shares.mean(axis=1)
            trust = (weights * effective / (weights * effective + size + 2))[:, None, None]
            factors = _factor(trust * scales + (1 - trust) * mixture.factors @ mixture.factors.mT)
            mixture = Mixture(weights, means, factors, self.degrees)
        return mixture

    def split(self, generator: np.random.Generator) -> "Mixture":
        """Each component in two, a little apart."""
        directions = generator.normal(size=self.means.shape)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        offsets = 0.6 * np.einsum("kij,kj->ki", self.factors, directions)
        left = replace(self, means=self.means - offsets, factors=0.9 * self.factors)
        return left.joined(replace(left, means=self.means + offsets), 0.5)

    def _distances(self, points: np.ndarray) -> np.ndarray:
        """Squared, (components, points)."""
        whitened = (points - self.means[:, None]) @ np.linalg.inv(self.factors).mT
        return np.einsum("kpi,kpi->kp", whitened, whitened)

    def _parts(self, distances: np.ndarray) -> np.ndarray:
        degrees, size = self.degrees[:, None], self.means.shape[1]
        return self.log_constants[:, None] - (degrees + size) / 2 * np.log1p(distances / degrees)


def fit_mixture(
    draws: np.ndarray, effective: float, guess: Mixture, generator: np.random.Generator
) -> Mixture:
    """For (chains, draws, parameters) worth `effective` independent ones.

    `guess` has one component, and is kept in part as far as that helps. How far, the degrees of
    freedom and the number of components are each chosen on draws that were held out.
    """
    draws = draws[:, :: -(-draws[..., 0].size // _MOST_DRAWS)]
    blocks = np.array_split(draws.reshape(-1, draws.shape[2]), 16)
    fitted, held = np.vstack(blocks[::2]), np.vstack(blocks[1::2])
    everything = np.vstack(blocks)
    some_chains, other_chains = np.array_split(everything, 2)

    def score(mixture: Mixture) -> float:
        return float(mixture.log_density(held).mean())

    def score_on_other_chains(kept: float) -> float:
        """Neighbouring blocks of a slow chain are too alike to show a shape that is overfitted."""
        return float(one(some_chains, 10 + size, kept).log_density(other_chains).mean())

    def one(points: np.ndarray, degrees: int, kept: float) -> Mixture:
        first = replace(guess, degrees=np.array([degrees]))
        found = first.refined(points, effective * len(points) / len(everything), 4)
        scales = [m.factors[0] @ m.factors[0].T for m in (guess, found)]
        return Mixture.single(found.means[0], kept * scales[0] + (1 - kept) * scales[1], degrees)

    size = draws.shape[2]
    kept = max((0, 0.4, 0.7, 0.9), key=score_on_other_chains)
    degrees = max((4, 7 + size // 2, 12 + 2 * size), key=lambda df: score(one(fitted, df, kept)))
    best = trial = one(fitted, degrees, kept)
    for _ in range(int(math.log2(_MOST_COMPONENTS))):
        if kept > 0.5 or effective < 8 * len(trial.weights) * (size + 2):
            break
        trial = replace(trial, degrees=np.maximum(trial.degrees, 7))
        trial = trial.split(generator).refined(fitted, effective / 2, 20)
        if score(trial) > score(best) + _WORTHWHILE_GAIN:
            best = trial
        else:
            break
    if len(best.weights) == 1:
        return one(everything, degrees, kept)
    return best.refined(everything, effective, 8)


def defended(mixture: Mixture, draws: np.ndarray) -> Mixture:
    """A little wider, and with broad components where the draws were too few to show the tails.

    A skewed parameter, such as the log of a rate that may be zero, has one long tail. That gets
    a component of its own, as a broad one seldom strays along a single axis.
    """
    points = draws.reshape(-1, draws.shape[-1])
    size, centre = points.shape[1], points.mean(axis=0)
    own = np.einsum("k,kij->ij", mixture.weights, mixture.factors @ mixture.factors.mT)
    spread = np.atleast_2d(np.cov(points.T)) + 0.1 * own
    mixture = replace(mixture, factors=mixture.factors * (1 + 0.1 / size))
    mixture = mixture.joined(Mixture.single(centre, 1.5 * spread, 3), 0.04)
    skews = ((points - centre) ** 3).mean(axis=0) / np.diag(spread) ** 1.5
    for k in np.argsort(-np.abs(skews))[:_MOST_TAILS]:
        if abs(skews[k]) > _SKEWED:
            tail = points[np.argsort(-skews[k] * points[:, k])[: len(points) // 20 + 1]].mean(
                axis=0
            )
            reach = tail - centre
            mixture = mixture.joined(
                Mixture.single(tail, spread + np.outer(reach, reach) / 2, 4), 0.06
            )
    return mixture


def patched(mixture: Mixture, draws: np.ndarray) -> Mixture:
    """With a small component wherever a chain lingered, as the mixture is too thin there."""
    points, stays = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_counts=True)
    size = points.shape[1]
    neighbours, usual = 10 * (size + 1), stays.mean()
    if len(points) < 4 * neighbours:
        return mixture
    whitened = points @ np.linalg.inv(_factor(np.atleast_2d(np.cov(points.T)))).T
    for _ in range(_MOST_PATCHES):
        longest = stays.argmax()
        if stays[longest] < _LINGERING * usual:
            break
        near = np.argsort(((whitened - whitened[longest]) ** 2).sum(axis=1))[:neighbours]
        gaps = points[near] - points[longest]
        mixture = mixture.joined(
            Mixture.single(points[longest], gaps.T @ gaps / neighbours, 4), 0.02
        )
        stays[near] = 0
    return mixture


def _factor(scales: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(scales + 1e-10 * scales * np.eye(scales.shape[-1]))
