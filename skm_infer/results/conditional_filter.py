"""Draws of each state given only the earlier data, by a conditional particle filter.

For each posterior draw, a bootstrap filter runs with one particle held on that draw's smoothed
path (Andrieu, Doucet and Holenstein 2010). If the model is true, that path is exchangeable with
the other particles, so the next observation is distributed as the particles predict it, however
few they are. Where precise data would make a plain filter degenerate and mispredict, this one
leans on the smoothed path, and loses only some of its power to show a misfit.
"""

import numpy as np

from skm_infer.codegen.calling import Binding, aligned_zeros
from skm_infer.codegen.compiled import CompiledModel, Slot, Total
from skm_infer.likelihoods.schedule import Schedule
from skm_infer.likelihoods.traced.advance import advance_to_node
from skm_infer.likelihoods.traced.weigh import weigh_at_node

_SPARE_JUMPS = 100  # times the posterior's busiest step: past this a particle has exploded


class ConditionalFilters:
    """A filter for each of some posterior draws. `particles` is a multiple of LANES."""

    def __init__(
        self,
        model: CompiledModel,
        schedule: Schedule,
        draws: int,
        particles: int,
        most_jumps: float,
    ) -> None:
        structure, dynamics = model.structure, schedule.dynamics
        self._positions, self._bounds = structure.positions, schedule.bounds
        self._is_reported = np.isin(np.arange(len(schedule.nodes)), schedule.reported)
        self._count, self._is_random = particles, schedule.is_random
        if not schedule.is_random:
            return
        self._rows = np.diff(schedule.nodes["first_innovation"], append=schedule.innovation_rows)
        self._parameters = np.zeros((draws, len(model.priors)))
        self._particles = aligned_zeros((draws, structure.particle_rows, particles))
        self._log_weights = aligned_zeros((draws, particles))
        self._innovations = aligned_zeros((self._rows.max() + 1, particles), np.float32)

        blind = schedule.nodes.copy()  # without data, and each reading the same innovations
        blind["end_row"], blind["replicates"], blind["first_innovation"] = blind["first_row"], 0, 0
        shared: dict[Slot, np.ndarray | int] = {
            Slot.VALUES: schedule.values,
            Slot.REFERENCE: np.zeros((schedule.points, structure.states)),
            Slot.INNOVATIONS: self._innovations,
            Slot.TOTALS: np.zeros(len(Total)),
            Slot.WIDTH: particles,
            Slot.COUNT: particles,
            Slot.JUMP_LIMIT: int(min(_SPARE_JUMPS * (100 + most_jumps), 1e9)),
        }
        slots = (Slot.PARAMETERS, Slot.PARTICLES, Slot.WEIGHTS)
        own = zip(self._parameters, self._particles, self._log_weights, strict=True)
        tables = [shared | dict(zip(slots, arrays, strict=True)) for arrays in own]
        advance = model.compile(advance_to_node, dynamics, "bootstrap", False)
        weigh = model.compile(weigh_at_node, dynamics.is_discrete)
        self._advances = [Binding(advance, table | {Slot.NODES: blind}) for table in tables]
        self._weighings = [Binding(weigh, table | {Slot.NODES: schedule.nodes}) for table in tables]

    def predicted_states(
        self,
        experiment: int,
        parameters: np.ndarray,
        paths: np.ndarray,
        last_node: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(draws, particles, times, states) before each time's data are seen; NaN if exploded.

        `paths` (draws, times, states) are the experiment's smoothed paths, as `Outcome` has them,
        at its (draws, estimated) `parameters`. The times end before the schedule's `last_node`.
        """
        nodes = range(self._bounds[experiment], min(self._bounds[experiment + 1], last_node))
        paths = paths[:, : self._is_reported[nodes].sum()]
        predicted = np.repeat(paths[:, None], self._count, axis=1)
        if not self._is_random:  # the parameters leave one path, whatever the data
            return predicted
        particles, log_weights, positions = self._particles, self._log_weights, self._positions
        self._parameters[:], time = parameters, 0
        for node in nodes:
            for advance in self._advances:
                rng.standard_normal(out=self._innovations[: self._rows[node]], dtype=np.float32)
                advance(node)
            if not self._is_reported[node]:
                continue
            # Even a blind move has a weight, if it exploded or if hazards vary between jumps.
            if (own_weights := particles[:, -2]).any():
                is_lost = ~np.isfinite(own_weights).any(axis=1)
                self._resample(own_weights, rng, is_conditional=False)
                particles[is_lost] = np.nan
            predicted[:, :, time] = particles[:, positions].transpose(0, 2, 1)
            particles[:, positions, 0] = paths[:, time]
            for weigh in self._weighings:
                weigh(node)
            self._resample(log_weights, rng, is_conditional=True)
            time += 1
        return predicted

    def _resample(
        self, log_weights: np.ndarray, rng: np.random.Generator, is_conditional: bool
    ) -> None:
        """Systematically. If conditional, given that one offspring is that of particle 0."""
        draws, count = log_weights.shape
        is_sound = np.isfinite(log_weights) & np.isfinite(self._particles[:, :-2].sum(axis=1))
        log_weights = np.where(is_sound, log_weights, -np.inf)
        log_weights[~is_sound.any(axis=1), 0] = 0
        edges = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
        edges = edges / edges[:, -1:] * count
        offset = rng.random((draws, 1))
        if is_conditional:
            offset = offset * edges[:, :1] % 1
        offspring = np.diff(np.ceil(edges - offset).astype(int), axis=1, prepend=0)
        ancestors = np.repeat(np.tile(np.arange(count), draws), offspring.ravel())
        self._particles[:] = np.take_along_axis(self._particles, ancestors.reshape(draws, 1, -1), 2)
        self._particles[:, -2] = 0
