"""Proposals for the parameters, each with its exact Hastings correction.

An independent draw from the fitted mixture crosses the posterior in one step. An autoregressive
step is reversible for that mixture, and so still works where the fit is only roughly right.
A random walk needs no fit at all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skm_infer.codegen.cache import compiled
from skm_infer.likelihoods.streams import normal, uniform
from skm_infer.mcmc.mixture import Mixture

_INDEPENDENT, _AUTOREGRESSIVE, _WALK = range(3)
# A fresh draw leans away from the last point, which offsets the repeats that rejections make. The
# component, the t's scale and the normals are independent, so this too is reversible (Adler 1981).
_MIRRORED = 0.35
_SHORTEST_WALK = 0.05  # of its length: among mixed moves, short steps leave narrow places


class Move(NamedTuple):
    """One kind of move, as warm-up sees it. Lengths are relative to the mixture's scale."""

    length: float  # to begin with
    longest: float
    acceptance: float | None  # that the length should give; None if the length is fixed
    reach: Callable[[float], float]  # by length, the mean squared jump in posterior variances


INDEPENDENT = Move(1, 1, None, lambda length: 2)
AUTOREGRESSIVE = Move(0.5, 0.7, 0.35, lambda length: 2 - 2 * math.sqrt(1 - length**2))


def walk(size: int) -> Move:
    """Near the optimal scaling of Roberts, Gelman and Gilks (1997)."""
    return Move(2 / math.sqrt(size), 3 / math.sqrt(size), 0.25, lambda length: length**2 / 2)


class Proposal(NamedTuple):
    """A `Mixture`, with how often each of a kernel's moves is made and how far it goes."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    degrees: np.ndarray
    log_constants: np.ndarray
    chances: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture, chances: ArrayLike, lengths: ArrayLike) -> "Proposal":
        own = (mixture.weights, mixture.means, mixture.factors, mixture.degrees)
        arrays = (*own, mixture.log_constants, chances, lengths)
        return cls(*(np.array(array, dtype=float, order="C") for array in arrays))

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, self.factors, self.degrees)

    def new_room(self) -> np.ndarray:
        """Work space for the functions below."""
        return np.zeros((3, sum(self.means.shape)))


@compiled()
def propose_walk(
    proposal: Proposal, point: np.ndarray, new: np.ndarray, stream: np.ndarray, room: np.ndarray
) -> tuple[int, float]:
    """Fill `new`. Returns which move was made, and the log of its Hastings correction."""
    _step(proposal, 0, 1.0, proposal.lengths[0], point, new, stream, room[2])
    return 0, 0.0


@compiled()
def propose_mixed(
    proposal: Proposal, point: np.ndarray, new: np.ndarray, stream: np.ndarray, room: np.ndarray
) -> tuple[int, float]:
    """Likewise, for an independent draw, an autoregressive step or a walk."""
    move, shares, distances, normals = _pick(proposal.chances, stream), room[0], room[1], room[2]
    length, degrees = proposal.lengths[move], proposal.degrees
    if move == _WALK:
        length *= _SHORTEST_WALK ** (uniform(stream) ** 3)
        _step(proposal, _pick(proposal.weights, stream), 1.0, length, point, new, stream, normals)
        return move, 0.0
    before = _log_density(proposal, point, shares, distances, normals)
    k = _pick(shares[: len(degrees)], stream)  # with the t's scale, as if the mixture had drawn it
    spread = (degrees[k] + distances[k]) / _chi_square(degrees[k] + len(point), stream)
    if move == _INDEPENDENT:
        _whiten(proposal, k, point, normals)
        k, kept = _pick(proposal.weights, stream), -_MIRRORED / math.sqrt(spread)
        scale = math.sqrt(degrees[k] / _chi_square(degrees[k], stream))
        for i in range(len(point)):
            normals[i] = scale * (kept * normals[i] + math.sqrt(1 - _MIRRORED**2) * normal(stream))
        _place(proposal, k, 0.0, point, new, normals)
    else:  # a Crank-Nicolson step
        kept = math.sqrt(1 - length * length)
        _step(proposal, k, kept, length * math.sqrt(spread), point, new, stream, normals)
    return move, before - _log_density(proposal, new, shares, distances, normals)


@compiled()
def _step(
    proposal: Proposal,
    k: int,
    kept: float,
    scale: float,
    point: np.ndarray,
    new: np.ndarray,
    stream: np.ndarray,
    normals: np.ndarray,
) -> None:
    """Keep a share of the point's offset from component k, and add normal noise of its shape."""
    for i in range(len(point)):
        normals[i] = normal(stream) * scale
    _place(proposal, k, kept, point, new, normals)


@compiled()
def _place(
    proposal: Proposal, k: int, kept: float, point: np.ndarray, new: np.ndarray, noise: np.ndarray
) -> None:
    for i in range(len(point)):
        new[i] = proposal.means[k, i] + kept * (point[i] - proposal.means[k, i])
        for j in range(i + 1):
            new[i] += proposal.factors[k, i, j] * noise[j]


@compiled()
def _whiten(proposal: Proposal, k: int, point: np.ndarray, offsets: np.ndarray) -> float:
    """Fill in the point's offsets along component k's axes. Returns its squared distance."""
    distance = 0.0
    for i in range(len(point)):
        gap = point[i] - proposal.means[k, i]
        for j in range(i):
            gap -= proposal.factors[k, i, j] * offsets[j]
        offsets[i] = gap / proposal.factors[k, i, i]
        distance += offsets[i] * offsets[i]
    return distance


@compiled()
def _log_density(
    proposal: Proposal,
    point: np.ndarray,
    shares: np.ndarray,
    distances: np.ndarray,
    room: np.ndarray,
) -> float:
    """Also fills in each component's share of the density, and its squared distance."""
    size, components, largest = len(point), len(proposal.weights), -math.inf
    for k in range(components):
        distances[k], degrees = _whiten(proposal, k, point, room), proposal.degrees[k]
        shares[k] = proposal.log_constants[k] - (degrees + size) / 2 * math.log1p(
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


@compiled()
def _pick(chances: np.ndarray, stream: np.ndarray) -> int:
    level = uniform(stream)
    for k in range(len(chances) - 1):
        level -= chances[k]
        if level < 0:
            return k
    return len(chances) - 1


@compiled()
def _chi_square(degrees: float, stream: np.ndarray) -> float:
    total = normal(stream) ** 2 if degrees % 2 else 0.0
    for _ in range(int(degrees // 2)):
        total -= 2 * math.log(uniform(stream))
    return total
