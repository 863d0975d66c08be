"""A population's likelihood as a sum over slices of its units, which workers can share.

The cost model cuts the slices and each has its own random stream, so the result is the same
wherever they are evaluated. A slice's auxiliary variables stay with it between evaluations.
"""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from skm_infer.likelihoods.base import BROKEN, Likelihood, Terms
from skm_infer.likelihoods.streams import uniform

# Each slice adds some 0.1 ms, even on one thread. So their number goes as the root of the cost.
_UNIT_COST = 1e6  # nanoseconds: 2 slices from 4 ms, 4 from 16 ms
_MOST_SLICES = 32

Ask = Callable[[Callable], list]  # calls a function on each of some objects, wherever they are
Host = Callable[[Callable, Any, Sequence], Ask]  # keeps `make(shared, item)` for each item


def host_here(make: Callable, shared: Any, items: Sequence, map: Callable = map) -> Ask:
    """A `Host` in this process. Given a pool's `map`, it works on that pool's threads."""
    objects = list(map(partial(make, shared), items))
    return lambda function: list(map(function, objects))


class Divisible(Likelihood):
    """One that can be restricted to some of its units."""

    @abstractmethod
    def part(self, nodes: np.ndarray) -> Likelihood:
        """As `Schedule.part`. Given the same auxiliary variables, its terms are the whole's."""

    @property
    def auxiliary_owners(self) -> np.ndarray:
        """The experiment of each row of the auxiliary variables."""
        return np.zeros(0, int)

    @property
    def dealt_together(self) -> int:
        """How many successive units should stay in one slice."""
        return 1

    @cached_property
    def slice_of(self) -> np.ndarray:
        """(nodes,) labels. Units are dealt in turn, since their cost may follow their order."""
        most = int(math.log2(np.clip(math.sqrt(self.cost / _UNIT_COST), 1, _MOST_SLICES)))
        return self.schedule.units // self.dealt_together % 2**most

    @cached_property
    def slices(self) -> tuple[Likelihood, ...]:
        return tuple(self.part(self.slice_of == k) for k in range(self.slice_of.max() + 1))


def is_sliced(likelihood: Likelihood) -> bool:
    return isinstance(likelihood, Divisible) and bool(likelihood.slice_of.any())


class Evaluator:
    """A likelihood's `Routines` and `kept_auxiliary`, on a workspace of their own."""

    seconds_elsewhere = 0.0

    def __init__(self, likelihood: Likelihood, auxiliary: np.ndarray, with_paths: bool) -> None:
        self._alive = likelihood.workspace(auxiliary, with_paths)
        work = self._alive.__enter__()
        self.evaluate, self.draw_path = (partial(each, work) for each in likelihood.routines)
        self.kept_auxiliary = partial(likelihood.kept_auxiliary, work)


class SlicedEvaluator:
    """As an `Evaluator`, by one for each slice. It does not note where a term fell to zero."""

    def __init__(self, whole: Any, auxiliary: np.ndarray, with_paths: bool, host: Host) -> None:
        self._of_node, self._count = whole.slice_of, len(whole.slices)
        of_experiment = self._of_node[whole.schedule.bounds[:-1]]
        self._of_row = of_experiment[whole.auxiliary_owners]
        self._order = np.argsort(of_experiment, kind="stable")
        items = [(k, auxiliary[self._of_row == k], with_paths) for k in range(self._count)]
        self._ask = host(_Slice, whole, items)
        self.seconds_elsewhere = 0.0  # of CPU time, beyond the calling thread's

    def evaluate(self, terms: Terms, rho: float, stream: np.ndarray) -> None:
        values, broken = zip(*self._each(_Slice.evaluate, terms, stream, rho), strict=True)
        terms.values[1 - terms.kept[self._order], self._order] = np.concatenate(values)
        terms.notes[BROKEN] += any(broken)

    def draw_path(self, terms: Terms, stream: np.ndarray, path: np.ndarray) -> None:
        path[:] = _merged(self._each(_Slice.draw_path, terms, stream), self._of_node)

    def kept_auxiliary(self, terms: Terms) -> np.ndarray:
        unused = np.zeros(1, np.uint64)
        return _merged(self._each(_Slice.kept_auxiliary, terms, unused), self._of_row)

    def _each(self, method: Callable, terms: Terms, stream: np.ndarray, *more: float) -> list:
        streams = np.array([[uniform(stream) * 2**64] for _ in range(self._count)], np.uint64)
        began = time.thread_time()
        answers = self._ask(partial(_answer, method, terms.parameters, terms.kept, streams, more))
        self.seconds_elsewhere += began - time.thread_time() + sum(each[1] for each in answers)
        return [each[0] for each in answers]


class _Slice:
    """One slice's `Evaluator`. Its methods return what they find, which may have to travel."""

    def __init__(self, whole: Divisible, item: tuple[int, np.ndarray, bool]) -> None:
        self.number, auxiliary, with_paths = item
        self.experiments = np.flatnonzero(whole.slice_of[whole.schedule.bounds[:-1]] == self.number)
        self._part = whole.slices[self.number]
        self._evaluator = Evaluator(self._part, auxiliary, with_paths)

    def evaluate(self, terms: Terms, stream: np.ndarray, rho: float) -> tuple[np.ndarray, int]:
        self._evaluator.evaluate(terms, rho, stream)
        return terms.values[0] + terms.values[1], terms.notes[BROKEN]  # the kept copy is 0

    def draw_path(self, terms: Terms, stream: np.ndarray) -> np.ndarray:
        path = np.zeros((len(self._part.schedule.nodes), self._part.model.structure.states))
        self._evaluator.draw_path(terms, stream, path)
        return path

    def kept_auxiliary(self, terms: Terms, stream: np.ndarray) -> np.ndarray:
        return self._evaluator.kept_auxiliary(terms)


def _answer(
    method: Callable,
    parameters: np.ndarray,
    kept: np.ndarray,
    streams: np.ndarray,
    more: tuple,
    own: _Slice,
) -> tuple[Any, float]:
    """A method's result for one slice, and its CPU time."""
    began, kept = time.thread_time(), kept[own.experiments]
    terms = Terms(parameters, np.zeros((2, len(kept))), kept, np.array([-1, 0]))
    return method(own, terms, streams[own.number].copy(), *more), time.thread_time() - began


def _merged(parts: Sequence[np.ndarray], labels: np.ndarray) -> np.ndarray:
    """The slices' rows, in the order of the whole."""
    rows = np.concatenate(parts)
    rows[np.argsort(labels, kind="stable")] = rows.copy()
    return rows
