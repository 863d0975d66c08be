"""Hands arrays to the kernels, from Python or from compiled code."""

import ctypes
import math
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skm_infer.codegen.compiled import MachineCode, Slot
from skm_infer.tracing.values import LANES

KERNEL = len(Slot)  # a table's last entry is the address of the kernel that it is for

_Count = TypeVar("_Count", int, np.ndarray)
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


def aligned_zeros(shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
    """On a cache line's edge, so that no vector straddles two."""
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skipped = -raw.ctypes.data % 64
    return raw[skipped : skipped + size].view(dtype).reshape(shape)


def padded(count: _Count) -> _Count:
    """The width that holds so many lanes."""
    return -(-count // LANES) * LANES


class Binding:
    """A kernel with its table. It keeps the arrays alive, as the table holds only addresses."""

    def __init__(self, kernel: MachineCode, entries: dict[Slot, np.ndarray | int]) -> None:
        self._entries = {**entries, Slot.SCRATCH: aligned_zeros((kernel.scratch,))}
        self.table = np.zeros(KERNEL + 1, np.int64)
        self.table[KERNEL] = kernel.address
        for slot, entry in self._entries.items():
            if isinstance(entry, np.ndarray):
                assert entry.flags.c_contiguous
                entry = entry.ctypes.data
            self.table[slot] = entry

    def __call__(self, argument: int) -> None:
        _Function(int(self.table[KERNEL]))(self.table.ctypes.data, argument)


def emit_call(context: Any, builder: Any, address: Any, signature: Any, arguments: Any) -> Any:
    """In an intrinsic, call the C function at an integer address.

    Numba supplies the pointer's type, so this holds whether LLVM's pointers are typed or opaque.
    """
    kind = context.get_value_type(types.ExternalFunctionPointer(signature, get_pointer=int))
    return context.call_function_pointer(builder, builder.inttoptr(address, kind), arguments)


def _call_kernel(typing_context: Any, table: Any, argument: Any) -> Any:
    """`Binding.__call__` for compiled code, which thereby need not know the model."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entries = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        word = ir.IntType(64)
        address = builder.load(builder.gep(entries, [word(KERNEL)], source_etype=word), typ=word)
        called = types.void(types.CPointer(types.int64), types.int64)
        emit_call(context, builder, address, called, [entries, arguments[1]])

    return types.void(table, types.int64), generate


call_kernel: Any = intrinsic(_call_kernel)
