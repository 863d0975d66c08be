"""Events, and the closing of incidence windows."""

import math
import operator
from functools import reduce

from skm_infer.codegen.kernels.frame import Frame, Moment, Node, Vector
from skm_infer.codegen.tracing.program import Cells
from skm_infer.codegen.tracing.values import MASK, Number, any_lane, dot, nearest, negate, where
from skm_infer.network.model import Event, symbol

_LONGEST_CASCADE = 1000  # rounds of events that trigger each other at one instant


def moment_of(node: Node) -> Moment:
    return Moment(node["time"], node["inputs"])


def fire_timed(frame: Frame, node: Node, x: Vector, whole: bool = False) -> Vector:
    """The state after the node's timed events. If `whole`, species stay whole numbers."""
    before = x
    for event, fires in zip(frame.system.timed, node["fires"], strict=True):
        seen = before if event.uses_trigger_values else x
        x = _assign(frame, event, fires > 0, x, seen, moment_of(node), whole)
    return x


def timed_slopes(frame: Frame, node: Node, x: Vector) -> list[Vector]:
    """The Jacobian of `fire_timed`."""
    system, moment = frame.system, moment_of(node)
    identity: list[Vector] = [[int(i == k) for k in range(len(x))] for i in range(len(x))]
    before, slopes = x, list(identity)
    for event, fires in zip(system.timed, node["fires"], strict=True):
        seen, inner = (before, identity) if event.uses_trigger_values else (x, list(slopes))
        outer = frame.jacobian(system.slopes(v for _, v in event.assignments), seen, moment)
        for (name, _), row in zip(event.assignments, outer, strict=True):
            i = system.position[symbol(name)]
            chained = [dot(row, column) for column in zip(*inner, strict=True)]
            slopes[i] = choose(fires > 0, chained, slopes[i])
        x = _assign(frame, event, fires > 0, x, seen, moment, whole=False)
    return slopes


def first_truths(frame: Frame) -> Vector:
    """What each condition counts as having been before the start."""
    return [0 if event.fires_at_start else 1 for event in frame.system.triggered]


def fire_triggered(
    frame: Frame, state: Cells, truths: Cells, moment: Moment, whole: bool = False
) -> None:
    """Fire the events whose conditions have turned true, until none has."""
    events, program = frame.system.triggered, frame.program
    if not events:
        return

    def conditions(x: Vector) -> Vector:
        return frame.evaluate([event.condition for event in events], x, moment)

    rounds, again = program.cell(0, varying=False), program.cell(True, MASK, varying=False)
    for _ in program.repeat(lambda: again.value):
        x = before = state.values
        now = conditions(x)
        due = [holds & (held < 0.5) for holds, held in zip(now, truths.values, strict=True)]
        truths.values = [where(holds, 1, 0) for holds in now]
        some = reduce(operator.or_, due)
        again.value = any_lane(some) & (rounds.value < _LONGEST_CASCADE)
        with program.when(any_lane(some)):
            for index, event in enumerate(events):
                fires = due[index] if event.persistent else due[index] & conditions(x)[index]
                seen = before if event.uses_trigger_values else x
                x = _assign(frame, event, fires, x, seen, moment, whole)
            state.values = choose(some & negate(again.value), [math.nan] * len(x), x)
        rounds.value += 1


def close_windows(frame: Frame, node: Node, x: Vector) -> Vector:
    """The state as the node leaves it: counters start again after a data row."""
    counters = frame.system.counters
    pairs = zip(x, frame.system.states, strict=True)
    return [where(node.flag("resets_counts"), 0, v) if s in counters else v for v, s in pairs]


def choose(mask: Number, a: Vector, b: Vector) -> Vector:
    return [where(mask, x, y) for x, y in zip(a, b, strict=True)]


def _assign(
    frame: Frame, event: Event, fires: Number, x: Vector, seen: Vector, moment: Moment, whole: bool
) -> Vector:
    x = list(x)
    values = frame.evaluate([value for _, value in event.assignments], seen, moment)
    for (name, _), value in zip(event.assignments, values, strict=True):
        i = frame.system.position[symbol(name)]
        x[i] = where(fires, nearest(value) if whole and frame.system.is_species[i] else value, x[i])
    return x
