"""The interface that every dynamics implements, and the `Target` of a fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from skm_infer.codegen.compiled import CompiledModel, Structure
from skm_infer.codegen.frame import Step
from skm_infer.dynamics.linear_step import EulerStep, LinearStep
from skm_infer.errors import InputError
from skm_infer.network.algebra import require_stochastic
from skm_infer.network.model import Network

if TYPE_CHECKING:
    from skm_infer.dynamics.particles import Block


class Simulator(Enum):
    """What moves the state in `simulation`. Any dynamics can use the first."""

    TRACED = auto()  # its own `step`
    LANGEVIN = auto()  # these two draw for each reaction in turn, and so take the largest networks
    LEAP = auto()
    JUMPS = auto()
    SOLVER = auto()  # scipy's integrators


@dataclass(frozen=True)
class Dynamics(ABC):
    """A way of moving the state through time. Other code reads these attributes, never `name`."""

    name: ClassVar[str]  # as given to --dynamics
    order: ClassVar[int] = 1  # its error falls as this power of dt
    linearised: ClassVar[type[LinearStep]] = EulerStep  # for the Kalman filter and the guide
    simulator: ClassVar[Simulator] = Simulator.TRACED
    is_stochastic: ClassVar[bool] = True  # else rates have no floors, and amounts any unit
    is_discrete: ClassVar[bool] = False  # species move by whole numbers
    innovations_are_seeds: ClassVar[bool] = False  # of a stream, so none has near neighbours
    stops_at_switches: ClassVar[bool] = False  # no step spans a time at which a hazard jumps

    @abstractmethod
    def innovations(self, structure: Structure) -> int:
        """How many standard normals one particle uses in one step."""

    @abstractmethod
    def step(self, block: "Block", step: Step) -> None:
        """Trace one step of a block of particles, twisted by its lookahead, and weigh it."""

    @abstractmethod
    def costs(self, structure: Structure, jumps: np.ndarray, lookahead: float) -> np.ndarray:
        """Nanoseconds to move one block through each step, by a rough model.

        `jumps` is the expected number in each step, and `lookahead` the cost of one value of psi.
        """

    def depends_on_step(self, structure: Structure) -> bool:
        """Whether the law of the paths changes with dt."""
        return True

    def require(self, network: Network) -> None:
        """Refuse a network whose reactions have no meaning under these dynamics."""
        if self.is_stochastic:
            require_stochastic(network)

    def refusal(self, model: CompiledModel) -> InputError | None:
        """Why the model cannot be fitted under these dynamics, if so."""
        return model.refusal(self.name, self.is_discrete, self.require)


@dataclass(frozen=True)
class Target:
    """The process whose likelihood is computed: a dynamics, and its longest step."""

    dynamics: Dynamics
    dt: float
    relaxation: float = 0.0  # under `start steady`, how long it runs before each first row


def factoring_cost(structure: Structure) -> float:
    """Nanoseconds for one block's Cholesky factor of a matrix over the states.

    Large networks are sparse, so that it stops growing as the cube.
    """
    return 15 * structure.states + 0.2 * structure.states**2 * min(structure.states, 16)
