"""What a caller hands to the samplers, and what it gets back. Light to import."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

Checkpoint = Mapping[str, np.ndarray]  # numbers and strings only, so `np.savez` needs no pickle


@dataclass(frozen=True)
class Request:
    """The user's settings. Whatever is None is chosen automatically."""

    seed: int
    dynamics: str | None = None  # cle, leap, exact
    filter: str | None = None  # bootstrap, bridge, guided
    sampler: str | None = None  # cpmmh, pmmh, mis
    moves: str | None = None  # mixed, walk
    dt: float | None = None
    particles: int | None = None
    rho: float | None = None
    chains: int = 4
    target_ess: float | None = None
    iterations: int | None = None  # exactly so many kept iterations a chain
    max_iterations: int | None = None  # the cap on a chain when sampling to `target_ess`
    draws_only: bool = False  # leave out the paths, the evidence and the check of the step

    @property
    def wanted_ess(self) -> float:
        """What counts as converged. Less will do by default if the length of the run is given."""
        return self.target_ess or (1000.0 if self.iterations is None else 400.0)


class Workers(Protocol):
    """Somewhere to run independent tasks: local threads or a cluster."""

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence) -> list:
        """`function(shared, item)` for each item, in order. All three can be pickled."""


class Monitor:
    """The caller's view of a run in progress. This one ignores everything."""

    def progress(self, stage: str, fraction: float | None, detail: str = "") -> None:
        """Called often, from the calling thread. May raise to abandon the run."""

    def offer_checkpoint(self, make: Callable[[], Checkpoint]) -> None:
        """Called whenever the run could be resumed from `make()`. May raise to stop it."""


@dataclass(frozen=True, eq=False)
class Paths:
    """Draws of one experiment's states from the smoothing distribution."""

    times: np.ndarray  # (times,) the start and each distinct data time
    states: np.ndarray  # (chains, path draws, times, states)


@dataclass(frozen=True)
class Evidence:
    """The log evidence and its standard error, or else the reason that there is none."""

    value: float | None
    se: float | None
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished run."""

    names: tuple[str, ...]  # the estimated parameters
    draws: np.ndarray  # (chains, draws, parameters), on the natural scale
    unconstrained: np.ndarray  # the same draws on the sampling scale
    log_likelihood: np.ndarray  # (chains, draws) the chains' own estimates
    thinning: int  # iterations from one stored draw to the next
    acceptance: np.ndarray  # (chains,)
    longest_stay: np.ndarray  # (chains,) the most iterations spent at one point
    converged: bool
    reason: str | None  # why not, and what to try
    settings: dict[
        str, Any
    ]  # dynamics filter sampler moves dt particles rho chains iterations seed
    choices: dict[str, str]  # the reason for each setting that was chosen automatically
    warnings: tuple[str, ...]  # among them heavy-tailed weights, a coarse step, NaNs
    state_names: tuple[str, ...]  # `Network.states`, then "count(reaction)" for each one observed
    paths: tuple[Paths, ...]  # one for each experiment
    path_parameters: np.ndarray  # (chains, path draws, parameters) that go with the paths
    evidence: Evidence
    seconds: dict[str, float]  # compile, tune; sample is CPU time summed over the chains
    checkpoint: Checkpoint  # from which the run can be extended
    broken_estimates: int = 0  # kept iterations in which some weight was NaN, and so taken as 0


@dataclass(frozen=True)
class LikelihoodEstimate:
    """Repeated estimates of the likelihood at one point, summed up."""

    loglik: float  # the log of the mean estimate
    se: float  # its standard error
    variance: float  # of the log estimates
    particles: int
    seconds: float
    settings: dict[str, Any]  # dynamics filter dt particles repeats seed
    choices: dict[str, str]
    warnings: tuple[str, ...]
