import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from numba import types

from skm_infer.codegen import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SKM_INFER_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def no_home(tmp_path, monkeypatch):
    """Nothing can be made under a plain file, even by root."""
    (tmp_path / "file").touch()
    monkeypatch.delenv("SKM_INFER_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_bytes_are_made_once_for_each_key(folder):
    assert cache.cached_bytes("a", lambda: b"first") == b"first"
    assert cache.cached_bytes("a", lambda: b"second") == b"first"
    assert cache.cached_bytes("b", lambda: b"second") == b"second"


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_made_again(folder, damage):
    cache.cached_bytes("a", lambda: b"first")
    (entry,) = folder.glob("*/*.entry")
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.cached_bytes("a", lambda: b"second") == b"second"
    assert cache.cached_bytes("a", lambda: b"third") == b"second"


def test_concurrent_writers_never_give_a_mixture(folder):
    def fetch(k):
        return cache.cached_bytes(str(k // 8), lambda: bytes([k]) * 300_000)

    with ThreadPoolExecutor(8) as pool:
        assert all(found == found[:1] * 300_000 for found in pool.map(fetch, range(64)))


def test_xdg_cache_home_is_honoured(tmp_path, monkeypatch):
    monkeypatch.delenv("SKM_INFER_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder() == tmp_path / "skm-infer"


def test_an_unwritable_home_gives_a_private_temporary_folder(no_home, tmp_path):
    assert cache.cache_folder().parent == tmp_path
    assert cache.cache_folder().stat().st_mode & 0o077 == 0


def test_a_temporary_folder_that_others_can_write_gives_no_cache(no_home, tmp_path):
    (tmp_path / f"skm-infer-{os.getuid()}").mkdir()
    (tmp_path / f"skm-infer-{os.getuid()}").chmod(0o777)
    assert cache.cache_folder() is None
    assert cache.cached_bytes("a", lambda: b"made") == b"made"


def test_only_entries_that_are_long_unused_are_pruned(folder):
    cache.cached_bytes("old", lambda: b"old")
    (folder / "notes.txt").touch()
    for path in folder.iterdir():
        os.utime(path, (time.time() - 1e8,) * 2)
    cache.cached_bytes("new", lambda: b"new")
    assert len(list(folder.glob("*/*.entry"))) == 1
    assert (folder / "notes.txt").exists()


@pytest.mark.slow
def test_compiled_code_is_kept_until_a_callee_in_another_package_changes(folder, tmp_path):
    def write(package, text):
        (tmp_path / package).mkdir(exist_ok=True)
        header = "from skm_infer.codegen.cache import compiled\n"
        (tmp_path / package / "__init__.py").write_text(header + text)

    def run():
        script = (
            "from outer import f; from skm_infer.codegen.cache import is_cached; "
            "print(is_cached(f), f(1), len(f.stats.cache_hits))"
        )
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    write("inner", "@compiled()\ndef g(x): return x + 1")
    write("outer", "from inner import g\n@compiled()\ndef f(x): return 2 * g(x)")
    assert run() == ["False", "4", "0"]
    assert run() == ["True", "4", "1"]
    for entry in folder.glob("*/*.entry"):
        entry.write_bytes(entry.read_bytes()[:500])
    assert run()[1:] == ["4", "0"]
    write("inner", "@compiled()\ndef g(x): return x + 2")
    assert run() == ["False", "6", "0"]


def test_a_forbidden_folder_is_tried_once(tmp_path, monkeypatch):
    """As on Windows, where `tempfile` would go on trying other names."""
    forbidden, tries, real_open = tmp_path / "forbidden", [], os.open

    def refusing(path, *arguments, **options):
        if str(path).startswith(str(forbidden)):
            tries.append(path)
            raise PermissionError(13, "Access is denied")
        return real_open(path, *arguments, **options)

    monkeypatch.setenv("SKM_INFER_CACHE", str(forbidden))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(os, "open", refusing)
    monkeypatch.delattr(tempfile, "_get_candidate_names")
    assert cache.cache_folder() == tmp_path / "skm-infer"
    assert len(tries) == 1


def doubling():
    return lambda x: 2 * x


def broken(*arguments, **options):
    raise TypeError("this release of Numba takes other arguments")


def test_private_options_that_numba_lacks_are_left_out(monkeypatch):
    assert cache.known_options(_nrt=False, nogil=True) == {"_nrt": False, "nogil": True}
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")
    assert cache.known_options(_nrt=False, nogil=True) == {"nogil": True}


@pytest.mark.parametrize("method", ["_rebuild", "_reduce"])
@pytest.mark.parametrize("is_missing", [True, False])
def test_code_is_compiled_afresh_if_a_private_name_fails(folder, monkeypatch, method, is_missing):
    if method == "_rebuild":
        assert cache.compiled()(doubling())(1) == 2
        assert list(folder.glob("*/*.entry"))
    private = f"numba.core.compiler.CompileResult.{method}"
    monkeypatch.setattr(private, broken)
    if is_missing:
        monkeypatch.delattr(private)
    function = cache.compiled()(doubling())
    assert function(2) == 4
    assert not function.stats.cache_hits


def test_a_callee_becomes_machine_code_only_once_python_calls_it(folder):
    inner = cache.compiled()(doubling())
    assert cache.compiled()(lambda x: inner(x) + 1)(3) == 7
    assert not inner.signatures
    (twin,) = inner.twin.overloads.values()
    assert twin.fndesc.llvm_func_name not in twin.library.get_asm_str()
    assert inner(3) == 6


def test_a_callback_takes_the_public_route_if_the_private_one_fails(folder, monkeypatch):
    monkeypatch.setattr(cache._FunctionCache, "install", broken)
    callback = cache.compiled_callback(doubling(), types.float64(types.float64), key="")
    assert callback.ctypes(1.5) == 3
    assert not list(folder.glob("*/*.entry"))


@pytest.mark.slow
def test_compiled_calls_work_under_opaque_pointers(folder):
    script = """if True:
        import numba, numpy as np
        from skm_infer.codegen.calling import KERNEL, call_kernel
        from skm_infer.simulation.engine.machine import call, pointer

        @numba.cfunc("void(CPointer(int64), int64)")
        def store(table, value):
            table[0] = value

        second = numba.cfunc("float64(CPointer(int64))")(lambda entries: entries[0] / 2)
        table = np.zeros(KERNEL + 1, np.int64)
        table[1], table[KERNEL] = 5, store.address
        numba.njit(lambda table: call_kernel(table, 7))(table)
        print(table[0], numba.njit(lambda f, a: call(f, (pointer(a, 1),)))(second.address, table))
    """
    environment = os.environ | {"LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": "0"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == ["7", "2.5"]
