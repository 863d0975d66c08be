"""The on-disk cache of compiled code.

An entry is a file named by the digest of everything that it depends on, so entries are never
updated and concurrent runs need no lock. Each is written whole and then renamed, and carries a
checksum. The cache only ever saves time: whatever goes wrong with it, the code is compiled again.

Numba has no public way to store its code elsewhere, so `_FunctionCache` and `compiled_callback`
use private names. If one is missing or fails, that too only means compiling again.
"""

import copy
import hashlib
import importlib.util
import os
import pickle
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

_CHECKSUM_BYTES = 32
_DISPATCH = "skm_infer.codegen.dispatch"
_DAY = 86400.0
_DAYS_KEPT_UNUSED = 30
_PRIVATE_OPTIONS = ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper")  # each only saves time
# Nothing compiled allocates, and counting references to arrays would cost more than the work.
_USUAL_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_NUMBA_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "BOUNDSCHECK", "OPT")


def cache_folder() -> Path | None:
    """The first usable of $SKM_INFER_CACHE, the user's cache and a private temporary folder."""
    return _usable_folder(os.environ.get("SKM_INFER_CACHE"), os.environ.get("XDG_CACHE_HOME"))


def cached_bytes(key: str, make: Callable[[], bytes]) -> bytes:
    """What `make()` gave for this key before, on this machine and with this code generator."""
    group = _digest(key, _source_digest(__package__), _platform())
    content = _read(group, "bytes")
    if content is None:
        content = make()
        _write(group, "bytes", content)
    return content


def compiled(
    *, also: Iterable[str | ModuleType] = (), key: str = "", **numba_options: Any
) -> Callable[[Callable], Any]:
    """`numba.njit` without the GIL or allocation, with NumPy's error model, and cached on disk.

    The machine code is renewed when a source file changes in the function's own package, in the
    package of any compiled function that its module has imported by name, or in `also`: further
    modules or packages that it draws on. `key` tells apart functions that share their source.
    """

    def decorate(function: Callable) -> Any:
        import numba

        from skm_infer.codegen.dispatch import Entry

        if getattr(numba.config, "DISABLE_JIT", False):
            return function
        options = known_options(**_USUAL_OPTIONS | numba_options)
        entry = Entry(function, targetoptions=options | {"nopython": True, "nogil": True})
        entry.twin = callee(function, **numba_options)
        function_cache = _FunctionCache(function, also, key, options)
        function_cache.install(entry)
        function_cache.for_twin().install(entry.twin)
        return entry

    return decorate


def callee(function: Callable, **numba_options: Any) -> Any:
    """As `compiled`, but not cached, and for compiled callers alone."""
    import numba

    from skm_infer.codegen.dispatch import TwinCompiler

    options = known_options(**_USUAL_OPTIONS | numba_options, no_cpython_wrapper=True)
    return numba.njit(pipeline_class=TwinCompiler, **options)(function)


def compiled_callback(function: Callable, signature: Any, *, key: str) -> Any:
    """`numba.cfunc`, cached as by `compiled`. Its `address` is valid for as long as it is kept."""
    import numba

    options = known_options(error_model="numpy", _nrt=False, no_cpython_wrapper=True)
    function_cache = _FunctionCache(function, (), key, options)
    with suppress(Exception):  # a fault in the function itself is raised again below
        from numba.core.ccallback import CFunc

        callback: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
        function_cache.install(callback)
        callback.compile()
        return callback
    return numba.cfunc(signature, **options)(function)


def known_options(**options: Any) -> dict[str, Any]:
    """Numba's compiler options, less the private ones that this version of it lacks."""
    known = None
    with suppress(ImportError, AttributeError):
        known = importlib.import_module("numba.core.cpu").CPUTargetOptions
    return {n: v for n, v in options.items() if n not in _PRIVATE_OPTIONS or hasattr(known, n)}


def is_cached(function: Any) -> bool:
    """Whether a `compiled` function has machine code already, in memory or on disk."""
    function_cache, folder = _cache_of(function), cache_folder()
    if function_cache is None or function.signatures:
        return True
    return folder is not None and any(folder.glob(f"{function_cache.group}/*.entry"))


class _FunctionCache:
    """Stands in for a dispatcher's own cache, which trusts its files and knows one source file."""

    def __init__(self, function: Callable, also: Iterable, key: str, options: dict) -> None:
        self.sources = _sources(function, also)
        cells = [_describe(cell.cell_contents) for cell in function.__closure__ or ()]
        if key or cells:
            # The linker knows functions by name, and would take one variant for another.
            function.__qualname__ += f"_{_digest(key, cells)}"
        # Read now, since the files may change while the imported code stays as it is.
        digests = [_source_digest(name) for name in sorted(self.sources | {_DISPATCH})]
        settings = {n: sorted(v) if isinstance(v, set) else v for n, v in options.items()}
        self.identity = _digest(function.__module__, function.__qualname__, settings, digests)
        self._replaced = None
        vars(function)["function_cache"] = self

    def for_twin(self) -> "_FunctionCache":
        twin = copy.copy(self)
        twin.identity = _digest(self.identity, "twin")
        return twin

    def install(self, dispatcher: Any) -> None:
        self._replaced = getattr(dispatcher, "_cache", None)
        with suppress(AttributeError):
            dispatcher._cache = self

    def __getattr__(self, name: str) -> Any:
        """Whatever else Numba asks goes to the cache that was replaced, which stores nothing."""
        return getattr(vars(self).get("_replaced"), name)

    @property
    def group(self) -> str:
        return _digest(self.identity, _platform())

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        with suppress(Exception):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            signature, context = arguments
            if (content := _read(self.group, _digest(signature))) is not None:
                # Numba would also import all that it can compile, a tenth of a small fit's time.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            signature, result = arguments
            holds_addresses = result.library.has_dynamic_globals or " at 0x" in repr(signature)
            if not holds_addresses and not result.lifted:
                _write(self.group, _digest(signature), dumps(result._reduce()))


def _cache_of(value: Any) -> _FunctionCache | None:
    """That of a `compiled` function."""
    from numba.extending import is_jitted

    return getattr(value.py_func, "function_cache", None) if is_jitted(value) else None


def _describe(value: Any) -> str:
    """A value that a function has closed over, in words that hold from one process to the next."""
    if hasattr(value, "py_func"):
        return getattr(_cache_of(value), "identity", value.py_func.__qualname__)
    return _digest(repr(value), value.tobytes() if hasattr(value, "tobytes") else None)


def _sources(function: Callable, also: Iterable[str | ModuleType]) -> set[str]:
    names = {name if isinstance(name, str) else name.__name__ for name in also}
    names.add(function.__globals__.get("__package__") or function.__code__.co_filename)
    for value in list(function.__globals__.values()):
        if (callee := _cache_of(value)) is not None:
            names |= callee.sources
    return names


@cache
def _source_digest(name: str) -> str:
    """Of a file, a module, or the modules that lie directly in a package."""
    if os.path.isfile(name):
        return _digest(Path(name).read_bytes())
    try:
        spec = importlib.util.find_spec(name)
        if spec is None or spec.origin is None:
            raise ImportError(name)
        origin = Path(spec.origin)
        files = sorted(origin.parent.glob("*.py")) if spec.submodule_search_locations else [origin]
        return _digest([file.read_bytes() for file in files or [origin]])
    except (ImportError, OSError, ValueError):
        return os.urandom(16).hex()  # code that cannot be read must never match an entry


@cache
def _platform() -> str:
    import llvmlite.binding
    import numba
    import numpy

    versions = (sys.version, numba.__version__, llvmlite.__version__, numpy.__version__)
    processor = [llvmlite.binding.get_host_cpu_name()]
    with suppress(RuntimeError):  # some platforms do not tell
        processor.append(llvmlite.binding.get_host_cpu_features().flatten())
    settings = [str(getattr(numba.config, name, None)) for name in _NUMBA_SETTINGS]
    return _digest(versions, llvmlite.binding.get_process_triple(), processor, settings)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:32]


def _read(group: str, name: str) -> bytes | None:
    folder = cache_folder()
    if folder is None:
        return None
    try:
        stored = (folder / group / f"{name}.entry").read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(folder / group)
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _write(group: str, name: str, content: bytes) -> None:
    folder = cache_folder()
    if folder is None:
        return
    draft = folder / group / f"{os.urandom(8).hex()}.draft"
    try:
        draft.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(draft.with_name(f"{name}.entry"))
        _prune(folder)
    except OSError:
        with suppress(OSError):
            draft.unlink()


def _prune(folder: Path) -> None:
    """Once a day, delete entries that have long been unused. Other files are left alone."""
    marker = folder / "last-pruned"
    now = time.time()
    if marker.exists() and now - marker.stat().st_mtime < _DAY:
        return
    marker.touch()
    for group in folder.glob("[0-9a-f]" * 32):
        with suppress(OSError):
            if now - group.stat().st_mtime > _DAYS_KEPT_UNUSED * _DAY:
                for file in [*group.glob("*.entry"), *group.glob("*.draft")]:
                    file.unlink()
                group.rmdir()


@cache
def _usable_folder(chosen: str | None, cache_home: str | None) -> Path | None:
    candidates = [chosen] if chosen else []
    if cache_home and os.path.isabs(cache_home):
        candidates.append(os.path.join(cache_home, "skm-infer"))
    elif sys.platform == "win32" and os.environ.get("LOCALAPPDATA"):
        candidates.append(os.path.join(os.environ["LOCALAPPDATA"], "skm-infer"))
    else:
        candidates.append("~/.cache/skm-infer")
    for candidate in candidates:
        with suppress(OSError, RuntimeError):  # RuntimeError: the user has no home
            return _writable(Path(candidate).expanduser().absolute())
    with suppress(OSError):
        return _private_temporary_folder()
    return None


def _writable(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # On Windows, `tempfile` takes a refusal for a clash of names, and tries two billion more.
    probe = folder / f"{os.urandom(8).hex()}.draft"
    probe.touch(exist_ok=False)
    with suppress(OSError):
        probe.unlink()
    return folder


def _private_temporary_folder() -> Path | None:
    """Entries are run as code, so a folder that another user could write to will not do."""
    if not hasattr(os, "getuid"):  # Windows, where the temporary folder is the user's own
        return _writable(Path(tempfile.gettempdir(), "skm-infer"))
    folder = Path(tempfile.gettempdir(), f"skm-infer-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
        return _writable(folder)
    return None
