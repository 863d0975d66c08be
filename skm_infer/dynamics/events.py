"""Events, and the closing of incidence windows."""

import math
from collections.abc import Iterable

from skm_infer import limits
from skm_infer.codegen.frame import Frame, Moment, Node, Vector
from skm_infer.network.model import Event, symbol
from skm_infer.tracing.program import Cells
from skm_infer.tracing.values import MASK, Number, any_lane, dot, nearest, negate, where


def moment_of(node: Node) -> Moment:
    return Moment(node["time"], node["inputs"])


def fire_timed(frame: Frame, node: Node, x: Vector, whole: bool = False) -> Vector:
    """The state after the node's timed events. If `whole`, species that react stay whole."""
    before = x
    for event, fires in zip(frame.system.timed, node["fires"], strict=True):
        seen = before if event.uses_trigger_values else x
        values = _new_values(frame, event, seen, moment_of(node))
        x = _assign(frame, event, fires > 0, x, values, whole)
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
        x = _assign(frame, event, fires > 0, x, _new_values(frame, event, seen, moment), False)
    return slopes


def slopes_before(frame: Frame, node: Node, x: Vector, slopes: list[Vector]) -> list[Vector]:
    """Slopes in the state after a node's timed events, as slopes in the state x before them."""
    through = list(zip(*timed_slopes(frame, node, x), strict=True))
    return [[dot(row, column) for column in through] for row in slopes]


def first_truths(frame: Frame, moment: Moment) -> Vector:
    """What each condition counts as having been before a start."""
    pairs = zip(frame.system.events, frame.system.settled.held, strict=True)
    held = frame.evaluate([before for event, before in pairs if event.time is None], [], moment)
    return [where(holds, 1, 0) for holds in held]


def fire_triggered(
    frame: Frame,
    state: Cells,
    truths: Cells,
    moment: Moment,
    whole: bool = False,
    node: Node | None = None,
    passed: Iterable[tuple[Vector, Moment, Number]] = (),
) -> None:
    """Fire the events whose conditions have turned true, and with them a node's timed ones.

    Of those that are waiting the first written fires, and then every condition is tested again.
    `passed` has the points on the way here at which some lanes' conditions are tested first.
    """
    system, program = frame.system, frame.program
    if not system.triggered:
        return
    queue = [_Waiting(frame, e) for e in (system.events if node else system.triggered)]
    triggered = [entry for entry in queue if entry.event.condition is not None]

    def test(x: Vector, moment: Moment, lanes: Number = True) -> None:
        now = frame.evaluate(system.conditions, x, moment)
        for entry, holds, held in zip(triggered, now, truths.values, strict=True):
            entry.add(lanes & holds & (held < 0.5), x, moment)
            if not entry.event.persistent:
                entry.count.value = where(holds | negate(lanes), entry.count.value, 0)
        truths.values = choose(lanes, [where(holds, 1, 0) for holds in now], truths.values)

    for point in passed:
        test(*point)
    if node:
        timed = (entry for entry in queue if entry.event.condition is None)
        for entry, fires in zip(timed, node["fires"], strict=True):
            entry.add(fires > 0, state.values, moment)

    rounds, again = program.cell(0, varying=False), program.cell(True, MASK, varying=False)
    for _ in program.repeat(lambda: again.value):
        x = state.values
        test(x, moment)
        some = sum(entry.count.value for entry in queue) > 0
        again.value = any_lane(some) & (rounds.value < limits.MAX_CASCADE)
        with program.when(any_lane(some)):
            is_turn = some
            for entry in queue:
                fires = is_turn & (entry.count.value > 0)
                values = entry.take(fires, x, moment)
                state.values = _assign(frame, entry.event, fires, state.values, values, whole)
                is_turn &= negate(fires)
            state.values = choose(some & negate(again.value), [math.nan] * len(x), state.values)
        rounds.value += 1


class _Waiting:
    """How often an event is due to fire at this instant, in each lane."""

    def __init__(self, frame: Frame, event: Event) -> None:
        self._frame, self.event, self.count = frame, event, frame.program.cell(0)
        self._kept = Cells(frame.program, [0] * len(event.assignments))

    def add(self, is_due: Number, x: Vector, moment: Moment) -> None:
        self.count.value += where(is_due, 1, 0)
        if self.event.uses_trigger_values:
            with self._frame.program.when(any_lane(is_due)):
                values = _new_values(self._frame, self.event, x, moment)
                self._kept.values = choose(is_due, values, self._kept.values)

    def take(self, fires: Number, x: Vector, moment: Moment) -> Vector:
        """The values that the event assigns."""
        self.count.value -= where(fires, 1, 0)
        if self.event.uses_trigger_values:
            return self._kept.values
        return _new_values(self._frame, self.event, x, moment)


def close_windows(frame: Frame, node: Node, x: Vector) -> Vector:
    """The state as the node leaves it: counters start again after a data row."""
    counters = frame.system.counters
    pairs = zip(x, frame.system.states, strict=True)
    return [where(node.flag("resets_counts"), 0, v) if s in counters else v for v, s in pairs]


def choose(mask: Number, a: Vector, b: Vector) -> Vector:
    return [where(mask, x, y) for x, y in zip(a, b, strict=True)]


def _new_values(frame: Frame, event: Event, x: Vector, moment: Moment) -> Vector:
    return frame.evaluate([value for _, value in event.assignments], x, moment)


def _assign(
    frame: Frame, event: Event, fires: Number, x: Vector, values: Vector, whole: bool
) -> Vector:
    x = list(x)
    for (name, _), value in zip(event.assignments, values, strict=True):
        i = frame.system.position[symbol(name)]
        x[i] = where(fires, nearest(value) if whole and frame.system.reacts[i] else value, x[i])
    return x
