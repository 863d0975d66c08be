"""The record through which the master equation's loops instruct its traced code."""

from collections.abc import Iterator

import numpy as np

from skm_infer.codegen.compiled import Slot
from skm_infer.codegen.frame import Frame, Node, Vector
from skm_infer.tracing.program import Memory
from skm_infer.tracing.values import (
    INTEGER,
    LANES,
    REAL,
    Number,
    Value,
    as_real,
    dot,
    floor,
    from_lanes,
    lane,
    where,
)

# A box is a range of each coordinate. Its cells are numbered with the last coordinate fastest.
LOW, WIDTH, STRIDE = range(3)  # the rows of a box

FRACTION, NO_HAZARD = 1, 2  # a coordinate that is not whole; a hazard that is not a number

OUTSIDE, NOT_WHOLE = -1, -2  # in place of a cell

TINY = 1e-150  # a smaller probability counts as 0, so that no product is slow and subnormal

_ADDRESSES = (
    "box",  # (3, coordinates)
    "offset",  # (states,) the state at which every coordinate is 0
    "basis",  # (states, coordinates)
    "steps",  # (jumps, coordinates) what each jump adds to the coordinates
    "shifts",  # (jumps,) and to a cell's number
    "rates",  # (jumps + 1, stride) of each jump, at the cell that it leads to; then of leaving
    "link_sources",  # (links,) cells from which a triggered event diverts a jump
    "link_targets",
    "link_rates",
    "bursting",  # (size,) the probability that a burst is passing through each cell
    "coordinates",  # which states they are
    "cells",  # (size,) of the listed states
    "change",  # (states,)
    "source",
    "spare",
    "target",
)
_COUNTS = (
    "size",  # cells, or listed states
    "stride",  # from one row to the next
    "node",
    "parameters_a_node",  # the length of a node's row of `Slot.PARAMETERS`; 0 if all share one
    "links",
    "bursts",  # as in `Lattice.jumps`
    "backward",  # 1 to apply the transpose
    "terms",  # of the series; `weight` is that of term `first`, and earlier ones have none
    "first",
    "end",
    "below",  # how many blocks of a matrix's band lie to the left of its diagonal
    "above",
    "is_jump",
    "flaw",  # `FRACTION` or `NO_HAZARD`, once a state that can be reached has had one
    "tabulated",  # the move whose rates are in the table
)
_REALS = (
    "before",  # as in `STAGE`
    "now",
    "mean",  # of the series
    "weight",
    "fastest",
    "log_scale",
    "unsound",  # positive once some cell's hazards have not been numbers
    "broken",  # and once the density of the data has not been, in a cell that has probability
    "spent",  # modelled nanoseconds
    "budget",
)

TASK = np.dtype([*((n, np.int64) for n in _ADDRESSES + _COUNTS), *((n, float) for n in _REALS)])


class Task:
    """The record as traced code sees it. Its address is the code's argument."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._record = frame, self._memory(frame, frame.argument)
        own = frame.array(Slot.PARAMETERS).at(self["node"] * self["parameters_a_node"])
        frame.parameters = [own[i] for i in range(len(frame.parameters))]

    def __getitem__(self, name: str) -> Value:
        return self._field(name)[0]

    def __setitem__(self, name: str, x: Number) -> None:
        self._field(name)[0] = x

    @property
    def node(self) -> Node:
        return Node(self._frame, self["node"])

    def array(self, name: str, kind: str = REAL, varying: bool = False) -> Memory:
        return self._memory(self._frame, self[name]).at(0, kind, varying)

    def lanes(self) -> Value:
        """0, 1, 2 and so on."""
        zero = self._frame.argument - self._frame.argument
        return from_lanes([as_real(zero + i) for i in range(LANES)])

    def box(self, row: int, dimensions: int) -> Vector:
        box = self.array("box", INTEGER)
        return [as_real(box[row * dimensions + c]) for c in range(dimensions)]

    def cells(self, dimensions: int) -> Iterator[tuple[Value, Number, Vector, Vector]]:
        """A run-time loop over the box, `LANES` cells at a time.

        It gives the first one's number, which lanes are in the box, their coordinates counted from
        its corner, and their states.
        """
        states, flat = self._frame.structure.states, self.array("basis")
        basis = [[flat[i * dimensions + c] for c in range(dimensions)] for i in range(states)]
        low, strides = self.box(LOW, dimensions), self.box(STRIDE, dimensions)
        corner = [self.array("offset")[i] + dot(row, low) for i, row in enumerate(basis)]
        size, lanes, inverses = self["size"], self.lanes(), [1 / stride for stride in strides]
        for first in self._frame.program.loop(0, size, LANES):
            rest = number = lanes + as_real(first)
            z = []
            for stride, inverse in zip(strides[:-1], inverses, strict=False):
                z.append(floor((rest + 0.5) * inverse))
                rest -= z[-1] * stride
            z = [*z, rest][:dimensions]
            x = [here + dot(row, z) for here, row in zip(corner, basis, strict=True)]
            yield first, number < as_real(size), z, x

    def _field(self, name: str) -> Memory:
        return self._record.at(
            (_ADDRESSES + _COUNTS + _REALS).index(name), REAL if name in _REALS else INTEGER
        )

    @staticmethod
    def _memory(frame: Frame, address: Value) -> Memory:
        pointer = frame.program.emit(f"inttoptr {address} to ptr", "ptr", False)
        return Memory(frame.program, pointer.name, REAL, False)


def flushed(x: Number) -> Number:
    return where(x > TINY, x, 0)


def across(x: Number) -> Vector:
    """Each lane's number."""
    return [lane(x, i) for i in range(LANES)]
