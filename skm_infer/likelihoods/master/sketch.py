"""A guess at the states that matter, from the start and the data alone. It compiles nothing."""

from dataclasses import dataclass

import numpy as np

from skm_infer.codegen.compiled import CompiledModel
from skm_infer.likelihoods.master.forward import STAGE_COST, WEIGHED_COST
from skm_infer.likelihoods.master.moves import least_cost
from skm_infer.likelihoods.schedule import Schedule

_SDS = 10.0  # that a range spans: less than is needed, so that the guess errs on the low side
_NARROWEST = 8  # range of a state that has no ceiling


@dataclass(frozen=True, eq=False)
class Sketch:
    """`size` and `cost` are meant to be too low, so that what they rule out is hopeless."""

    states: np.ndarray  # (nodes, states) what the data suggest, or else the initial state
    size: float  # of a typical set
    cost: float  # nanoseconds an evaluation


def sketch(model: CompiledModel, schedule: Schedule, point: np.ndarray) -> Sketch:
    """Guess the sets, as if each state spread like a Poisson count, as fast as reactions allow."""
    lattice, structure, nodes = model.lattice, model.structure, schedule.nodes
    setting = (point[schedule.sources(len(model.priors))[0]], nodes["inputs"][0], nodes["time"][0])
    start = lattice.rough_start(*setting)
    states, is_start = np.tile(start, (len(nodes), 1)), nodes["is_start"] > 0
    is_seen = np.zeros(len(start), bool)
    for column, i, intercept, slope in lattice.gauges(*setting, start):
        means = nodes["means"][:, column]
        is_known = (nodes["replicates"][:, column] > 0) & np.isfinite(means)
        suggested = np.where(is_known, (means - intercept) / slope, start[i])
        latest = np.maximum.accumulate(np.where(is_known | is_start, np.arange(len(nodes)), 0))
        states[:, i], is_seen[i] = suggested[latest], True
    ceilings = lattice.ceilings(lattice.coordinates(np.abs(start)))
    states = np.rint(np.clip(states, np.maximum(lattice.floors, -1e15), np.minimum(ceilings, 1e15)))

    # Experiments may share their moves, so only the longest is sure to be computed in full.
    bounds = schedule.bounds
    longest = np.diff(bounds).argmax()
    times = nodes["time"][bounds[longest] : bounds[longest + 1]]
    moves, span = len(times) - 1, times[-1] - times[0]
    gap, typical = span / max(moves, 1), states.mean(axis=0)
    hazards = lattice.rough_hazards(*setting, typical) * (np.array(lattice.jump_of) >= 0)
    variances = structure.changes**2 @ hazards * np.where(is_seen, gap, span)
    widths = np.maximum(_SDS * np.sqrt(np.clip(variances, 0, np.abs(typical))), _NARROWEST)
    if moves == 1:  # the one box must hold every experiment's data
        widths = np.maximum(widths, np.ptp(states[~is_start], axis=0))
    widths = np.minimum(widths, ceilings + 1)
    size = min(float(np.prod(widths[list(lattice.coordinates(widths))])), 1e30)
    weighed = len(np.unique(np.column_stack([nodes["time"], nodes["means"]]), axis=0))
    units = schedule.units.max() + 1  # which share nothing
    moving = units * least_cost(size, len(lattice.jumps), moves, hazards @ structure.is_jump * gap)
    return Sketch(states, size, moving + weighed * (2 * STAGE_COST + WEIGHED_COST * size))
