"""Firing events, and restarting the counters of reactions."""

import math
import operator
import sys
from collections.abc import Callable, Iterable
from functools import reduce

from skm_infer import limits
from skm_infer.codegen.frame import Frame, Moment, Node, Shock, Step, Vector
from skm_infer.network.laws import draw_variance
from skm_infer.network.model import Event, symbol
from skm_infer.network.switches import END_MARGIN
from skm_infer.tracing.program import Cells
from skm_infer.tracing.values import MASK, Number, any_lane, dot, nearest, negate, where

# The value of a random assignment: from its event, its state's name, where it fires, x and the time
Draw = Callable[[Event, str, Number, Vector, Moment], Number]


def moment_of(node: Node) -> Moment:
    return Moment(node["time"], node["inputs"])


class Due:
    """The events of one instant that a time sets off, so that a linearisation can see through them.

    `Triggers` has the last word on what fires: this leaves out whatever they set off in turn.
    """

    def __init__(
        self, frame: Frame, x: Vector, moment: Moment, since: Number, fires: Vector
    ) -> None:
        """`fires` goes by timed event. A condition must have turned true after the time `since`."""
        self._frame, self._x, self._moment, timed = frame, x, moment, iter(fires)
        self._masks: list[tuple[Event, Number]] = []
        for event in frame.system.events:
            if event.condition is None:
                self._masks.append((event, next(timed)))
            elif event in frame.system.anticipated:
                (holds,) = frame.evaluate([event.condition], x, moment)
                (held,) = frame.evaluate([event.condition], x, Moment(since, moment.inputs))
                self._masks.append((event, holds & negate(held)))
        self.is_any = reduce(operator.or_, (mask for _, mask in self._masks), False)

    @classmethod
    def at(cls, frame: Frame, node: Node, x: Vector) -> "Due":
        """On arrival at a node."""
        moment = moment_of(node)
        since = moment.time - 2 * END_MARGIN * abs(moment.time) - sys.float_info.min
        return cls(frame, x, moment, since, node.fires)

    @classmethod
    def after(cls, frame: Frame, part: Step, x: Vector) -> "Due":
        """At the end of a step or a part of one, short of a node."""
        return cls(frame, x, part.ends, part.begins.time, [False] * len(frame.system.timed))

    def state(self, whole: bool = False, draw: Draw | None = None) -> Vector:
        """After the events. If `whole`, species that react stay whole.

        Without `draw`, random assignments take their typical values.
        """
        frame, x = self._frame, self._x
        for event, fires in self._masks:
            seen = self._x if event.uses_trigger_values else x
            values = _new_values(frame, event, fires, seen, self._moment, draw)
            x = _assign(frame, event, fires, x, values, whole)
        return x

    def slopes(self) -> list[Vector]:
        """The Jacobian of `state`."""
        return [row[: len(self._x)] for row in self._linearised()[0]]

    def shocks(self) -> list[Shock]:
        """The noise that random assignments add to `state`."""
        if not self._frame.system.draws:
            return []
        slopes, variances = self._linearised()
        return [([row[k] for row in slopes], size) for k, size in enumerate(variances, len(slopes))]

    def _linearised(self) -> tuple[list[Vector], Vector]:
        """Slopes in the state and then in each random assignment's error; and their variances."""
        frame, system, x, moment = self._frame, self._frame.system, self._x, self._moment
        columns = range(len(x) + sum(len(event.draws) for event, _ in self._masks))
        identity: list[Vector] = [[int(i == k) for k in columns] for i in range(len(x))]
        slopes, variances = list(identity), list[Number]()
        for event, fires in self._masks:
            seen, inner = (self._x, identity) if event.uses_trigger_values else (x, list(slopes))
            outer = frame.jacobian(system.slopes(v for _, v in event.assignments), seen, moment)
            for (name, _), row in zip(event.assignments, outer, strict=True):
                i = system.position[symbol(name)]
                chained = [dot(row, column) for column in zip(*inner, strict=True)]
                if law := dict(event.draws).get(name):
                    chained[len(x) + len(variances)] = 1
                    (variance,) = frame.evaluate([draw_variance(law)], seen, moment)
                    variances.append(where(fires & (variance > 0), variance, 0))
                slopes[i] = choose(fires, chained, slopes[i])
            values = _new_values(frame, event, fires, seen, moment, None)
            x = _assign(frame, event, fires, x, values, False)
        return slopes, variances


def fire_timed(
    frame: Frame, node: Node, x: Vector, whole: bool = False, draw: Draw | None = None
) -> Vector:
    """The state after the events that are `Due` at a node."""
    return Due.at(frame, node, x).state(whole, draw)


def timed_slopes(frame: Frame, node: Node, x: Vector) -> list[Vector]:
    """The Jacobian of `fire_timed`."""
    return Due.at(frame, node, x).slopes()


def slopes_before(frame: Frame, node: Node, x: Vector, slopes: list[Vector]) -> list[Vector]:
    """Slopes in the state after a node's timed events, as slopes in the state x before them."""
    through = list(zip(*timed_slopes(frame, node, x), strict=True))
    return [[dot(row, column) for column in through] for row in slopes]


def first_truths(frame: Frame, moment: Moment) -> Vector:
    """What each condition counts as having been before a start."""
    pairs = zip(frame.system.settled.events, frame.system.settled.held, strict=True)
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
    draw: Draw | None = None,
) -> None:
    """Fire the events whose conditions have turned true, and with them a node's timed ones.

    Of those that are waiting the first written fires, and then every condition is tested again.
    `passed` has the points on the way here at which some lanes' conditions are tested first.
    """
    system, program = frame.system, frame.program
    if not system.triggered:
        return
    queue = [_Waiting(frame, e, draw) for e in (system.events if node else system.triggered)]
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
        for entry, fires in zip(timed, node.fires, strict=True):
            entry.add(fires, state.values, moment)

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

    def __init__(self, frame: Frame, event: Event, draw: Draw | None) -> None:
        self._draw = draw
        self._frame, self.event, self.count = frame, event, frame.program.cell(0)
        self._kept = Cells(frame.program, [0] * len(event.assignments))

    def add(self, is_due: Number, x: Vector, moment: Moment) -> None:
        self.count.value += where(is_due, 1, 0)
        if self.event.uses_trigger_values:
            with self._frame.program.when(any_lane(is_due)):
                values = _new_values(self._frame, self.event, is_due, x, moment, self._draw)
                self._kept.values = choose(is_due, values, self._kept.values)

    def take(self, fires: Number, x: Vector, moment: Moment) -> Vector:
        """The values that the event assigns."""
        self.count.value -= where(fires, 1, 0)
        if self.event.uses_trigger_values:
            return self._kept.values
        return _new_values(self._frame, self.event, fires, x, moment, self._draw)


def close_windows(frame: Frame, node: Node, x: Vector) -> Vector:
    """The state as the node leaves it: some counters start again."""
    resets = dict(zip(frame.system.counters, node["resets_counts"], strict=True))
    pairs = zip(x, frame.system.states, strict=True)
    return [where(resets[s] > 0, 0, v) if s in resets else v for v, s in pairs]


def closing_slopes(frame: Frame, node: Node) -> list[Vector]:
    """The Jacobian of `close_windows`."""
    kept = close_windows(frame, node, [1] * frame.structure.states)
    return [[entry * (i == k) for k in range(len(kept))] for i, entry in enumerate(kept)]


def choose(mask: Number, a: Vector, b: Vector) -> Vector:
    return [where(mask, x, y) for x, y in zip(a, b, strict=True)]


def _new_values(
    frame: Frame, event: Event, fires: Number, x: Vector, moment: Moment, draw: Draw | None
) -> Vector:
    typical = frame.evaluate([value for _, value in event.assignments], x, moment)
    return [
        draw(event, name, fires, x, moment) if draw and name in dict(event.draws) else value
        for (name, _), value in zip(event.assignments, typical, strict=True)
    ]


def _assign(
    frame: Frame, event: Event, fires: Number, x: Vector, values: Vector, whole: bool
) -> Vector:
    x = list(x)
    for (name, _), value in zip(event.assignments, values, strict=True):
        i = frame.system.position[symbol(name)]
        x[i] = where(fires, nearest(value) if whole and frame.system.reacts[i] else value, x[i])
    return x
