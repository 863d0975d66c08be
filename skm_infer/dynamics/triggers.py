"""Taking a step so that no event's condition turns true unseen, as `network/events.py` says."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from skm_infer import limits
from skm_infer.codegen.frame import Frame, Moment, Node, Step, Vector
from skm_infer.dynamics import events
from skm_infer.network.switches import END_MARGIN, LEAST_SPACING
from skm_infer.tracing.program import Cells
from skm_infer.tracing.values import (
    MASK,
    Number,
    any_lane,
    is_varying,
    negate,
    where,
)

_BISECTIONS = 53  # a double's digits


class Triggers:
    """The conditions of one state: what they were when last tested, and where that was."""

    def __init__(
        self, frame: Frame, state: Cells, whole: bool = False, draw: events.Draw | None = None
    ) -> None:
        self._frame, self._state, self._whole, self._draw = frame, state, whole, draw
        self.truths = Cells(frame.program, [0] * frame.structure.triggers)
        self._tested = Cells(frame.program, [0] * (frame.structure.states + 1))  # time is last
        self._inputs = Cells(frame.program, [0] * frame.structure.inputs, varying=False)

    def resume(self, moment: Moment, truths: Vector | None = None) -> None:
        """Go on from the present state. Without `truths`, it is an experiment's first."""
        self.truths.values = events.first_truths(self._frame, moment) if truths is None else truths
        self._note(moment)

    def parts(self, step: Step) -> Iterator[Step]:
        """The `parts` of a step. Events fire after each, but `fire` tests the last at a node."""
        return parts(self._frame, step, self._state, lambda part: self.fire(part.ends))

    def fire(self, moment: Moment, node: Node | None = None, *, jumped: bool = False) -> None:
        """Fire what is due, with a node's timed events. After a jump, nothing lies between."""
        passed = () if jumped or not self._frame.system.settled.watched else self._passed(moment)
        events.fire_triggered(
            self._frame, self._state, self.truths, moment, self._whole, node, passed, self._draw
        )
        self._note(moment)

    def _note(self, moment: Moment) -> None:
        self._tested.values, self._inputs.values = [*self._state.values, moment.time], moment.inputs

    def _passed(self, moment: Moment) -> Iterator[tuple[Vector, Moment, Number]]:
        """A run-time loop over the watched switches since the last test, and the lanes at one."""
        frame, program, watched = (
            self._frame,
            self._frame.program,
            self._frame.system.settled.watched,
        )
        ends = self._tested.values, [*self._state.values, moment.time]
        line = _Line(frame, *ends, self._inputs.values)
        share = program.cell(line.first_switch(watched, 0))
        for _ in program.repeat(lambda: any_lane(share.value < 1)):
            yield *line.at(share.value), share.value < 1
            share.value = line.first_switch(watched, share.value)


def parts(frame: Frame, step: Step, state: Cells, fire: Callable[[Step], None]) -> Iterator[Step]:
    """A run-time loop over a step, split at foreseen switches. The caller moves the state.

    `fire` follows each part but a node's last. Lanes go round together, so one that is not split
    when another is has a part of no length.
    """
    program, end = frame.program, step.ends.time
    if not frame.system.settled.foreseen:
        yield step
        with program.when(negate(step.is_last)):
            fire(step)
        return
    levels = frame.evaluate(frame.system.settled.foreseen, state.values, step.begins)
    now = program.cell(step.begins.time, varying=is_varying(end, *levels))
    rounds, going = program.cell(0, varying=False), program.cell(True, MASK, varying=False)
    for _ in program.repeat(lambda: going.value):
        begin = now.value
        stop = next_switch(frame, state.values, step.between(begin, end))
        going.value = is_split = any_lane(stop < end)
        now.value = stop = where(is_split, where(stop < end, stop, begin), end)
        later = where(is_split, step.later + 1, step.later)
        part = replace(step.between(begin, stop), later=later, is_first_part=rounds.value < 1)
        yield part
        with program.when(negate(part.is_last)):
            fire(part)
        rounds.value += 1
        with program.when(rounds.value > limits.MAX_CASCADE):
            x, is_stuck = state.values, stop > begin
            state.values = events.choose(is_stuck, [math.nan] * len(x), x)
            now.value = where(is_stuck, end, stop)


def next_switch(frame: Frame, x: Vector, step: Step) -> Number:
    """The time of the first foreseen switch within a step, or else its end."""
    begins, end = step.begins, step.ends.time
    settled, target = frame.system.settled, [*x, end - END_MARGIN * abs(end)]
    speeds = frame.evaluate(settled.clocks.values(), x, begins)
    for clock, speed in zip(settled.clocks, speeds, strict=True):
        target[frame.system.position[clock]] += speed * (target[-1] - begins.time)
    line = _Line(frame, [*x, begins.time], target, begins.inputs)
    share = line.first_switch(settled.foreseen, 0)
    return where((share < 1) & (begins.time < target[-1]), line.at(share)[1].time, end)


def has_switched(before: Vector, after: Vector) -> Number:
    """Whether any switch has jumped between two evaluations."""
    found = False
    for a, b in zip(before, after, strict=True):
        found |= a ^ b if getattr(a, "kind", None) == MASK else abs(a - b) > 0
    return found


class _Line:
    """The straight line between two points, each a state followed by its time."""

    def __init__(self, frame: Frame, origin: Vector, target: Vector, inputs: Vector) -> None:
        self._frame, self._origin, self._inputs = frame, origin, inputs
        self._move = [0 if a is b else b - a for a, b in zip(origin, target, strict=True)]
        spacing = LEAST_SPACING * (abs(origin[-1]) + abs(target[-1]))
        self._least = where(self._move[-1] > 0, spacing / self._move[-1], LEAST_SPACING)

    def at(self, share: Number) -> tuple[Vector, Moment]:
        *x, time = (a + move * share for a, move in zip(self._origin, self._move, strict=True))
        return x, Moment(time, self._inputs)

    def first_switch(self, switches: Sequence, after: Number) -> Number:
        """The share of the way at which a switch next jumps, by bisection; 1 if none does."""
        frame, program = self._frame, self._frame.program
        levels = frame.evaluate(switches, *self.at(after))

        def differs(share: Number) -> Number:
            return has_switched(levels, frame.evaluate(switches, *self.at(share)))

        is_found = differs(1) & (after + self._least < 1)
        low = program.cell(after + self._least, varying=is_varying(is_found))
        high = program.cell(1, varying=is_varying(is_found))
        with program.when(any_lane(is_found)):
            for _ in program.loop(0, _BISECTIONS):
                middle = 0.5 * (low.value + high.value)
                is_past = differs(middle)
                low.value = where(is_past, low.value, middle)
                high.value = where(is_past, middle, high.value)
        return where(is_found, high.value, 1)
