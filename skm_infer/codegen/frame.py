"""What every kernel starts from: its arguments, its arrays, and the model's expressions."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import sympy

from skm_infer.codegen.compiled import Slot, Structure
from skm_infer.codegen.expressions import evaluate
from skm_infer.codegen.machine import ENTRY
from skm_infer.codegen.system import Slopes, System
from skm_infer.network.model import TIME
from skm_infer.tracing.looped import LoopedAlgebra
from skm_infer.tracing.matrices import Algebra, Matrix
from skm_infer.tracing.program import Memory, Program
from skm_infer.tracing.values import (
    INTEGER,
    LANES,
    REAL,
    Number,
    Value,
    as_real,
    dot,
    is_zero,
    maximum,
    where,
)

Vector = list[Number]
Shock = tuple[Vector, Number]  # normal noise along a direction, and its variance

_LARGEST_UNROLLED = 16  # states; beyond it loops are about as fast, and compile far sooner


class Node:
    """One row of the schedule. `Structure.node_type` describes the fields."""

    def __init__(self, frame: "Frame", index: Number) -> None:
        self.index, self._type = index, frame.structure.node_type
        self._row = frame.array(Slot.NODES).at(index * (self._type.itemsize // 8))

    def __getitem__(self, name: str) -> Number:
        assert self._type.fields is not None
        field, offset = self._type.fields[name][:2]
        items = self._row.at(offset // 8, INTEGER if field.kind == "i" else REAL)
        return [items[i] for i in range(field.shape[0])] if field.shape else items[0]

    def flag(self, name: str) -> Number:
        return self[name] > 0

    @property
    def fires(self) -> Vector:
        """Whether each timed event does."""
        return [fires > 0 for fires in self["fires"]]


@dataclass(frozen=True)
class Moment:
    """A time, and the inputs that hold then."""

    time: Number
    inputs: Vector


@dataclass(frozen=True)
class Step:
    """One step towards a node, or a part of one. It may have no length."""

    begins: Moment
    dt: Number
    point: Number  # the index of its end
    number: Number  # counted from 0 within the node
    later: Number  # how many more steps the node has
    end: Number | None = None  # its time, where adding dt might round otherwise
    is_first_part: Number = True  # false for what is left of a step once it has been split

    @property
    def is_last(self) -> Number:
        return self.later <= 0

    @property
    def ends(self) -> Moment:
        end = self.begins.time + self.dt if self.end is None else self.end
        return Moment(end, self.begins.inputs)

    def between(self, begin: Number, end: Number) -> "Step":
        """The part from one time to another."""
        return replace(self, begins=Moment(begin, self.begins.inputs), dt=end - begin, end=end)


@dataclass(frozen=True)
class Rates:
    """The model's local behaviour at one state."""

    system: System
    hazards: Vector
    own_drift: Vector  # by state; zero but for variables
    noises: Vector  # likewise
    excess: Mapping[int, Number] = field(default_factory=dict)  # of firings' variance over the mean

    @cached_property
    def shocks(self) -> list[Shock]:
        """For each reaction, its mean jump and the variance of its firings in a unit of time.

        A burst's flow has what the size adds: b (1 + b) at each firing, for a mean of b.
        """
        jumps = [[row[j] for row in self.system.changes] for j in range(len(self.hazards))]
        variances = [hazard + self.excess.get(j, 0) for j, hazard in enumerate(self.hazards)]
        for burst in self.system.bursts:
            hazard, flow = self.hazards[burst.reaction], self.hazards[burst.flow]
            mean = 0 if is_zero(hazard) else where(hazard > 0, flow / hazard, 0)
            jumps[burst.reaction][burst.position] += mean
            variances[burst.flow] = flow * (1 + mean)
        return list(zip(jumps, variances, strict=True))

    @property
    def variances(self) -> Vector:
        return [variance for _, variance in self.shocks]

    @cached_property
    def drift(self) -> Vector:
        rows = zip(self.system.changes, self.own_drift, strict=True)
        return [dot(changes, self.hazards) + own for changes, own in rows]

    def covariance(self, duration: Number) -> list[Vector]:
        """The diffusion matrix times a duration."""
        size = len(self.noises)
        matrix: list[Vector] = [[0] * size for _ in range(size)]
        for jump, variance in self.shocks:
            changed = [(i, change) for i, change in enumerate(jump) if not is_zero(change)]
            for (i, first), (k, second) in product(changed, changed):
                matrix[i][k] += first * second * (variance * duration)
        for i, noise in enumerate(self.noises):
            matrix[i][i] += noise * noise * duration
        return matrix

    def euler_mean(self, x: Vector, duration: Number) -> Vector:
        return [here + drift * duration for here, drift in zip(x, self.drift, strict=True)]


class Frame:
    """One kernel being traced."""

    def __init__(self, system: System, structure: Structure) -> None:
        self.system, self.structure = system, structure
        self.program = Program()
        self.argument = Value(self.program, "%argument", INTEGER, False)
        self.scratch = 0
        self.has_floors = True  # code for amounts that are not counts turns this off
        self.widens = False  # whether the guide's width follows the state
        table = Memory(self.program, "%table", INTEGER, False)
        self._table = {slot: table[int(slot)] for slot in Slot}
        self.parameters = [self.array(Slot.PARAMETERS)[i] for i in range(len(system.parameters))]
        unrolled = max(structure.states, structure.columns) <= _LARGEST_UNROLLED
        self.algebra = Algebra() if unrolled else LoopedAlgebra(self.program, self.allocate)

    def module(self) -> str:
        kernel = self.program.define(f"void @{ENTRY}(ptr %table, i64 %argument)")
        return "\n".join([*self.program.shared.values(), kernel])

    def count(self, slot: Slot) -> Value:
        return self._table[slot]

    def array(self, slot: Slot, varying: bool = False) -> Memory:
        pointer = self.program.emit(f"inttoptr {self._table[slot]} to ptr", "ptr", False)
        return Memory(self.program, pointer.name, REAL, varying)

    def allocate(self, size: int, varying: bool) -> Memory:
        memory = self.array(Slot.SCRATCH).at(self.scratch, varying=varying)
        self.scratch += size * LANES if varying else -(-size // LANES) * LANES
        return memory

    def row(self, slot: Slot, index: Number, size: int) -> Vector:
        row = self.array(slot).at(index * size)
        return [row[i] for i in range(size)]

    def store_row(self, slot: Slot, index: Number, entries: Sequence[Number]) -> None:
        row = self.array(slot).at(index * len(entries))
        for i, entry in enumerate(entries):
            row[i] = entry

    def reference(self, point: Number) -> Vector:
        return self.row(Slot.REFERENCE, point, self.structure.states)

    def steps(self, node: Node, backwards: bool = False) -> Iterator[Step]:
        """A run-time loop over the steps that lead to a node other than a start."""
        previous = Node(self, node.index - 1)
        since, inputs, dt = previous["time"], previous["inputs"], node["dt"]
        first, last = node["first_point"], node["last_point"]
        for point in self.program.loop(
            *((last, first, -1) if backwards else (first + 1, last + 1))
        ):
            number = point - first - 1
            yield Step(
                Moment(since + as_real(number) * dt, inputs), dt, point, number, last - point
            )

    def evaluate(self, expressions: Iterable[sympy.Basic], x: Vector, moment: Moment) -> Vector:
        system = self.system
        symbols = [*system.parameters, *system.inputs, TIME, *system.states[: len(x)]]
        numbers = [*self.parameters, *moment.inputs, moment.time, *x]
        return evaluate(expressions, dict(zip(symbols, numbers, strict=True)))

    def jacobian(self, slopes: Slopes, x: Vector, moment: Moment) -> list[Vector]:
        """A row for each expression, with a plain 0 wherever it does not depend on a state."""
        found = iter(self.evaluate([s for row in slopes for s in row.values()], x, moment))
        rows = [{i: next(found) for i in row} for row in slopes]
        return [[row.get(i, 0) for i in range(len(x))] for row in rows]

    def rates(self, x: Vector, moment: Moment) -> Rates:
        system, zero = self.system, sympy.S.Zero
        own_drift = self.evaluate([system.drifts.get(s, zero) for s in system.states], x, moment)
        noises = self.evaluate([system.noises.get(s, zero) for s in system.states], x, moment)
        hazards = self.evaluate(system.hazards, x, moment)
        return Rates(system, hazards, own_drift, noises, self.excess(hazards, moment))

    def rate_noises(self, moment: Moment) -> dict[int, Number]:
        """The s of `[noise s]`, by reaction."""
        noises = self.system.rate_noises
        return dict(zip(noises, self.evaluate(noises.values(), [], moment), strict=True))

    def excess(self, hazards: Vector, moment: Moment) -> dict[int, Number]:
        """What noisy rates add to the variance of firings in a unit of time: (s h)^2."""
        return {j: (s * hazards[j]) * (s * hazards[j]) for j, s in self.rate_noises(moment).items()}

    def drift_slopes(
        self, x: Vector, moment: Moment, of_hazards: list[Vector] | None = None
    ) -> list[Vector]:
        """The Jacobian of the drift, given that of the hazards if they are not the model's own."""
        system = self.system
        of_hazards = of_hazards or self.jacobian(system.hazard_slopes, x, moment)
        own = system.slopes(system.drifts.get(s, sympy.S.Zero) for s in system.states)
        rows = self.jacobian(own, x, moment)
        for i, k in product(range(len(x)), repeat=2):
            rows[i][k] += dot(system.changes[i], (row[k] for row in of_hazards))
        return rows

    def noise_factor(self, rates: Rates, duration: Number) -> Matrix:
        """G, states by rank and lower triangular, such that G G' is the covariance."""
        covariance = self.algebra.matrix(rates.covariance(duration))
        return self.algebra.cholesky(covariance, self.structure.rank).lower

    def shocks(self, rates: Rates, duration: Number) -> list[Shock]:
        """Independent parts of the noise, as far as observations can see it.

        Reactions that move the same way or the opposite way share one. If there are still many,
        the columns of the covariance's factor are fewer.
        """
        system, variances = self.system, dict[tuple, Number]()
        own = [[int(i == k) for k in range(len(rates.noises))] for i in range(len(rates.noises))]
        squares, unshared = (noise * noise for noise in rates.noises), []
        for direction, rate in [*rates.shocks, *zip(own, squares, strict=True)]:
            seen = tuple(x * active for x, active in zip(direction, system.is_active, strict=True))
            if any(isinstance(x, Value) for x in seen):  # the mean of a burst
                unshared.append((seen, rate))
            elif any(seen) and not is_zero(rate):
                key = max(seen, tuple(-x for x in seen))
                variances[key] = variances.get(key, 0) + rate
        if len(variances) > 3 * self.structure.rank:
            factor = self.noise_factor(rates, duration)
            return [(factor.column(j), 1) for j in range(factor.columns)]
        return [
            (list(direction), rate * duration)
            for direction, rate in (*variances.items(), *unshared)
        ]

    def at_least(self, x: Vector, count: Number) -> Vector:
        """The state with every species raised to a count."""
        if count > 0 and not self.has_floors:
            return x
        pairs = zip(x, self.system.is_species, strict=True)
        return [maximum(value, count) if is_species else value for value, is_species in pairs]


def difference(a: Sequence[Number], b: Sequence[Number]) -> Vector:
    return [x - y for x, y in zip(a, b, strict=True)]


def total(a: Sequence[Number], b: Sequence[Number]) -> Vector:
    return [x + y for x, y in zip(a, b, strict=True)]
