"""What the surrogate's path at one point says about the counts and the firings."""

import numpy as np

from skm_infer.adaptation import step_size
from skm_infer.adaptation.context import RunContext
from skm_infer.dynamics.base import Dynamics, Target
from skm_infer.likelihoods.kalman import KalmanFilter

_LOW_COUNT, _LOW_SHARE = 10, 0.05  # a count that is below this for this share of the time
_SCARCE = 0.001, 5  # peaks between which a species is present, but never as more than a few
_FEW_FIRINGS = 10  # of a reaction, in the median span between two nodes
_JUMPS_A_STEP = 8  # under the exact dynamics, fewer would not repay renewing the guide
_STEPS_A_TURNOVER = 4  # the guide is stale once a species has been replaced by this fraction


class Kinetics:
    """The point is on the sampling scale."""

    def __init__(self, context: RunContext, surrogate: Target, point: np.ndarray) -> None:
        self._context, self._surrogate = context, surrogate
        self._structure, self._schedule = (
            context.model.structure,
            context.merged.schedule(surrogate),
        )
        kalman = KalmanFilter(context.model, self._schedule)
        self._path = kalman.filtered(context.priors.natural(point))

    def doubt(self) -> str | None:
        """Why a diffusion may be a poor picture of the jumps, if so."""
        structure, nodes = self._structure, self._schedule.nodes
        if structure.noisy_reactions:
            return "the gamma noise on a rate is not normal"
        counts = self._path.states[self._schedule.step_points][:, self._is_counted]
        if counts.size and (np.quantile(counts, _LOW_SHARE, axis=0) < _LOW_COUNT).any():
            return f"some counts fall below {_LOW_COUNT}"
        spans = nodes[nodes["is_start"] == 0]
        lengths = (spans["last_point"] - spans["first_point"]) * spans["dt"]
        firings = self._path.hazards[spans["last_point"]] * lengths[:, None]
        firings = firings[:, structure.is_seen]
        if firings.size and any((np.median(firings, axis=0) < _FEW_FIRINGS) & firings.any(axis=0)):
            return "some reaction fires only a few times between two rows"
        return None

    def scarcity(self) -> str | None:
        """Why a diffusion may be no picture of the jumps at all, if so."""
        structure, schedule = self._structure, self._schedule
        firsts = schedule.nodes["first_point"][schedule.bounds[:-1]]
        peaks = np.median(np.maximum.reduceat(self._path.states, firsts), axis=0)
        for name, i in zip(structure.state_names, structure.positions, strict=True):
            if self._is_counted[i] and _SCARCE[0] < peaks[i] < _SCARCE[1]:
                return f"{name} typically peaks at {peaks[i]:.2g} molecules"
        return None

    @property
    def _is_counted(self) -> np.ndarray:
        structure = self._structure
        return structure.is_species & structure.is_active & structure.changes.any(axis=1)

    def paced(self, exact: Dynamics) -> Target:
        """The jump process, with a step that follows the fastest turnover if jumps are many."""
        context, steps = self._context, self._schedule.step_points
        if context.request.dt or exact.depends_on_step(self._structure) or not len(steps):
            return Target(exact, context.request.dt or self._surrogate.dt / step_size.FINER)
        hazards = self._path.hazards[steps]
        turnovers = self._structure.turnovers(self._path.states[steps], hazards)
        wanted = _STEPS_A_TURNOVER * np.quantile(turnovers, 0.9)
        wanted = min(wanted, (hazards @ self._structure.is_jump).mean() / _JUMPS_A_STEP)
        target = Target(exact, step_size.usual_gap(context) / step_size.FINER)
        while target.dt * wanted > 1 and (finer := step_size.halved(context, target)) != target:
            target = finer
        return target
