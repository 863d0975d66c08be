"""Proposals for the parameters. Three kinds are mixed, and each is corrected exactly.

An independent draw from the fitted mixture crosses the posterior in one step. An autoregressive
step is reversible for that mixture, and so still works where the fit is only roughly right.
A random walk needs no fit at all.
"""

import math
from typing import NamedTuple

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.streams import normal, uniform
from skm_infer.mcmc.mixture import Mixture

INDEPENDENT, AUTOREGRESSIVE, WALK = KINDS = range(3)
GLIDE = AUTOREGRESSIVE  # which a sampler that glides does not use


class Moves(NamedTuple):
    """A `Mixture`, with how often each kind of move is made and how far it goes."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    degrees: np.ndarray
    log_constants: np.ndarray
    chances: np.ndarray  # by kind
    lengths: np.ndarray  # by kind, relative to a component's scale

    @classmethod
    def of(cls, mixture: Mixture, chances: np.ndarray, lengths: np.ndarray) -> "Moves":
        arrays = (mixture.weights, mixture.means, mixture.factors, mixture.degrees)
        arrays_ = (*arrays, mixture.log_constants, chances, lengths)
        return cls(*(np.array(array, dtype=float, order="C") for array in arrays_))

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, self.factors, self.degrees)


@compiled(_nrt=False)
def propose(
    moves: Moves, point: np.ndarray, proposed: np.ndarray, stream: np.ndarray, room: np.ndarray
) -> tuple[int, float]:
    """Fill `proposed`. Returns the kind of move and the log of its Hastings correction.

    `room` is work space of shape (3, components + parameters).
    """
    size, kind = len(point), _pick(moves.chances, stream)
    shares, distances, normals = room[0], room[1], room[2]
    before = 0.0 if kind == WALK else _log_density(moves, point, shares, distances, normals)
    length = moves.lengths[kind]
    if kind == AUTOREGRESSIVE:
        k = _pick(shares[: len(moves.weights)], stream)
        kept = math.sqrt(1 - length * length)
        spread = (moves.degrees[k] + distances[k]) / _chi_square(moves.degrees[k] + size, stream)
    else:
        k = _pick(moves.weights, stream)
        kept, spread = 1.0, 1.0
        if kind == INDEPENDENT:
            kept, spread = 0.0, moves.degrees[k] / _chi_square(moves.degrees[k], stream)
        elif moves.chances[WALK] < 1:  # short steps can leave a narrow place that others cannot
            length *= 0.05 ** (uniform(stream) ** 3)
    for i in range(size):
        normals[i] = normal(stream) * length * math.sqrt(spread)
        proposed[i] = moves.means[k, i] + kept * (point[i] - moves.means[k, i])
        for j in range(i + 1):
            proposed[i] += moves.factors[k, i, j] * normals[j]
    if kind == WALK:
        return kind, 0.0
    return kind, before - _log_density(moves, proposed, shares, distances, normals)


@compiled(_nrt=False)
def _log_density(
    moves: Moves, point: np.ndarray, shares: np.ndarray, distances: np.ndarray, room: np.ndarray
) -> float:
    """Also fills in each component's share of the density, and its squared distance."""
    size, components, largest = len(point), len(moves.weights), -math.inf
    for k in range(components):
        distances[k] = 0.0
        for i in range(size):
            gap = point[i] - moves.means[k, i]
            for j in range(i):
                gap -= moves.factors[k, i, j] * room[j]
            room[i] = gap / moves.factors[k, i, i]
            distances[k] += room[i] * room[i]
        degrees = moves.degrees[k]
        shares[k] = moves.log_constants[k] - (degrees + size) / 2 * math.log1p(
            distances[k] / degrees
        )
        largest = max(largest, shares[k])
    total = 0.0
    for k in range(components):
        shares[k] = math.exp(shares[k] - largest)
        total += shares[k]
    for k in range(components):
        shares[k] /= total
    return largest + math.log(total)


@compiled(_nrt=False)
def _pick(chances: np.ndarray, stream: np.ndarray) -> int:
    level = uniform(stream)
    for k in range(len(chances) - 1):
        level -= chances[k]
        if level < 0:
            return k
    return len(chances) - 1


@compiled(_nrt=False)
def _chi_square(degrees: float, stream: np.ndarray) -> float:
    total = normal(stream) ** 2 if degrees % 2 else 0.0
    for _ in range(int(degrees // 2)):
        total -= 2 * math.log(uniform(stream))
    return total
