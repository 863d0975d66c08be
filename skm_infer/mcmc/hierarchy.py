"""The joint prior of a hierarchical model, over the vector that its `Layout` describes.

Unlike that of `Priors`, this sampling scale is centred: each entry is a fixed function of its own
parameter, so the population's parameters can move while the likelihood's stay where they are.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from skm_infer.codegen.cache import compiled
from skm_infer.distributions.prior import Prior, from_sampling_scale
from skm_infer.groups import Layout
from skm_infer.likelihoods.streams import uniform
from skm_infer.mcmc.priors import Priors, call_in_place, load_density
from skm_infer.tracing.program import Memory, Program
from skm_infer.tracing.values import REAL, Number, dot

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
        priors = tuple(replace(prior, value=None) for prior in layout.priors)
        self._address, self._ends_address = _machine_code(priors, tuple(self.own_columns))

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
        size, own = len(self._priors), self.own_columns.tolist()
        rows = np.empty((*points.shape[:-1], len(self._distinct), size + 2 * len(own)))
        rows[..., :size] = points[..., self._distinct]
        _call_on_rows(self._ends_address, rows.reshape(-1, rows.shape[-1]))
        ends = rows[..., size:].reshape(*rows.shape[:-1], len(own), 2)
        for j, k in enumerate(own):
            ends[..., j, :] = self._priors[k].unconstrained(ends[..., j, :])
        return (ends[..., 1] + ends[..., 0]) / 2, (ends[..., 1] - ends[..., 0]) / 2

    def move_remote(self, point: np.ndarray, widths: np.ndarray, stream: np.ndarray) -> None:
        """Update each `remote` entry in place, by slice sampling within its width (Neal 2003)."""
        natural, terms = np.empty_like(point), np.empty(len(self.sources))
        _slice_sample(self._table, point, self.remote, widths, stream, natural, terms)

    @cached_property
    def _distinct(self) -> np.ndarray:
        """`sources`, or just one row if every unit's priors have the same arguments."""
        parents = {name for prior in self._priors for name in prior.parents}
        differ = any(prior.group for prior in self._priors if prior.name in parents)
        return self.sources if differ else self.sources[:1]

    @property
    def _table(self) -> tuple:
        return self._address, self.sources, self._weights, np.empty(2 * len(self._priors))


@lru_cache(maxsize=16)
def _machine_code(priors: tuple[Prior, ...], own: tuple[int, ...]) -> tuple[int, int]:
    """Two functions of one unit's point, as in `mcmc/priors.py`, and of the numbers that follow it.

    The first reads the weight of each term there. The second writes each own prior's values at one
    sd either side.
    """
    program, point, _, terms = _traced(priors)
    total = dot(terms, (point[len(priors) + k] for k in range(len(priors))))
    density = load_density(program, total)
    program, point, values, terms = _traced(priors)
    ends = (priors[k].member(values).from_normal(z) for k in own for z in (-1.0, 1.0))
    for i, end in enumerate(ends, len(priors)):
        point[i] = end
    return density, load_density(program, point[0])


def _traced(priors: tuple[Prior, ...]) -> tuple[Program, Memory, dict[str, Number], list[Number]]:
    """A program that leaves the natural values in its point; those by name; and their densities."""
    program, values, terms = Program(), dict[str, Number](), [0] * len(priors)
    point = Memory(program, "%point", REAL, False)
    for k, prior in sorted(enumerate(priors), key=lambda pair: pair[1].depth):
        if prior.given:
            x, terms[k] = prior.given.from_sampling_scale(values, point[k])
        else:
            x, terms[k] = from_sampling_scale(prior.distribution, point[k])
        point[k] = values[prior.name] = x
    return program, point, values, terms


@compiled(also=_ALSO)
def _call_on_rows(address: int, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        call_in_place(address, rows[i])


@compiled(also=_ALSO)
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


@compiled(also=_ALSO)
def _evaluate_all(table: tuple, points: np.ndarray, natural: np.ndarray, terms: np.ndarray) -> None:
    for i in range(len(points)):
        _evaluate(table, points[i], natural[i], terms[i])


@compiled(also=_ALSO)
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
