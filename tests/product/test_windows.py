"""What Windows does to files and signals, imitated so that it is tested on any system."""

import os
import sys
import tempfile
from pathlib import Path

import pytest
from product.driving import cli, fit, refused, strict_json

from skm_infer.errors import InputError
from skm_infer.results import files, lock
from skm_infer.results.record import typed


@pytest.fixture
def held(monkeypatch):
    """Maps a file's name to how many more times it refuses to be renamed, replaced or deleted."""
    refusals = {}

    def guarded(action):
        def call(*paths, **options):
            for name in (Path(path).name for path in paths if os.path.exists(path)):
                if refusals.get(name, 0) > 0:
                    refusals[name] -= 1
                    raise PermissionError(13, "The file is being used by another process")
            return action(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(files, "_WAITS", (0,) * len(files._WAITS))
    return refusals


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_file_that_a_scanner_holds_briefly_is_replaced(run, held):
    before = contents(run)
    held.update({"draws.csv": 3, "checkpoint.npz": 3, "run.json": 3})
    assert cli("resume", run, "--target-ess", "4000").status == 0
    assert not any(held.values())
    assert contents(run).keys() == before.keys()
    assert contents(run)["draws.csv"] != before["draws.csv"]


@pytest.mark.parametrize("name", ["draws.csv", "data.csv", "summary.json", "run.json"])
def test_a_run_with_a_file_open_in_excel_is_not_replaced_at_all(run, held, name):
    before, held[name] = contents(run), 100
    Path("model.rxn").write_text(Path("model.rxn").read_text().replace("200", "201"))
    assert refused(fit("--out", run, "--overwrite"), name, "another program has it open", "Excel")
    assert contents(run) == before


def test_an_extended_run_keeps_its_old_results_until_all_can_be_replaced(run, held):
    before, held["draws.csv"] = contents(run), 100
    assert refused(cli("resume", run, "--target-ess", "4000"), "draws.csv", "skm-infer resume")
    changed = {name for name, content in contents(run).items() if content != before.get(name)}
    assert changed == {"run.json", "checkpoint.npz"}
    held.clear()
    summary = strict_json(cli("resume", run, "--json").out)
    assert min(row["ess_bulk"] for row in summary["parameters"].values()) >= 4000


def test_a_kill_between_any_two_renames_leaves_no_mixture(tmp_path, monkeypatch):
    folder, names, seen, replace = tmp_path / "files", ("a", "b", "c", "last"), [], os.replace
    folder.mkdir()
    files.write_files(folder, dict.fromkeys(names, b"old"))

    def watched(source, target):
        replace(source, target)
        assert (folder / "last").exists()
        seen.append({content for name, content in contents(folder).items() if name in names[:-1]})

    monkeypatch.setattr(os, "replace", watched)
    files.write_files(folder, dict.fromkeys(names, b"new"))
    assert {b"old"} in seen and {b"old", b"new"} not in seen
    assert contents(folder) == dict.fromkeys(names, b"new")


def test_refused_inputs_leave_no_folder_though_an_open_lock_cannot_be_deleted(monkeypatch):
    streams, unlink = [], os.unlink

    def unless_open(path, **options):
        if any(not stream.closed and Path(stream.name) == Path(path) for stream in streams):
            raise PermissionError(13, "The file is being used by another process")
        unlink(path, **options)

    monkeypatch.setattr(lock, "_lock", streams.append)
    monkeypatch.setattr(os, "unlink", unless_open)
    Path("model.rxn").write_text("X -> : :")
    assert refused(fit("--out", "run"), "model.rxn")
    assert streams and not Path("run").exists()


def test_a_forbidden_folder_is_refused_at_the_first_try(monkeypatch):
    tries = []

    def forbidden(path, *_):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.delattr(tempfile, "_get_candidate_names")
    monkeypatch.setattr(os, "open", forbidden)
    with pytest.raises(InputError, match="Access is denied"):
        files.check_writable("forecast.csv")
    assert len(tries) == 1


def test_advice_is_quoted_as_cmd_needs(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert typed("resume", r"C:\runs\a", r"C:\my runs") == r'resume C:\runs\a "C:\my runs"'
