"""The interface through which every kernel and adapter sees a likelihood, exact or estimated."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.likelihoods.schedule import Schedule

DEATH_NODE, BROKEN = range(2)  # the entries of `Terms.notes`


class Terms(NamedTuple):
    """A log-likelihood as a sum over the experiments, in two copies: the kept one and a trial.

    A likelihood holds each experiment's auxiliary variables in two copies likewise. A kernel
    accepts an experiment's trial by flipping its entry of `kept`.
    """

    parameters: np.ndarray  # (parameters,) on the natural scale; the caller fills it in
    values: np.ndarray  # (2, experiments)
    kept: np.ndarray  # (experiments,) 0 or 1
    notes: np.ndarray  # the last node at which a term fell to zero; the evaluations that met a NaN

    @classmethod
    def of(cls, likelihood: "Likelihood") -> "Terms":
        size, count = likelihood.sources.max(initial=-1) + 1, len(likelihood.sources)
        return cls(np.zeros(size), np.zeros((2, count)), np.zeros(count, int), np.array([-1, 0]))


class Routines(NamedTuple):
    """A likelihood's inner functions. If both are compiled, so is the chain that calls them.

    `evaluate(work, terms, rho, stream)` fills each experiment's trial term, with auxiliary
    variables that have correlation rho with its kept ones, and returns the sum. No term is NaN.

    `draw_path(work, terms, stream, path)` fills path (nodes, states) with a draw from the
    smoothing distribution at `terms.parameters`, at which the kept terms were evaluated.
    """

    evaluate: Callable[..., float]
    draw_path: Callable[..., None]


@dataclass(frozen=True)
class Estimates:
    """Log-likelihoods at several points, and what went wrong in making them."""

    values: np.ndarray
    death_node: int  # where a term last fell to zero; -1 if none did
    broken: int  # how many met a weight that was NaN


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A pure function of parameters and auxiliary variables, whose mean is the likelihood.

    It holds no buffers, so threads can share it and a cluster can be sent it. A checkpoint
    stores its fields, which are numbers, strings, arrays or dataclasses of those.
    """

    model: CompiledModel
    schedule: Schedule

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """`filter` and `particles`, as the summary reports them."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nanoseconds an evaluation, by a rough model. Choices use this and never a clock."""

    @property
    @abstractmethod
    def routines(self) -> Routines: ...

    @abstractmethod
    def workspace(self, auxiliary: np.ndarray, with_paths: bool) -> AbstractContextManager[Any]:
        """One thread's `work`, valid inside the block, whose copy 0 is these variables."""

    @cached_property
    def sources(self) -> np.ndarray:
        """`Schedule.sources`, for this model."""
        return self.schedule.sources(len(self.model.priors))

    @property
    def is_noisy(self) -> bool:
        """Whether its value depends on auxiliary variables."""
        return False

    @property
    def unbiased(self) -> "Likelihood":
        """Itself, unless it only approximates its target's likelihood."""
        return self

    @property
    def path_cost(self) -> float:
        """Nanoseconds for `draw_path`."""
        return 0.0

    def new_auxiliary(self, stream: np.ndarray) -> np.ndarray:
        """Auxiliary variables from their own distribution, in a layout that only it knows."""
        return np.zeros(0)

    def kept_auxiliary(self, work: Any, terms: Terms) -> np.ndarray:
        """A copy of those that the kept terms were evaluated with."""
        return np.zeros(0)

    def estimates(
        self, points: np.ndarray, stream: np.ndarray, rhos: np.ndarray | None = None
    ) -> Estimates:
        """One at each of (points, parameters); independent, unless `rhos` link each to the last."""
        values, terms, stream = np.empty(len(points)), Terms.of(self), stream.copy()
        evaluate = self.routines.evaluate
        with self.workspace(self.new_auxiliary(stream), with_paths=False) as work:
            for index, point in enumerate(points):
                terms.parameters[:] = point
                rho = 0.0 if rhos is None else float(rhos[index])
                values[index] = evaluate(work, terms, rho, stream)
                terms.kept[:] ^= 1
        return Estimates(values, *map(int, terms.notes))
