"""Traced code that evaluates the model: over the cells of a box, or on a list of states.

A list of states is (states, stride), with `size` of its columns in use.
"""

import math
from collections.abc import Iterator
from functools import reduce

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Moment, Node, Vector, total
from skm_infer.distributions.families import of_counts
from skm_infer.dynamics import events
from skm_infer.dynamics.initial import Start
from skm_infer.likelihoods.master.task import (
    LOW,
    NOT_WHOLE,
    OUTSIDE,
    STRIDE,
    TINY,
    WIDTH,
    Task,
    across,
)
from skm_infer.likelihoods.traced.densities import log_density
from skm_infer.tracing.program import Cells
from skm_infer.tracing.special import exp, normal_cdf
from skm_infer.tracing.values import (
    INTEGER,
    LANES,
    Number,
    any_lane,
    as_real,
    equal,
    is_finite,
    maximum,
    nearest,
    negate,
    where,
)

_FARTHEST = 8.0  # standard normal deviates; beyond this the upper tail rounds to nothing
_HALVINGS = 36  # of the range of deviates, which leaves 2e-10 of it


def tabulate_rates(frame: Frame, dimensions: int, jump_of: tuple[int, ...], diverts: bool) -> None:
    """Fill `rates`, on the way to the node, and report the `fastest` rate of leaving a cell.

    A jump out of the box loses its probability, unless an event might bring it back. A cell with
    a hazard that is not a number is never left, and is marked by a rate just below 0.

    A burst of mean b has two rows: the rate at which it begins, times its chance 1 / (1 + b) of
    stopping at any cell; and its chance b / (1 + b) of going on.
    """
    task, jumps = Task(frame), range(max(jump_of, default=-1) + 1)
    moment = Moment(task["now"], Node(frame, task["node"] - 1)["inputs"])
    steps, shifts = task.array("steps", INTEGER), task.array("shifts", INTEGER)
    table, stride, widths = task.array("rates"), task["stride"], task.box(WIDTH, dimensions)
    rows = [table.at(j * stride + shifts[j], varying=True) for j in jumps]
    exits = table.at(len(jumps) * stride, varying=True)
    moves = [[as_real(steps[j * dimensions + c]) for c in range(dimensions)] for j in jumps]
    fastest, broken = frame.program.cell(0), frame.program.cell(0)
    for first, inside, z, x in task.cells(dimensions):
        hazards = list(zip(frame.rates(x, moment).hazards, jump_of, strict=True))
        rates = [sum(hazard for hazard, jump in hazards if jump == j) for j in jumps]
        bursts = frame.system.bursts
        leaving = sum(
            rate for j, rate in enumerate(rates) if j not in {jump_of[b.flow] for b in bursts}
        )
        for burst, mean in zip(
            bursts, frame.evaluate([b.mean for b in bursts], x, moment), strict=True
        ):
            rates[jump_of[burst.reaction]] /= 1 + mean
            rates[jump_of[burst.flow]] = mean / (1 + mean)
            leaving = where(is_finite(mean), leaving, math.nan)
        leaving = where(inside, leaving, 0)
        is_sound = is_finite(leaving)
        for row, rate, move in zip(rows, rates, moves, strict=True):
            kept = inside & is_sound
            if not diverts:
                for there, width in zip(total(z, move), widths, strict=True):
                    kept &= (there >= 0) & (there < width)
            row[first] = where(kept, rate, 0)
        exits[first] = where(is_sound, leaving, -TINY)
        fastest.value = maximum(fastest.value, where(is_sound, leaving, 0))
        broken.value += where(is_sound, 0, 1)
    task["fastest"] = reduce(maximum, across(fastest.value))
    task["unsound"] += sum(across(broken.value))


def weigh_by_data(frame: Frame, dimensions: int) -> None:
    """`target` is `source` times the density of the node's data, over exp(`log_scale`)."""
    task, program = Task(frame), frame.program
    node, source, target = task.node, *(task.array(n, varying=True) for n in ("source", "target"))
    moment, rows = events.moment_of(node), (node["first_row"], node["end_row"])
    largest, broken = program.cell(-1e300), program.cell(0)
    for first, inside, _, x in task.cells(dimensions):
        is_possible = inside & (source[first] > 0)
        log_weight = program.cell(where(is_possible, 0, -math.inf))
        with program.when(any_lane(is_possible)):
            for index in program.loop(*rows):
                row = frame.row(Slot.VALUES, index, frame.structure.columns)
                log_weight.value += log_density(frame, x, moment, row, True)
        is_sound = log_weight.value < math.inf
        broken.value += where(is_possible & negate(is_sound), 1, 0)
        target[first] = found = where(is_sound, log_weight.value, -math.inf)
        largest.value = maximum(largest.value, found)
    task["log_scale"] = top = reduce(maximum, across(largest.value))
    for first in program.loop(0, task["size"], LANES):
        weight = exp(target[first] - top)
        target[first] = where(weight > TINY, weight, 0) * source[first]
    task["broken"] += sum(across(broken.value))


def initial_masses(frame: Frame, dimensions: int) -> None:
    """`target` is the probability that the experiment starts in each cell.

    Each uncertain state rises with a standard normal of its own, so a count's probability is
    that of an interval of deviates, whose ends are found by bisection.
    """
    task, program, system = Task(frame), frame.program, frame.system
    start, target = Start(frame, task.node), task.array("target", varying=True)
    certain = [i for i, seen in enumerate(system.is_active) if seen and i not in system.uncertain]
    given = task.array("source")
    for first, inside, _, x in task.cells(dimensions):
        for i in certain:
            inside &= abs(x[i] - given[i * task["stride"]]) < 1e-6
        mass = program.cell(where(inside, 1, 0))
        with program.when(any_lane(inside)):
            low, high = (_deviates(frame, start, x, side) for side in (-0.5, 0.5))
            for i, a, b in zip(system.uncertain, low, high, strict=True):
                if system.is_active[i]:
                    mass.value *= normal_cdf(b) - normal_cdf(a)
        target[first] = mass.value


def _deviates(frame: Frame, start: Start, x: Vector, side: float) -> Vector:
    """For each uncertain state, the deviate at which it passes x + side."""
    program, uncertain = frame.program, frame.system.uncertain
    z, step = Cells(program, [0] * len(uncertain)), program.cell(_FARTHEST / 2, varying=False)
    for _ in program.loop(0, _HALVINGS):
        drawn = start.state(z.values, True)
        z.values = [
            here + where(drawn[i] < x[i] + side, step.value, -step.value)
            for here, i in zip(z.values, uncertain, strict=True)
        ]
        step.value *= 0.5
    return z.values


def list_cells(frame: Frame, dimensions: int) -> None:
    """Fill the list at `source` with the states of the box."""
    task = Task(frame)
    listed, stride = task.array("source", varying=True), task["stride"]
    for first, _, _, x in task.cells(dimensions):
        for i, here in enumerate(x):
            listed[i * stride + first] = here


def initial_states(frame: Frame, dimensions: int) -> None:
    """Replace listed deviates, in the rows of the uncertain states, by the states they give."""
    task = Task(frame)
    for state in _listed(frame, task, dimensions):
        z = [state.values[i] for i in frame.system.uncertain]
        state.values = Start(frame, task.node).state(z, True)


def arrive(frame: Frame, dimensions: int) -> None:
    """Fire the node's events on the listed states, but leave what `draw` is to assign."""
    task = Task(frame)
    node, moment = task.node, events.moment_of(task.node)

    def keep(event: object, name: str, fires: Number, x: Vector, moment: Moment) -> Number:
        return x[frame.system.place(name)]

    for state in _listed(frame, task, dimensions):
        if not frame.system.triggered:
            state.values = events.fire_timed(frame, node, state.values, True, keep)
            continue
        earlier = Node(frame, where(node.flag("is_start"), node.index, node.index - 1))
        held = _truths(frame, state.values, Moment(task["before"], earlier["inputs"]))
        held = events.choose(node.flag("is_start"), events.first_truths(frame, moment), held)
        events.fire_triggered(
            frame, state, Cells(frame.program, held), moment, True, node, draw=keep
        )


def draw(frame: Frame, dimensions: int) -> None:
    """Give the listed states one value of random assignment `first`, whose chances go to `target`.

    It is the `terms`-th of the `end` values in the box, or for -1 the typical value.
    """
    task, system = Task(frame), frame.system
    moment, chances = events.moment_of(task.node), task.array("target", varying=True)
    coordinates, box = task.array("coordinates", INTEGER), task.array("box", INTEGER)
    for number, (_, name, law) in enumerate(system.draws):
        with frame.program.when(equal(task["first"], number)):
            i, block = system.place(name), frame.program.cell(0, INTEGER, varying=False)
            axis = frame.program.cell(0, INTEGER, varying=False)
            for c in range(dimensions):
                with frame.program.when(equal(coordinates[c], i)):
                    axis.value = c
            task["end"] = box[WIDTH * dimensions + axis.value]
            value = as_real(box[LOW * dimensions + axis.value] + task["terms"])
            for state in _listed(frame, task, dimensions):
                found = of_counts(law.family, frame.evaluate(law.arguments, state.values, moment))
                chances[block.value] = exp(found.log_density(value))
                state[i].value = where(task["terms"] < 0, nearest(found.centre), value)
                block.value += LANES


def go_on(frame: Frame, dimensions: int) -> None:
    """Take the listed states past the node, or else add `change`; then fire what that triggers."""
    task = Task(frame)
    node, change = task.node, [task.array("change")[i] for i in range(frame.structure.states)]
    for state in _listed(frame, task, dimensions):
        x = state.values
        truths = Cells(frame.program, _truths(frame, x, Moment(task["before"], node["inputs"])))
        closed = events.close_windows(frame, node, x)
        state.values = events.choose(task["is_jump"] > 0, total(x, change), closed)
        events.fire_triggered(frame, state, truths, Moment(task["now"], node["inputs"]), True)


def list_switches(frame: Frame, times: tuple) -> None:
    """`target` is these expressions, under the node's inputs."""
    task = Task(frame)
    for i, time in enumerate(frame.evaluate(times, [], events.moment_of(task.node))):
        task.array("target")[i] = time


def list_hazards(frame: Frame) -> None:
    """`target` is every reaction's hazard at the first listed state, on the way to the node."""
    task = Task(frame)
    x = [task.array("source")[i * task["stride"]] for i in range(frame.structure.states)]
    moment = Moment(task["now"], Node(frame, task["node"] - 1)["inputs"])
    for j, hazard in enumerate(frame.rates(x, moment).hazards):
        task.array("target")[j] = hazard


def _truths(frame: Frame, x: Vector, moment: Moment) -> list[Number]:
    """Once events have settled, each condition's memory is just whether it holds."""
    return [where(holds, 1, 0) for holds in frame.evaluate(frame.system.conditions, x, moment)]


def _listed(frame: Frame, task: Task, dimensions: int) -> Iterator[Cells]:
    """A run-time loop over the list at `source`, which is changed in place and given `cells`."""
    listed, stride = task.array("source", varying=True), task["stride"]
    rows, coordinates = range(frame.structure.states), task.array("coordinates", INTEGER)
    box = list(zip(*(task.box(row, dimensions) for row in (LOW, WIDTH, STRIDE)), strict=True))
    for first in frame.program.loop(0, task["size"], LANES):
        state = Cells(frame.program, [listed[i * stride + first] for i in rows])
        yield state
        for i, x in enumerate(state.values):
            listed[i * stride + first] = x
        cell, is_inside, is_whole = 0, True, True
        for c, (low, width, apart) in enumerate(box):
            index = listed[coordinates[c] * stride + first] - low
            is_whole &= abs(index - nearest(index)) < 1e-6
            is_inside &= (index > -0.5) & (index < width - 0.5)
            cell += nearest(index) * apart
        cell = where(is_whole, where(is_inside, cell, OUTSIDE), NOT_WHOLE)
        task.array("cells", varying=True)[first] = cell
