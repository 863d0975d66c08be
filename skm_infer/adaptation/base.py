"""The interface of an adapter, and the record of what tuning has settled so far."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

from skm_infer.adaptation.context import RunContext
from skm_infer.adaptation.pilot import Choice
from skm_infer.adaptation.sample import Sample
from skm_infer.adaptation.shift import Check
from skm_infer.dynamics.base import Target
from skm_infer.mcmc.chain import Chain
from skm_infer.mcmc.kernel import Kernel
from skm_infer.mcmc.mixture import Mixture
from skm_infer.mcmc.proposal import Proposal
from skm_infer.mcmc.transport import Transport

LATER: Any = None  # the value of a field until the stage that settles it


@dataclass(frozen=True, eq=False)
class Tuning:
    """Each stage of tuning returns a copy with more of it filled in."""

    surrogate: Target  # under which the Kalman filter stands in for the likelihood
    sample: Sample  # the best picture of the posterior so far; for `loglik`, its one point
    laplace: Mixture = LATER  # one component, at the surrogate posterior's best mode
    initial: Mixture = LATER  # the initial proposal: the surrogate's modes and ridges
    transport: Transport | None = None  # if hierarchical; the points are then `Collapsed`
    choice: Choice = LATER
    failed: tuple[Check, ...] = ()  # the checks that earlier targets did not pass
    kernel: Kernel = LATER
    proposal: Proposal = LATER
    chains: tuple[Chain, ...] = ()
    warm_up: int = 0  # the iterations that each chain has spent
    efficiency: float = 1.0  # effective draws an iteration, as warm-up saw it
    reasons: dict[str, str] = field(default_factory=dict)  # for each automatic choice
    checked: tuple[str, ...] = ()  # what was checked against what
    warnings: tuple[str, ...] = ()

    @property
    def relaxation(self) -> float:
        """Under `start steady`: the surrogate's, or as much longer as a check has asked for."""
        return max([self.surrogate.relaxation, *(check.target.relaxation for check in self.failed)])

    def updated(self, settings: dict[str, Any], reasons: dict[str, str]) -> "Tuning":
        return replace(self, **settings, reasons=self.reasons | reasons)


class Adapter(ABC):
    """A stage of tuning that goes in rounds. It is a frozen value, so it can be checkpointed."""

    @classmethod
    @abstractmethod
    def init(cls, tuning: Tuning, context: RunContext) -> Self: ...

    @property
    @abstractmethod
    def is_done(self) -> bool: ...

    @abstractmethod
    def probe(self, context: RunContext) -> Any:
        """Do one round's work. Returns the `info` that `update` takes."""

    @abstractmethod
    def update(self, info: Any, context: RunContext) -> Self: ...

    @abstractmethod
    def final(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The fields of `Tuning` that it settles, and the reason for each automatic choice."""
