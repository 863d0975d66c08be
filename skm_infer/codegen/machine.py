"""Turns a traced module into machine code, with the LLVM that Numba brings.

Numba would spend some milliseconds on the types of each operation. A trace already knows its
types, so a kernel compiles in about a tenth of the time, and its vectors are explicit.
"""

import ctypes
from functools import cache
from hashlib import sha256

import llvmlite.binding as llvm

from skm_infer.codegen.cache import cached_bytes
from skm_infer.tracing.program import SCIPY_PREFIX

ENTRY = "kernel"

_engines: list[llvm.ExecutionEngine] = []  # the code lives as long as its engine


@cache
def load(module: str) -> int:
    """The address of the module's function `ENTRY`."""
    for line in module.splitlines():
        if line.startswith(f"declare double @{SCIPY_PREFIX}"):
            _link_scipy(line.split("@")[1].split("(")[0])
    key = sha256(module.encode()).hexdigest()
    code = cached_bytes(f"kernel-{key}", lambda: _object_code(module))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address(ENTRY)


def _target() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_features(), opt=1, jit=True
    )


def _features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some platforms do not tell
        return ""


def _object_code(text: str) -> bytes:
    target = _target()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return target.emit_object(module)


def _link_scipy(symbol: str) -> None:
    from scipy.special import cython_special

    name = symbol.removeprefix(SCIPY_PREFIX)
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for exported, capsule in cython_special.__pyx_capi__.items():
        signature = signature_of(capsule)
        overload = exported.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        types = set(signature.replace(b"(", b",").replace(b" ", b"").split(b",")[:-1])
        if overload == name and types == {b"double"}:
            llvm.add_symbol(symbol, address_of(capsule, signature))
            return
    raise LookupError(f"scipy.special exports no {name} on doubles")
