"""What the kernels are handed: a network as tables, and the memory of one run.

Indices are unsigned, which spares Numba the test for counting from the end.
"""

from typing import NamedTuple

import numpy as np

# How a kernel ends.
DONE, NOT_FINITE, EXPLODED, CASCADE, BAD_ASSIGNMENT, HOPELESS, CANCELLED = range(7)

# How reactions move in one time step: by whole numbers, with Gaussian noise, or by their means.
LEAP, CLE, MEAN = range(3)

BRANCHES = 4  # of each node in the tree of hazards


class Formulas(NamedTuple):
    """Numbered expressions: the hazards first, then each section from the number given."""

    addresses: np.ndarray  # (formulas,) of the generated function, or 0 for a plain product
    rows: np.ndarray  # (formulas, 4) a product's slots, or the shape and its first operand
    operands: np.ndarray
    drifts: int
    noises: int
    conditions: int
    switches: int
    foreseen: int
    watched: int
    assignments: int
    bursts: int  # their means
    arguments: int  # of the laws of random assignments


class Lists(NamedTuple):
    """The k-th list is items[starts[k] : starts[k + 1]]."""

    starts: np.ndarray
    items: np.ndarray


class Reactions(NamedTuple):
    """For each reaction, what a firing changes and what must then be worked out again."""

    changed: Lists  # slots
    sizes: np.ndarray  # beside changed.items
    bursts: Lists  # slots; the k-th item takes the k-th of all the bursts' means
    dependents: Lists  # reactions
    ancestors: Lists  # the dependents' ancestors in the tree of hazards, children first
    triggers: Lists  # events
    first_leaf: int


class Events(NamedTuple):
    """By event, in the order written."""

    targets: Lists  # slots; the k-th item takes the k-th of all the assignments
    arguments: np.ndarray  # (assignments + 1,) where each one's begin; it has none unless random
    conditional: np.ndarray  # the events that have a condition
    clocks: np.ndarray  # the variables whose course foreseen switches count on
    uses_trigger_values: np.ndarray
    persistent: np.ndarray


class Tables(NamedTuple):
    """A whole network."""

    formulas: Formulas
    reactions: Reactions
    events: Events
    bounds: np.ndarray  # (states,) the magnitude at which each has exploded
    is_whole: np.ndarray  # (states,) whether an event's assignment is rounded
    flowing: np.ndarray  # the variables that are integrated between jumps
    stepped: np.ndarray  # the variables that take Euler steps
    varying: np.ndarray  # the reactions whose hazards change between jumps
    first_variable: int
    first_input: int
    time: int
    stepping: int
    unrolled: int  # the address of the network's own jump loop, if it has one


class Stops(NamedTuple):
    """The instants at which every run stops: its start, outputs, timed events and new inputs."""

    times: np.ndarray  # (stops,)
    rows: np.ndarray  # (stops,) the row of output, or -1
    inputs: np.ndarray  # (stops, inputs)
    fires: Lists  # timed events, by stop
    dt: float


class Work(NamedTuple):
    """One thread's memory. After a failure it still describes the run that failed."""

    values: np.ndarray
    random: np.ndarray  # (4,)
    event_random: np.ndarray  # (4,) apart, since events fire while a loop holds the other's state
    drawn: np.ndarray  # the sizes of a firing's bursts; or a normal, and the arguments of a law
    drawing: np.ndarray  # the table of `simulation/draws.py`, if an assignment is random
    tree: np.ndarray  # sums of hazards, the root first, and then the hazards themselves
    moves: np.ndarray  # (variables,) the Euler step under way
    holds: np.ndarray  # (events,) each condition when it was last tested
    queue: np.ndarray  # the events of the present instant
    queued_values: np.ndarray  # (queue, assignments)
    levels: np.ndarray  # of some switches, when they were last noted
    line: np.ndarray  # (2, slots up to the time) the ends of a straight move
    stages: np.ndarray  # (9, flowing + 1) for the integrator
    meter: np.ndarray  # (1,) of METER
    traced: np.ndarray  # the table of a dynamics' own traced step; empty if the engine steps
    innovations: np.ndarray  # (innovations, lanes) for that step
    cancelled: np.ndarray  # (1,) raised by another thread


METER = np.dtype(
    [
        ("steps", float),  # taken in this run
        ("most_steps", float),
        ("review", float),  # the number of steps at which the outlook is next judged
        ("reviewed_at", float),  # the time of the last review
        ("doubling", float),  # the time between the last two reviews
        ("until", float),  # the end of the run
        ("longest", float),  # the cap on the integrator's step
        ("spacing", float),  # the least between two switches, as a share of the time
        ("margin", float),  # the same, between a split and the end of its step
        ("queued", np.int64),  # the length of the queue
        ("culprit", np.int64),  # the last event to fire
    ]
)
