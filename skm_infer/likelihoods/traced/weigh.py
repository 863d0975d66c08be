"""Traced code that weighs given particles by a node's data, without moving them."""

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Node
from skm_infer.dynamics import events
from skm_infer.likelihoods.traced.densities import log_density
from skm_infer.tracing.values import LANES, where


def weigh_at_node(frame: Frame, whole: bool) -> None:
    """Fill `Slot.WEIGHTS` with each particle's log density of the rows at the node given.

    It also notes which events' conditions hold, so that a state from elsewhere can be advanced.
    """
    program, states = frame.program, frame.structure.states
    node = Node(frame, frame.argument)
    moment, width = events.moment_of(node), frame.count(Slot.WIDTH)
    stored, weights = (frame.array(slot, varying=True) for slot in (Slot.PARTICLES, Slot.WEIGHTS))
    for first in program.loop(0, width, LANES):
        x, total = [stored[row * width + first] for row in range(states)], program.cell(0)
        for row, holds in enumerate(frame.evaluate(frame.system.conditions, x, moment), states):
            stored[row * width + first] = where(holds, 1, 0)
        for index in program.loop(node["first_row"], node["end_row"]):
            cells = frame.row(Slot.VALUES, index, frame.structure.columns)
            total.value += log_density(frame, x, moment, cells, whole)
        weights[first] = total.value
