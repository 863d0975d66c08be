"""A step as a linear Gaussian model, which is how the Kalman filter and the guide see it."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from skm_infer.codegen.compiled import Structure
from skm_infer.codegen.frame import Frame, Rates, Shock, Step, Vector
from skm_infer.dynamics.gaussian import Quadratic
from skm_infer.tracing.matrices import Matrix, Rows


class LinearStep(ABC):
    """From x + d, the step ends near N(mean + slopes d, covariance).

    Its noise is that of counts no lower than `least_count`, if that is not 0.
    """

    is_stable: ClassVar[bool] = True  # at any dt, however stiff the network
    has_floors: ClassVar[bool] = True  # amounts are counts, and tiny ones may be raised

    mean: Vector
    hazards: Vector  # on average over the step

    @abstractmethod
    def __init__(self, frame: Frame, x: Vector, step: Step, least_count: float = 0) -> None: ...

    @staticmethod
    @abstractmethod
    def cost(structure: Structure) -> float:
        """Nanoseconds to find one block's, and to carry a covariance through it, roughly."""

    @classmethod
    def guide_cost(cls, structure: Structure) -> float:
        """Nanoseconds for one step of the guide's backward pass, roughly."""
        extra = cls.cost(structure) - EulerStep.cost(structure)
        size = structure.states  # from about a dozen on, the lanes hold a matrix's columns
        return 15 * size + 0.5 * size**2 * min(size, 12) + max(0.7 * extra, 0)

    @staticmethod
    def slowdowns(turnovers: np.ndarray) -> np.ndarray:
        """Multiples of `cost`, for steps in which some species is replaced so many times."""
        return np.ones(len(turnovers))

    @abstractmethod
    def slopes(self) -> Rows | Matrix:
        """Rows if they are sparse. Only the states that observations depend on need be right."""

    @abstractmethod
    def covariance(self) -> Matrix: ...

    @abstractmethod
    def noise_factor(self) -> Matrix:
        """A lower triangular G such that G G' is the covariance."""

    def lean(self, psi: Quadratic) -> None:
        """Linearise about the noise that psi, given about the mean, calls for, if that matters."""
        return

    def shocks(self) -> list[Shock]:
        """The noise as a sum of independent parts."""
        factor = self.noise_factor()
        return [(factor.column(j), 1) for j in range(factor.columns)]


class EulerStep(LinearStep):
    """Drift and diffusion are held at their values at the beginning."""

    is_stable = False

    def __init__(self, frame: Frame, x: Vector, step: Step, least_count: float = 0) -> None:
        self._frame, self._x, self._step = frame, x, step
        self._rates = rates = self._rates_at(x)
        self.mean, self.hazards = rates.euler_mean(x, step.dt), rates.hazards
        if least_count:
            self._rates = self._rates_at(frame.at_least(x, least_count))

    @staticmethod
    def cost(structure: Structure) -> float:
        return 30 + 3 * structure.reactions + 5 * structure.states**2

    def slopes(self) -> Rows:
        active, dt = self._frame.system.is_active, self._step.dt
        return [
            [
                slope * dt + int(i == k) if active[i] and active[k] else 0
                for k, slope in enumerate(row)
            ]
            for i, row in enumerate(self._drift_slopes())
        ]

    def covariance(self) -> Matrix:
        return self._frame.algebra.matrix(self._rates.covariance(self._step.dt))

    def noise_factor(self) -> Matrix:
        return self._frame.noise_factor(self._rates, self._step.dt)

    def shocks(self) -> list[Shock]:
        return self._frame.shocks(self._rates, self._step.dt)

    def _rates_at(self, x: Vector) -> Rates:
        return self._frame.rates(x, self._step.begins)

    def _drift_slopes(self) -> list[Vector]:
        return self._frame.drift_slopes(self._x, self._step.begins)
