import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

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
