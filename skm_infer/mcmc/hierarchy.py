"""The joint prior of a hierarchical model, over the vector that its `Layout` describes.

Unlike that of `Priors`, this sampling scale is centred: each entry is a fixed function of its own
parameter, so the population's parameters can move while the likelihood's stay where they are.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.distributions.prior import Prior, from_sampling_scale
from skm_infer.groups import Layout
from skm_infer.likelihoods.streams import uniform
from skm_infer.mcmc.priors import Priors, call_in_place, load_density
from skm_infer.tracing.program import Memory, Program
from skm_infer.tracing.values import REAL, Number

_ONE_SD = np.array([-1.0, 1.0])
_ALSO = ["skm_infer.codegen.calling"]


class Hierarchy(Priors):
    """Each entry of a point is one unit's `own`, or else `shared`.

    Experiments fall into `Layout.units`. The own parameters are those that have a value for each
    unit; if there is but one unit, those whose priors have estimated arguments.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.names, self._priors = layout, layout.names, layout.priors
        self.sources = layout.sources[[members[0] for members in layout.units]]
        units, sizes = len(self.sources), np.bincount(layout.columns)
        is_own = np.array([bool(prior.given) for prior in layout.priors])
        self.own_columns = np.flatnonzero(is_own if units == 1 else sizes == units)
        self.own = self.sources[:, self.own_columns]
        self.shared = np.setdiff1d(np.arange(len(self.names)), self.own)
        self.unit_of = layout.unit_of
        # An entry's density is computed for each unit that uses it, and must count once in all.
        self._weights = 1 / np.bincount(self.sources.ravel())[self.sources]
        self._address = _machine_code(tuple(replace(p, value=None) for p in layout.priors))

    def __reduce__(self) -> tuple:
        return Hierarchy, (self.layout,)

    @cached_property
    def remote(self) -> np.ndarray:
        """The shared entries on which no likelihood depends: the population's parameters."""
        is_direct = np.array([prior.is_direct for prior in self._priors])[self.layout.columns]
        return self.shared[~is_direct[self.shared]]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        natural, by_unit = self.by_unit(points)
        return natural, by_unit.sum(axis=-1)

    def by_unit(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The natural values, and the log density as (..., units) terms. None is NaN."""
        flat = np.array(points, float, order="C").reshape(-1, len(self.names))
        natural, terms = np.empty_like(flat), np.empty((len(flat), len(self.sources)))
        _evaluate_all(self._table, flat, natural, terms)
        return natural.reshape(points.shape), terms.reshape(*points.shape[:-1], len(self.sources))

    def unconstrained(self, natural: np.ndarray) -> np.ndarray:
        points = np.array(natural, float)
        for k, prior in enumerate(self._priors):
            entries = self.layout.columns == k
            points[..., entries] = prior.unconstrained(points[..., entries])
        return points

    def from_alike(self, points: np.ndarray) -> np.ndarray:
        """From points of the model's plain `Priors`, whose values every group then shares."""
        return self.unconstrained(Priors(self._priors).natural(points)[..., self.layout.columns])

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """In each draw, all groups have the same values."""
        return self.from_alike(Priors(self._priors).draw(generator, count))

    def given_or(self, point: np.ndarray) -> np.ndarray:
        values = np.array([prior.value for prior in self._priors], float)[self.layout.columns]
        return np.where(np.isnan(values), point, self.unconstrained(values))

    def own_moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds (..., units, own) of normals that match the own priors at one sd."""
        natural, ends = self.natural(points), np.empty((*points.shape[:-1], *self.own.shape, 2))
        values: Mapping = {
            prior.name: natural[..., entries, None]
            for prior, entries in zip(self._priors, self._distinct, strict=True)
        }
        for j, k in enumerate(self.own_columns.tolist()):
            prior = self._priors[k]
            ends[..., j, :] = prior.unconstrained(prior.member(values).from_normal(_ONE_SD))
        return (ends[..., 1] + ends[..., 0]) / 2, (ends[..., 1] - ends[..., 0]) / 2

    def move_remote(self, point: np.ndarray, widths: np.ndarray, stream: np.ndarray) -> None:
        """Update each `remote` entry in place, by slice sampling within its width (Neal 2003)."""
        natural, terms = np.empty_like(point), np.empty(len(self.sources))
        _slice_sample(self._table, point, self.remote, widths, stream, natural, terms)

    @cached_property
    def _distinct(self) -> list[np.ndarray]:
        """Each parameter's entry for each unit, or just one if that serves all."""
        return [each if np.ptp(each) else each[:1] for each in self.sources.T]

    @property
    def _table(self) -> tuple:
        return self._address, self.sources, self._weights, np.empty(2 * len(self._priors))


@lru_cache(maxsize=16)
def _machine_code(priors: tuple[Prior, ...]) -> int:
    """As in `mcmc/priors.py` for one unit's point, which is followed by each term's weight."""
    program, total, values = Program(), 0, dict[str, Number]()
    point = Memory(program, "%point", REAL, False)
    for k, prior in sorted(enumerate(priors), key=lambda pair: pair[1].depth):
        if prior.given:
            x, log_density = prior.given.from_sampling_scale(values, point[k])
        else:
            x, log_density = from_sampling_scale(prior.distribution, point[k])
        point[k] = values[prior.name] = x
        total += log_density * point[len(priors) + k]
    return load_density(program, total)


@compiled(_nrt=False, also=_ALSO)
def _evaluate(table: tuple, point: np.ndarray, natural: np.ndarray, terms: np.ndarray) -> float:
    address, sources, weights, room = table
    size, total = sources.shape[1], 0.0
    for unit in range(len(sources)):
        for k in range(size):
            room[k], room[size + k] = point[sources[unit, k]], weights[unit, k]
        term = call_in_place(address, room)
        terms[unit] = term if term < math.inf else -math.inf
        total += terms[unit]
        for k in range(size):
            natural[sources[unit, k]] = room[k]
    return total


@compiled(_nrt=False, also=_ALSO)
def _evaluate_all(table: tuple, points: np.ndarray, natural: np.ndarray, terms: np.ndarray) -> None:
    for i in range(len(points)):
        _evaluate(table, points[i], natural[i], terms[i])


@compiled(_nrt=False, also=_ALSO)
def _slice_sample(
    table: tuple,
    point: np.ndarray,
    entries: np.ndarray,
    widths: np.ndarray,
    stream: np.ndarray,
    natural: np.ndarray,
    terms: np.ndarray,
) -> None:
    density = _evaluate(table, point, natural, terms)
    for j, k in enumerate(entries):
        level, old = density + math.log(uniform(stream)), point[k]
        low = old - widths[j] * uniform(stream)
        high = low + widths[j]
        while True:
            point[k] = low + (high - low) * uniform(stream)
            density = _evaluate(table, point, natural, terms)
            if density >= level or point[k] == old:
                break
            low, high = (point[k], high) if point[k] < old else (low, point[k])
