"""The joint prior on the sampling scale (see `distributions/prior.py`), as machine code."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from skm_infer.codegen import machine
from skm_infer.codegen.cache import compiled
from skm_infer.codegen.calling import emit_call
from skm_infer.distributions.location_scale import Normal
from skm_infer.distributions.prior import Prior, from_sampling_scale
from skm_infer.tracing.program import Memory, Program
from skm_infer.tracing.values import REAL, Number

_DEVIATE = Normal(0, 1)


class Priors:
    """Points are arrays whose last axis runs over the parameters.

    A parameter whose prior has estimated arguments is non-centred: its sampling scale is the
    normal deviate of its quantile, so that the joint density has a mode however small a spread is.
    `table` is what `log_prior` needs: the address of the machine code, once for each parameter.
    """

    def __init__(self, priors: Sequence[Prior]) -> None:
        self._priors = priors
        address = _machine_code(tuple(replace(prior, value=None) for prior in priors))
        self.names = tuple(prior.name for prior in priors)
        self.table = np.full(len(priors), address, np.int64)

    def __reduce__(self) -> tuple:
        return Priors, (self._priors,)

    @property
    def is_unbounded(self) -> np.ndarray:
        """(parameters,) whether the sampling scale is no logarithm or logit."""
        return np.array([prior.is_unbounded or bool(prior.given) for prior in self._priors], bool)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points on the natural scale, and their log densities on the sampling scale."""
        flat = np.array(points, dtype=float, order="C").reshape(
            math.prod(np.shape(points)[:-1]), len(self.table)
        )
        natural, densities = np.empty_like(flat), np.empty(len(flat))
        _evaluate_all(self.table, flat, natural, densities)
        return natural.reshape(points.shape), densities.reshape(points.shape[:-1])

    def natural(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points)[0]

    def unconstrained(self, natural: np.ndarray) -> np.ndarray:
        """Values on the edge of their support come out large but finite."""
        points = np.array(natural, dtype=float)
        values = dict(zip(self.names, np.moveaxis(points.copy(), -1, 0), strict=True))
        for k, prior in enumerate(self._priors):
            x = values[prior.name]
            points[..., k] = (
                prior.given.deviate(values, x) if prior.given else prior.unconstrained(x)
            )
        return points

    def spanning(self, points: np.ndarray) -> np.ndarray:
        """Natural values that reach as far as those of a posterior with these draws would."""
        return self.natural(points)

    def given_or(self, point: np.ndarray) -> np.ndarray:
        """The model's own values, and the point's where it has none."""
        given = self.unconstrained(np.array([prior.value for prior in self._priors], dtype=float))
        return np.where(np.isfinite(given), given, point)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        columns = [prior.draw(generator, count) for prior in self._priors]
        points = self.unconstrained(np.stack(columns, axis=1))
        is_given = np.array([bool(prior.given) for prior in self._priors])
        points[:, is_given] = generator.standard_normal((count, is_given.sum()))
        return points


@lru_cache(maxsize=64)
def _machine_code(priors: tuple[Prior, ...]) -> int:
    """`double f(double *point)`, which returns the log density and leaves the natural values."""
    program, first = Program(), 0
    point, total = Memory(program, "%point", REAL, False), program.cell(0, varying=False)
    # Loops keep the blocks of code short: LLVM's time grows faster than their length.
    for distribution, alike in groupby(_DEVIATE if p.given else p.distribution for p in priors):
        end = first + len(list(alike))
        for k in program.loop(first, end):
            point[k], log_density = from_sampling_scale(distribution, point[k])
            total.value += log_density
        first = end
    position = {prior.name: k for k, prior in enumerate(priors)}
    for prior in sorted((prior for prior in priors if prior.given), key=lambda p: p.depth):
        at, parents = position[prior.name], {name: point[position[name]] for name in prior.parents}
        point[at] = prior.member(parents).from_normal(point[at])
    return load_density(program, total.value)


def load_density(program: Program, result: Number) -> int:
    """The address of `double f(double *point)`."""
    function = program.define(f"double @{machine.ENTRY}(ptr %point)", str(result))
    return machine.load("\n".join([*program.shared.values(), function]))


def _call(typing_context: Any, address: Any, point: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(point)(context, builder, arguments[1]).data
        called = types.float64(types.CPointer(types.float64))
        return emit_call(context, builder, arguments[0], called, [data])

    is_contiguous = point.layout == "C" and point.dtype == types.float64
    return (types.float64(types.int64, point), generate) if is_contiguous else None


call_in_place: Any = intrinsic(_call)


@compiled(also=["skm_infer.codegen.calling"])
def log_prior(table: np.ndarray, point: np.ndarray, natural: np.ndarray) -> float:
    """The density at one point. Its natural values are written to `natural`."""
    for k in range(len(table)):
        natural[k] = point[k]
    return call_in_place(table[0], natural) if len(table) else 0.0


@compiled(also=["skm_infer.codegen.calling"])
def _evaluate_all(
    table: np.ndarray, points: np.ndarray, natural: np.ndarray, densities: np.ndarray
) -> None:
    for i in range(len(points)):
        densities[i] = log_prior(table, points[i], natural[i])
