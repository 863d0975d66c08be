"""A function being traced: its instructions, loops, branches and memory.

Tracing runs ordinary Python once. Python's own loops are thereby unrolled; those of `Program`
remain loops in the machine code.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, wraps

import numpy as np

from skm_infer.tracing.values import (
    INTEGER,
    LANES,
    MASK,
    REAL,
    Number,
    Value,
    any_lane,
    from_lanes,
    is_varying,
    lane,
    operand,
    type_name,
    untraced,
    where,
)

SCIPY_PREFIX = "scipy_"  # marks an external function that scipy.special supplies


class Program:
    """One function. `shared` holds the declarations and routines of its whole module."""

    def __init__(self, shared: dict[str, str] | None = None) -> None:
        self.shared = {} if shared is None else shared
        self._cells: list[str] = []
        self._lines: list[str] = []
        self._scopes: list[dict[str, Value]] = [{}]
        self._count = 0

    def emit(self, text: str, kind: str, varying: bool, pure: bool = True) -> Value:
        """Append an instruction, unless an enclosing scope has computed the same already."""
        if pure:
            for scope in self._scopes:
                if text in scope:
                    return scope[text]
        value = Value(self, f"%{self._fresh('v')}", kind, varying)
        self._lines.append(f"{value.name} = {text}")
        if pure:
            self._scopes[-1][text] = value
        return value

    @property
    def scope(self) -> object:
        """Stands for the innermost loop or branch that is being traced."""
        return self._scopes[-1]

    def declare(self, text: str) -> None:
        self.shared[text] = text

    def store(self, address: str, x: Number, kind: str, varying: bool) -> None:
        if is_varying(x) and not varying:
            raise TypeError("a varying value does not fit a uniform place")
        stored = f"{type_name(kind, varying)} {operand(x, kind, varying)}"
        self._lines.append(f"store {stored}, ptr {address}, align {1 if kind == MASK else 8}")

    def cell(self, initial: Number, kind: str = REAL, varying: bool = True) -> "Cell":
        """A variable that can be changed inside loops and branches."""
        cell = Cell(self, f"%{self._fresh('cell')}", kind, varying)
        self._cells.append(f"{cell.address} = alloca {type_name(kind, varying)}")
        cell.value = initial
        return cell

    @contextmanager
    def when(self, condition: Number) -> Iterator[None]:
        """Run the body only if a uniform condition holds."""
        after = self._fresh("after")
        with self._branch(condition, after, then=after):
            yield

    def repeat(self, condition: Callable[[], Number]) -> Iterator[None]:
        """`for _ in repeat(condition)` is a while loop."""
        top = self._fresh("top")
        self._lines += [f"br label %{top}", f"{top}:"]
        with self._branch(condition(), self._fresh("after"), then=top):
            yield

    def loop(self, start: Number, stop: Number, step: int = 1) -> Iterator[Value]:
        """The run-time counterpart of `range`."""
        index = self.cell(start, INTEGER, varying=False)
        for _ in self.repeat(lambda: index.value < stop if step > 0 else index.value > stop):
            current = index.value
            yield current
            index.value = current + step

    def define(self, signature: str, result: str = "void") -> str:
        """The finished function's text."""
        body = "\n".join([*self._cells, *self._lines, f"ret {result}"])
        return f"define {signature} nounwind {{\nentry:\n{body}\n}}"

    @contextmanager
    def _branch(self, condition: Number, after: str, then: str) -> Iterator[None]:
        if is_varying(condition):
            raise TypeError("lanes cannot branch apart: use `where` or `any_lane`")
        body = self._fresh("body")
        test = operand(condition, MASK, False)
        self._lines += [f"br i1 {test}, label %{body}, label %{after}", f"{body}:"]
        self._scopes.append({})
        yield
        self._scopes.pop()
        self._lines += [f"br label %{then}", f"{after}:"]

    def _fresh(self, stem: str) -> str:
        self._count += 1
        return f"{stem}{self._count}"


@dataclass(frozen=True)
class _Place:
    program: Program
    address: str
    kind: str
    varying: bool

    def _load(self, address: str) -> Value:
        name, align = type_name(self.kind, self.varying), 1 if self.kind == MASK else 8
        text = f"load {name}, ptr {address}, align {align}"
        return self.program.emit(text, self.kind, self.varying, pure=False)


class Cell(_Place):
    """A variable; LLVM keeps it in a register."""

    @property
    def value(self) -> Number:
        return self._load(self.address)

    @value.setter
    def value(self, x: Number) -> None:
        self.program.store(self.address, x, self.kind, self.varying)


class Cells:
    """A list of variables that are read and written together."""

    def __init__(self, program: Program, initial: Sequence[Number], varying: bool = True) -> None:
        self._cells = [program.cell(x, varying=varying) for x in initial]

    def __getitem__(self, index: int) -> Cell:
        return self._cells[index]

    @property
    def values(self) -> list[Number]:
        return [cell.value for cell in self._cells]

    @values.setter
    def values(self, numbers: Sequence[Number]) -> None:
        for cell, x in zip(self._cells, numbers, strict=True):
            cell.value = x


class Memory(_Place):
    """An array of 8-byte items. A varying one reads and writes `LANES` items from the index on."""

    def __getitem__(self, index: Number) -> Value:
        return self._load(self._item(index))

    def __setitem__(self, index: Number, x: Number) -> None:
        self.program.store(self._item(index), x, self.kind, self.varying)

    def at(self, index: Number, kind: str = REAL, varying: bool = False) -> "Memory":
        """The array that begins at an index."""
        return Memory(self.program, self._item(index), kind, varying)

    def singles(self, index: Number) -> Value:
        """`LANES` numbers from an array of single precision."""
        narrow = f"load <{LANES} x float>, ptr {self._item(index, 'float')}, align 4"
        loaded = self.program.emit(narrow, "float", True, pure=False)
        return self.program.emit(f"fpext {loaded} to {type_name(REAL, True)}", REAL, True)

    def _item(self, index: Number, item: str = REAL) -> str:
        text = f"getelementptr {item}, ptr {self.address}, i64 {operand(index, INTEGER, False)}"
        return self.program.emit(text, "ptr", False).name


def routine(function: Callable[..., Number]) -> Callable[..., Number]:
    """Trace a long function of reals once a module and call it, instead of copying it in."""

    @wraps(function)
    def call(*arguments: Number) -> Number:
        if (caller := _program_of(*arguments)) is None:
            return untraced(function, *arguments)
        varying = is_varying(*arguments)
        real = type_name(REAL, varying)
        name = f"@{function.__name__}{'_lanes' if varying else ''}"
        if name not in caller.shared:
            callee = Program(caller.shared)
            given = [Value(callee, f"%a{i}", REAL, varying) for i in range(len(arguments))]
            result = f"{real} {operand(function(*given), REAL, varying)}"
            signature = f"internal fastcc {real} {name}({', '.join(map(str, given))})"
            caller.shared[name] = callee.define(signature, result)
        passed = ", ".join(f"{real} {operand(x, REAL, varying)}" for x in arguments)
        found = caller.emit(f"call fastcc {real} {name}({passed})", REAL, varying)
        return found.made_by(call, *arguments)

    return call


def iterate(
    step: Callable[..., Sequence[Number]],
    going: Callable[..., Number],
    state: Sequence[Number],
    uses: Sequence[Number],
) -> Sequence[Number]:
    """`while going(*state): state = step(*state)`, for each lane or array element by itself.

    `uses` are the other numbers that the two functions depend on.
    """

    def stepped(old: Sequence[Number]) -> list[Number]:
        return [where(going(*old), *pair) for pair in zip(step(*old), old, strict=True)]

    if (program := _program_of(*state, *uses)) is None:
        state = np.broadcast_arrays(*state, *uses)[: len(state)]
        while np.any(going(*state)):
            state = stepped(state)
        return state
    cells = Cells(program, state, is_varying(*state, *uses))
    for _ in program.repeat(lambda: any_lane(going(*cells.values))):
        cells.values = stepped(cells.values)
    return cells.values


def _program_of(*numbers: Number) -> Program | None:
    return next((x.program for x in numbers if isinstance(x, Value)), None)


def external(name: str, *arguments: Number) -> Number:
    """Call a C function of doubles, once for each lane."""
    program = next(x.program for x in arguments if isinstance(x, Value))
    program.declare(f"declare double @{name}({', '.join([REAL] * len(arguments))})")

    def call(index: int) -> Value:
        passed = ", ".join(f"double {operand(lane(x, index), REAL, False)}" for x in arguments)
        return program.emit(f"call double @{name}({passed})", REAL, False)

    found = from_lanes([call(i) for i in range(LANES)]) if is_varying(*arguments) else call(0)
    return found.made_by(partial(external, name), *arguments)
