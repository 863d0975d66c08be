"""The kernel of the particle filters: take every particle to the next node, and weigh it."""

import math
from functools import reduce

from skm_infer.codegen.compiled import Slot, Total
from skm_infer.codegen.frame import Frame, Node, Vector
from skm_infer.dynamics import events
from skm_infer.dynamics.base import Dynamics
from skm_infer.dynamics.gaussian import Weight
from skm_infer.dynamics.particles import Block
from skm_infer.likelihoods.traced.densities import log_density
from skm_infer.likelihoods.traced.lookahead import LOOKAHEADS
from skm_infer.tracing.program import Cells
from skm_infer.tracing.special import exp
from skm_infer.tracing.values import (
    LANES,
    Number,
    as_real,
    from_lanes,
    is_finite,
    lane,
    maximum,
    nearest,
    negate,
    where,
)

_ROUNDING = 1e-9  # what conditioning on an exact count may miss it by


def advance_to_node(frame: Frame, dynamics: Dynamics, filter: str, widens: bool) -> None:
    """Move and weigh the particles up to the node given as the argument."""
    program, structure = frame.program, frame.structure
    node = Node(frame, frame.argument)
    frame.has_floors, frame.widens = dynamics.linearised.has_floors, widens
    lookahead = LOOKAHEADS[filter](frame, node)
    width, stored = frame.count(Slot.WIDTH), frame.array(Slot.PARTICLES, varying=True)
    scores = frame.array(Slot.WEIGHTS, varying=True)
    largest, broken = program.cell(-math.inf), program.cell(0)

    for first in program.loop(0, frame.count(Slot.COUNT), LANES):
        block = Block(lookahead, first, dynamics)
        with program.when(node.flag("is_start")):
            block.start()
            numbers = from_lanes([as_real(first + i) for i in range(LANES)])
            block.weigh(Weight(where(numbers < as_real(frame.count(Slot.COUNT)), 0, -math.inf)))
        with program.when(negate(node.flag("is_start"))):
            rows = [stored[row * width + first] for row in range(structure.particle_rows - 1)]
            x, previous = rows[: structure.states], Node(frame, node.index - 1)
            block.state.values = events.close_windows(frame, previous, x)
            block.triggers.resume(events.moment_of(previous), rows[structure.states : -1])
            block.log_weight.value = rows[-1]
            for step in frame.steps(node):
                block.advance(step)
        _arrive(block)

        x, log_weight = block.state.values, block.log_weight.value
        log_psi = lookahead.log_psi_on_leaving(events.close_windows(frame, node, x))
        is_sound = (log_weight + log_psi < math.inf) & is_finite(sum(x))
        broken.value += where(is_sound | (log_weight <= -math.inf), 0, 1)
        log_weight, log_psi = where(is_sound, log_weight, -math.inf), where(is_sound, log_psi, 0)
        for row, entry in enumerate([*x, *block.triggers.truths.values, log_weight, log_psi]):
            stored[row * width + first] = entry
        scores[first] = log_weight + log_psi
        largest.value = maximum(largest.value, log_weight + log_psi)

    _normalise(frame, largest.value, broken.value)


def _arrive(block: Block) -> None:
    """Events, then observations."""
    frame, node, moment = block.frame, block.node, events.moment_of(block.node)
    block.finish_moves()
    _snap(block)
    if frame.system.triggered:
        block.triggers.fire(moment, node)
    else:
        block.state.values = events.fire_timed(
            frame, node, block.state.values, block.whole, block.draws
        )
    if frame.system.timed:
        _snap(block)
    for index in frame.program.loop(node["first_row"], node["end_row"]):
        row = frame.row(Slot.VALUES, index, frame.structure.columns)
        block.weigh(Weight(log_density(frame, block.state.values, moment, row, block.whole)))


def _snap(block: Block) -> None:
    if not block.whole:
        block.state.values = snapped(block.frame, block.state.values)


def snapped(frame: Frame, state: Vector) -> Vector:
    """A hazard that vanishes at an exactly observed count must not be revived by rounding."""
    if not frame.system.exact_columns:
        return state
    return [
        where(abs(x - nearest(x)) < _ROUNDING, nearest(x), x) if reacts else x
        for x, reacts in zip(state, frame.system.reacts, strict=True)
    ]


def _normalise(frame: Frame, largest: Number, broken: Number) -> None:
    """Turn the log scores into resampling weights, and report their `Total`s."""
    weights, totals = frame.array(Slot.WEIGHTS, varying=True), frame.array(Slot.TOTALS)
    top = reduce(maximum, _lanes(largest))
    sums = Cells(frame.program, [0, 0])
    for first in frame.program.loop(0, frame.count(Slot.COUNT), LANES):
        weights[first] = weight = exp(weights[first] - top)
        sums[0].value += weight
        sums[1].value += weight * weight
    totals[Total.LOG_LARGEST] = top
    totals[Total.SUM] = sum(_lanes(sums[0].value))
    totals[Total.SUM_OF_SQUARES] = sum(_lanes(sums[1].value))
    totals[Total.NOT_A_NUMBER] = sum(_lanes(broken))


def _lanes(x: Number) -> Vector:
    return [lane(x, i) for i in range(LANES)]
