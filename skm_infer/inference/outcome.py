"""What a run gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skm_infer.adaptation.interface import Checkpoint
from skm_infer.groups import Layout
from skm_infer.likelihoods.base import Likelihood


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
    diagnostics: dict[str, np.ndarray]  # what `diagnose` found in those
    log_likelihood: np.ndarray  # (chains, draws) the chains' own estimates
    thinning: int  # iterations from one stored draw to the next
    acceptance: np.ndarray  # (chains,)
    longest_stay: np.ndarray  # (chains,) the most iterations spent at one point
    converged: bool
    reason: str | None  # why not, and what to try
    settings: dict[str, Any]  # by flag
    choices: dict[str, str]  # the reason for each setting that was chosen automatically
    warnings: tuple[str, ...]  # among them heavy-tailed weights, a coarse step, NaNs
    state_names: tuple[str, ...]  # `Network.states`, then "count(reaction)" for each one observed
    paths: tuple[Paths, ...]  # one for each experiment
    path_draws: np.ndarray  # (path draws,) the index of the draw that goes with each path
    evidence: Evidence
    seconds: dict[str, float]  # compile, tune; sample is CPU time summed over the chains
    checkpoint: Checkpoint  # from which the run can be extended
    broken_estimates: int = 0  # kept iterations in which some weight was NaN, and so taken as 0
    checked: tuple[str, ...] = ()  # each approximation, and what it was checked against
    likelihood: Likelihood | None = None  # the one that was fitted
    layout: Layout | None = None  # of `names`: the groups, and which experiment uses which entry

    @property
    def path_parameters(self) -> np.ndarray:
        """(chains, path draws, parameters)."""
        return self.draws[:, self.path_draws]


@dataclass(frozen=True)
class LikelihoodEstimate:
    """Repeated estimates of the likelihood at one point, summed up."""

    loglik: float  # the log of the mean estimate
    se: float  # its standard error
    variance: float  # of the log estimates
    particles: int | None
    seconds: float
    settings: dict[str, Any]  # dynamics filter dt particles repeats seed
    choices: dict[str, str]
    warnings: tuple[str, ...]
