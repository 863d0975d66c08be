"""Numbers that record the arithmetic done on them, as LLVM instructions.

A value is either uniform (one number) or varying (one number for each of `LANES` particles).
Plain Python numbers mix freely with values and are folded away, so the zeros of a sparse
network cost nothing in the machine code. The functions of reals take NumPy arrays as well, so
that a formula written with them serves both.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from skm_infer.tracing.program import Program

LANES = 8  # particles that one instruction works on

REAL, INTEGER, MASK = "double", "i64", "i1"

Number: TypeAlias = Any  # a `Value`, a number known while tracing, or an array


def type_name(kind: str, varying: bool) -> str:
    return f"<{LANES} x {kind}>" if varying else kind


class Value:
    """The result of one instruction. `origin`, its operation and operands, gives its slopes."""

    __slots__ = ("kind", "name", "origin", "program", "varying")
    __array_ufunc__ = None  # NumPy's scalars leave mixed arithmetic to this class

    def __init__(self, program: Program, name: str, kind: str, varying: bool) -> None:
        self.program, self.name, self.kind, self.varying = program, name, kind, varying
        self.origin: tuple = ()

    @property
    def number(self) -> int:
        """Its place in the program, which is after that of any operand."""
        return int(self.name[2:])

    def made_by(self, operation: str | Callable[..., Number], *operands: Number) -> Value:
        self.origin = (operation, *operands)
        return self

    def __str__(self) -> str:
        return f"{type_name(self.kind, self.varying)} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet: use `where` or `Program.when`")

    def __add__(self, other: Number) -> Number:
        return self if is_zero(other) else _arithmetic("add", self, other)

    def __sub__(self, other: Number) -> Number:
        return self if is_zero(other) else _arithmetic("sub", self, other)

    def __rsub__(self, other: Number) -> Number:
        return -self if is_zero(other) else _arithmetic("sub", other, self)

    def __mul__(self, other: Number) -> Number:
        if isinstance(other, Value) or other not in (0, 1, -1):
            return _arithmetic("mul", self, other)
        return 0 if other == 0 else self if other == 1 else -self

    def __truediv__(self, other: Number) -> Number:
        return _binary("fdiv", self, other)

    def __rtruediv__(self, other: Number) -> Number:
        return 0 if is_zero(other) else _binary("fdiv", other, self)

    def __neg__(self) -> Number:
        if self.kind == INTEGER:
            return _binary("sub", 0, self)
        return self.program.emit(f"fneg {self}", REAL, self.varying).made_by("fneg", self)

    def __abs__(self) -> Number:
        return intrinsic("fabs", self)

    def __lt__(self, other: Number) -> Number:
        return _compare("lt", self, other)

    def __le__(self, other: Number) -> Number:
        return _compare("le", self, other)

    def __gt__(self, other: Number) -> Number:
        return _compare("gt", self, other)

    def __ge__(self, other: Number) -> Number:
        return _compare("ge", self, other)

    def __and__(self, other: Number) -> Number:
        if isinstance(other, bool | np.bool_):
            return self if other else False
        return _binary("and", self, other)

    def __or__(self, other: Number) -> Number:
        if isinstance(other, bool | np.bool_):
            return True if other else self
        return _binary("or", self, other)

    def __xor__(self, other: Number) -> Number:
        return _binary("xor", self, other)

    def __lshift__(self, places: int) -> Number:
        return _binary("shl", self, places)

    def __rshift__(self, places: int) -> Number:
        return _binary("lshr", self, places)

    __radd__, __rmul__, __rand__, __ror__, __rxor__ = __add__, __mul__, __and__, __or__, __xor__


def is_zero(x: Number) -> bool:
    """Whether x is known to be 0 while tracing."""
    return not isinstance(x, Value) and x == 0


def is_varying(*numbers: Number) -> bool:
    return any(isinstance(x, Value) and x.varying for x in numbers)


def untraced(function: Callable[..., Any], *numbers: Number) -> Number:
    """A NumPy function that, like machine code, gives NaN or infinity without a warning."""
    with np.errstate(all="ignore"):
        result = function(*(np.asarray(x, float) for x in numbers))
    return result if any(isinstance(x, np.ndarray | np.generic) for x in numbers) else float(result)


def operand(x: Number, kind: str, varying: bool) -> str:
    """How an instruction of this kind and width refers to x."""
    if isinstance(x, Value):
        if x.varying or not varying:
            return x.name
        wide = type_name(kind, True)
        first = x.program.emit(f"insertelement {wide} poison, {x}, i32 0", kind, True)
        spread = f"shufflevector {first}, {wide} poison, <{LANES} x i32> zeroinitializer"
        return x.program.emit(spread, kind, True).name
    if kind == REAL:
        literal = "0x" + struct.pack(">d", float(x)).hex()
    else:
        literal = str(bool(x)).lower() if kind == MASK else str(int(x))
    return f"splat ({kind} {literal})" if varying else literal


def _binary(operation: str, a: Number, b: Number, result: str | None = None) -> Value:
    traced = a if isinstance(a, Value) else b
    kind, varying = traced.kind, is_varying(a, b)
    left, right = operand(a, kind, varying), operand(b, kind, varying)
    text = f"{operation} {type_name(kind, varying)} {left}, {right}"
    return traced.program.emit(text, result or kind, varying).made_by(operation.split()[0], a, b)


def _arithmetic(operation: str, a: Number, b: Number) -> Value:
    # Only fused multiply-adds are allowed: -inf is a legitimate log-weight, and NaN is counted.
    kind = (a if isinstance(a, Value) else b).kind
    return _binary(f"f{operation} contract" if kind == REAL else operation, a, b)


def _compare(relation: str, a: Value, b: Number) -> Value:
    signed = "" if relation == "eq" else "s"
    test = f"fcmp o{relation}" if a.kind == REAL else f"icmp {signed}{relation}"
    return _binary(test, a, b, MASK)


def equal(a: Number, b: Number) -> Number:
    if isinstance(a, Value):
        return _compare("eq", a, b)
    return _compare("eq", b, a) if isinstance(b, Value) else a == b


def negate(mask: Number) -> Number:
    return mask ^ True


def where(mask: Number, a: Number, b: Number) -> Number:
    """a in the lanes where the mask holds, b in the others."""
    if isinstance(mask, np.ndarray):
        return np.where(mask, a, b)
    if not isinstance(mask, Value):
        return a if mask else b
    if a is b or (is_zero(a) and is_zero(b)):
        return a
    kind = next((x.kind for x in (a, b) if isinstance(x, Value)), REAL)
    varying = is_varying(mask, a, b)
    name = type_name(kind, varying)
    text = f"select {mask}, {name} {operand(a, kind, varying)}, {name} {operand(b, kind, varying)}"
    return mask.program.emit(text, kind, varying).made_by("select", a, b, mask)


def maximum(x: Number, floor: Number) -> Number:
    """The larger of the two. A NaN in x is kept."""
    return where(x < floor, floor, x)


def minimum(x: Number, ceiling: Number) -> Number:
    """The smaller of the two. A NaN in x is kept."""
    return where(x > ceiling, ceiling, x)


def is_finite(x: Number) -> Number:
    return abs(x) < math.inf


def intrinsic(name: str, x: Value) -> Value:
    real = type_name(REAL, x.varying)
    function = f"@llvm.{name}.{f'v{LANES}' if x.varying else ''}f64"
    x.program.declare(f"declare {real} {function}({real})")
    return x.program.emit(f"call {real} {function}({x})", REAL, x.varying).made_by(name, x)


def sqrt(x: Number) -> Number:
    return intrinsic("sqrt", x) if isinstance(x, Value) else untraced(np.sqrt, x)


def floor(x: Number) -> Number:
    return intrinsic("floor", x) if isinstance(x, Value) else untraced(np.floor, x)


def nearest(x: Number) -> Number:
    """The nearest whole number; halves go to the even one."""
    return intrinsic("rint", x) if isinstance(x, Value) else untraced(np.rint, x)


def as_real(count: Value) -> Value:
    return _convert("sitofp", count, REAL)


def to_bits(x: Value) -> Value:
    return _convert("bitcast", x, INTEGER)


def from_bits(bits: Value) -> Value:
    return _convert("bitcast", bits, REAL)


def _convert(operation: str, x: Value, kind: str) -> Value:
    return x.program.emit(f"{operation} {x} to {type_name(kind, x.varying)}", kind, x.varying)


def any_lane(mask: Number) -> Number:
    """A uniform mask: whether any lane's holds."""
    if not is_varying(mask):
        return mask
    packed = mask.program.emit(f"bitcast {mask} to i{LANES}", f"i{LANES}", False)
    return mask.program.emit(f"icmp ne {packed}, 0", MASK, False)


def lane(x: Number, index: int) -> Number:
    if not is_varying(x):
        return x
    return x.program.emit(f"extractelement {x}, i32 {index}", x.kind, False)


def from_lanes(lanes: Sequence[Value]) -> Value:
    packed = Value(lanes[0].program, "poison", REAL, True)
    for index, x in enumerate(lanes):
        packed = x.program.emit(f"insertelement {packed}, {x}, i32 {index}", REAL, True)
    return packed


def transpose_lanes(rows: Sequence[Value]) -> list[Value]:
    """`LANES` varying values as the rows of a square, turned by swapping ever larger blocks."""
    turned = list(rows)
    for size in (2**power for power in range(LANES.bit_length() - 1)):
        for i in (i for i in range(LANES) if not i & size):
            pair = f"shufflevector {turned[i]}, {turned[i + size]}, <{LANES} x i32>"
            for offset in (0, size):
                picks = (k + offset + (LANES - size if k & size else 0) for k in range(LANES))
                text = f"{pair} <{', '.join(f'i32 {k}' for k in picks)}>"
                turned[i + offset] = rows[0].program.emit(text, REAL, True)
    return turned


def dot(a: Iterable[Number], b: Iterable[Number]) -> Number:
    return sum(x * y for x, y in zip(a, b, strict=True))
