"""The few operations that Numba does not offer by itself."""

from typing import Any

from llvmlite import ir
from numba import extending, types

from skm_infer.codegen.calling import emit_call

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, as mypy cannot tell


@intrinsic
def usually(typing: Any, test: Any) -> Any:
    """The test itself. The compiler lays out code and registers for when it is true."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [bit], ir.FunctionType(bit, [bit, bit])
        )
        return builder.call(expect, [arguments[0], bit(1)])

    return types.boolean(types.boolean), generate


@intrinsic
def where(typing: Any, test: Any, a: Any, b: Any) -> Any:
    """`a if test else b`, without a branch."""
    kind = typing.unify_types(types.unliteral(a), types.unliteral(b))
    return kind(types.boolean, kind, kind), lambda _, builder, __, values: builder.select(*values)


@intrinsic
def positive(typing: Any, x: Any) -> Any:
    """max(x, 0) in one instruction. NaN stays NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = values[0].type(0.0)
        return builder.select(builder.fcmp_ordered("<", values[0], zero), zero, values[0])

    return types.float64(types.float64), generate


@intrinsic
def pointer(typing: Any, array: Any, offset: Any) -> Any:
    """The address of an element of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.gep(data, [values[1]], source_etype=context.get_data_type(array.dtype))

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """The float that the C function at `address` returns for a tuple of arguments."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        return emit_call(context, builder, values[0], types.float64(*arguments), unpacked)

    return types.float64(types.int64, arguments), generate


@intrinsic
def is_raised(typing: Any, flag: Any) -> Any:
    """Whether another thread has set `flag[0]`. An ordinary read could be hoisted out of a loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(flag)(context, builder, values[0]).data
        byte = builder.load_atomic(data, "monotonic", 1, typ=ir.IntType(8))
        return builder.icmp_unsigned("!=", byte, byte.type(0))

    return types.boolean(flag), generate
