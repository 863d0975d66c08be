"""What a caller hands to a run: its settings, somewhere to work and someone to tell."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from skm_infer.likelihoods.slices import host_here

Checkpoint = Mapping[str, np.ndarray]  # numbers and strings only, so `np.savez` needs no pickle


@dataclass(frozen=True)
class Request:
    """The user's settings. Whatever is None is chosen automatically."""

    seed: int
    dynamics: str | None = None
    filter: str | None = None
    sampler: str | None = None
    moves: str | None = None
    dt: float | None = None
    particles: int | None = None
    rho: float | None = None
    chains: int = 4
    target_ess: float | None = None
    iterations: int | None = None  # exactly so many kept iterations a chain
    max_iterations: int | None = None  # the cap on a chain when sampling to `target_ess`
    draws_only: bool = False  # leave out the paths, the evidence and the checks of a given target

    @property
    def kernel(self) -> str | None:
        """Its name in `mcmc.registry`, if that is settled."""
        return "mis" if self.sampler == "mis" else self.moves

    @property
    def may_run_on(self) -> bool:
        """Whether the run may go beyond `wanted_ess`, as long as that is cheap."""
        return not (self.target_ess or self.draws_only)

    @property
    def wanted_ess(self) -> float:
        """What counts as converged. Less will do by default if the length of the run is given."""
        return self.target_ess or (1000.0 if self.iterations is None else 400.0)


class Workers(Protocol):
    """Somewhere to run independent tasks: local threads or a cluster."""

    @property
    def jobs(self) -> int:
        """How many can run at once. No result may depend on it."""

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence) -> list:
        """`function(shared, item)` for each item, in order. All three can be pickled."""

    def map_with_help(self, function: Callable, shared: Any, items: Sequence, cost: float) -> list:
        """As `map`, but if workers would be idle, a task may get a `Host` on them as well.

        `cost` is the nanoseconds of work that a task can hand to its host at a time.
        """


class Threads:
    """`Workers` on up to `jobs` threads, one a core by default. Compiled loops release the GIL."""

    def __init__(self, jobs: int | None = None) -> None:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        self.jobs = jobs or len(usable) or os.cpu_count() or 1

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence) -> list:
        if self.jobs == 1 or len(items) <= 1:
            return [function(shared, item) for item in items]
        pool = ThreadPoolExecutor(min(self.jobs, len(items)))
        try:
            return list(pool.map(lambda item: function(shared, item), items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def map_with_help(self, function: Callable, shared: Any, items: Sequence, cost: float) -> list:
        """The tasks wait on threads of their own, so the pool never waits for itself."""
        if self.jobs <= len(items):
            return self.map(function, shared, items)
        with ThreadPoolExecutor(self.jobs) as pool:
            return self.map(partial(function, host=partial(host_here, map=pool.map)), shared, items)


class Monitor:
    """The caller's view of a run in progress. This one ignores everything."""

    def progress(self, stage: str, fraction: float | None, detail: str = "") -> None:
        """Called often, from the calling thread. May raise to abandon the run."""

    def announce(self, news: str) -> None:
        """Something that a waiting user should know now. Called from any thread."""

    def offer_checkpoint(self, make: Callable[[], Checkpoint]) -> None:
        """Called whenever the run could be resumed from `make()`. May raise to stop it."""
