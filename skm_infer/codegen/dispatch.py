"""Numba functions that call one another, optimised once and together.

Numba optimises every function and makes machine code of it, and then does both again inside each
caller, which is most of the time that it takes. Here only a function that Python calls becomes
machine code. Compiled callers are given a twin of it, which stops at LLVM code for them to link.

This uses Numba's private names. Without them a twin is compiled in full, which only costs time.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class Entry(CPUDispatcher):
    """A compiled function as Python calls it."""

    twin: Any

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.twin)


class TwinCompiler(Compiler):
    """Numba's usual passes, into a library that makes no machine code."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        with suppress(AttributeError):
            library = self.state.targetctx.codegen().create_library("callee")
            library.enable_object_caching()
            library._optimize_final_module = partial(_set_aside, library)
            self.state.library = library


def _set_aside(library: Any) -> None:
    """In place of optimising: keep a copy of the code for callers, and leave none to translate."""
    if hasattr(library, "_shared_module") and hasattr(library, "_final_module"):
        module, shared = library._final_module, library._final_module.clone()
        for own, kept in zip(module.functions, shared.functions, strict=True):
            if not own.is_declaration:
                if own.linkage.name == "external":  # several callees may bring the same one
                    kept.linkage = "linkonce_odr"
                own.linkage = "available_externally"
        library._shared_module = shared
