"""Coordinates in which a hierarchical posterior is nearly a product of independent parts.

Each unit's log-likelihood is approximated by a quadratic, its site. With a normal stand-in for the
prior, that makes the unit's own parameters normal given the shared ones, and their standardised
values, the deviates, nearly independent of everything else. Moving the shared parameters with the
deviates held carries every unit along any ridge. It is the non-centred move where a spread is
small and the centred one where it is large, so there is no funnel (Papaspiliopoulos, Roberts and
Sköld 2007; Tan 2021). The map is exact whatever the sites, which affect only the efficiency.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skm_infer.groups import Layout
from skm_infer.mcmc.hierarchy import Hierarchy
from skm_infer.mcmc.priors import Priors

_WIDEST = 1e3  # sd of a prior's stand-in; and its inverse squared is negligible beside a site
_NARROWEST = 1e-100
_FAR = 3.0  # deviates


class Normals(NamedTuple):
    """A normal for each unit's own parameters: mean + factor @ deviates."""

    means: np.ndarray  # (..., units, own)
    factors: np.ndarray  # (..., units, own, own), triangular

    @property
    def log_volume(self) -> np.ndarray:
        """The log Jacobian of `values`, over all the units."""
        return np.log(np.diagonal(self.factors, axis1=-2, axis2=-1)).sum(axis=(-2, -1))

    def values(self, deviates: np.ndarray) -> np.ndarray:
        return self.means + (self.factors @ deviates[..., None])[..., 0]

    def deviates(self, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factors, (values - self.means)[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Transport:
    """The sites, on the sampling scale of `Hierarchy`."""

    layout: Layout
    anchor: np.ndarray  # the point about which they were fitted
    gradients: np.ndarray  # (units, own) of the log-likelihood there
    precisions: np.ndarray  # (units, own, all the model's parameters) minus its Hessian
    held: np.ndarray  # (units, own) typical deviates, for `Collapsed`

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.layout)

    def given(self, shared: np.ndarray) -> Normals:
        """The own parameters' approximate posterior at (..., shared) values."""
        hierarchy, own = self.hierarchy, self.hierarchy.own
        points = self.joined(shared, self.anchor[own])
        means, sds = hierarchy.own_moments(points)
        is_sound = np.isfinite(means) & np.isfinite(sds)
        points[..., own] = means = np.where(is_sound, means, self.anchor[own])
        sds = np.where(is_sound, sds, 1).clip(_NARROWEST, _WIDEST)
        offsets = (points - self.anchor)[..., hierarchy.sources, None]
        pulls = self.gradients[..., None] - self.precisions @ offsets
        # In units of the prior's sds, so that a spread of nearly 0 loses no precision.
        curvatures = self.precisions[..., hierarchy.own_columns]
        scaled = sds[..., None] * curvatures * sds[..., None, :] + np.eye(own.shape[1])
        factors = sds[..., None] * np.linalg.inv(np.linalg.cholesky(scaled)).mT
        return Normals(means + (factors @ (factors.mT @ pulls))[..., 0], factors)

    def joined(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Whole points, from (..., shared) and (..., units, own) values."""
        points = np.empty((*shared.shape[:-1], len(self.anchor)))
        points[..., self.hierarchy.shared], points[..., self.hierarchy.own] = shared, own
        return points

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shared values and the deviates."""
        shared = points[..., self.hierarchy.shared]
        return shared, self.given(shared).deviates(points[..., self.hierarchy.own])


class Collapsed(Priors):
    """The posterior as an ordinary one with few parameters, for choosing and checking the target.

    A point holds the shared parameters and then the first unit's deviates. The other units'
    are held, so each follows the shared ones, and its data count in every likelihood.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport, hierarchy = transport, transport.hierarchy
        self._size = len(hierarchy.shared)
        self.names = tuple(hierarchy.names[k] for k in (*hierarchy.shared, *hierarchy.own[0]))

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole, log_volume = self.expanded(points, self._transport.held)
        natural, log_density = self._transport.hierarchy.evaluate(whole)
        return natural, log_density + log_volume

    def expanded(self, points: np.ndarray, deviates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole points with the other units at these deviates, and the log Jacobian."""
        shared, first = np.split(points, [self._size], axis=-1)
        normals = self._transport.given(shared)
        deviates = np.array(np.broadcast_to(deviates, normals.means.shape))
        deviates[..., 0, :] = first
        return self._transport.joined(shared, normals.values(deviates)), normals.log_volume

    def collapsed(self, whole: np.ndarray) -> np.ndarray:
        shared, deviates = self._transport.split(whole)
        return np.concatenate([shared, deviates[..., 0, :]], axis=-1)

    def given_or(self, point: np.ndarray) -> np.ndarray:
        return point

    def spanning(self, points: np.ndarray) -> np.ndarray:
        """Also the first point with every unit far out, each way along each of its parameters."""
        transport, shared = self._transport, points[0, : self._size]
        normals = transport.given(shared)
        covariances = normals.factors @ normals.factors.mT
        ways = covariances / np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[..., None]
        far = normals.means + _FAR * np.concatenate([ways, -ways], axis=1).swapaxes(0, 1)
        whole = transport.joined(np.tile(shared, (len(far), 1)), far)
        return np.vstack([self.natural(points), transport.hierarchy.natural(whole)])
