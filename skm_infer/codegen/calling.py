"""Hands arrays to the kernels, from Python or from compiled code."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skm_infer.codegen.compiled import MachineCode, Slot
from skm_infer.tracing.values import LANES

KERNEL = len(Slot)  # a table's last entry is the address of the kernel that it is for

_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


def aligned_zeros(shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
    """On a cache line's edge, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skipped = -raw.ctypes.data % 64
    return raw[skipped : skipped + size].view(dtype).reshape(shape)


def padded(count: int) -> int:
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


def _call_kernel(typing_context: Any, table: Any, argument: Any) -> Any:
    """`Binding.__call__` for compiled code, which thereby need not know the model."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entries = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.load(builder.gep(entries, [ir.IntType(64)(KERNEL)]))
        function = ir.FunctionType(ir.VoidType(), [entries.type, ir.IntType(64)])
        builder.call(builder.inttoptr(address, function.as_pointer()), [entries, arguments[1]])

    return types.void(table, types.int64), generate


call_kernel: Any = intrinsic(_call_kernel)
