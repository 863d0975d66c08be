import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from product.driving import SETTLED, cli, finish, fit, refused, start, strict_json, wait_for

from skm_infer.jobs.checkpoints import Checkpointer
from skm_infer.results.lock import locked

posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
LONG = ("--iterations", "30000", "--filter", "bridge", "--particles", "64")


def start_fit(*flags, **options):
    return start("fit", "model.rxn", "data.csv", *SETTLED, *flags, **options)


def draws(folder):
    return Path(folder, "draws.csv").read_bytes()


def test_a_finished_run_is_extended_and_otherwise_left_alone(run):
    before = strict_json(cli("resume", run, "--json").out)
    assert before == json.loads((run / "summary.json").read_text())
    after = strict_json(cli("resume", run, "--target-ess", "6000", "--json").out)
    assert min(row["ess_bulk"] for row in after["parameters"].values()) >= 6000
    assert after["settings"]["iterations"] > before["settings"]["iterations"]
    assert "target-ess: 6000" in (run / "settings.yaml").read_text()


def test_an_extended_run_equals_one_that_was_that_long_from_the_start():
    fit("--iterations", "300", "--out", "pieces")
    cli("resume", "pieces", "--iterations", "700")
    fit("--iterations", "700", "--out", "whole")
    assert draws("pieces") == draws("whole")


@pytest.mark.parametrize("offers", [0, 1, 2])
@posix
def test_a_signal_saves_the_run_and_resume_gives_the_same_draws(offers, monkeypatch):
    fit("--target-ess", "5000", "--out", "whole")
    offer, seen = Checkpointer.offer_checkpoint, []

    def signalling(self, make):
        if len(seen) == offers:
            signal.raise_signal(signal.SIGTERM)
        seen.append(offer(self, make))

    with monkeypatch.context() as patch:
        patch.setattr(Checkpointer, "offer_checkpoint", signalling)
        stopped = fit("--target-ess", "5000", "--out", "run")
    assert stopped.status == 143
    assert "skm-infer resume run" in stopped.err
    assert Path("run/checkpoint.npz").exists() == (offers > 0)
    assert refused(cli("report", "run"), "no results yet", "resume")
    assert cli("resume", "run").status == 0
    assert draws("run") == draws("whole")


@posix
def test_a_kill_straight_after_the_start_can_be_resumed_without_a_given_seed():
    process = start("fit", "model.rxn", "data.csv", *SETTLED[:4], "--out", "run")
    wait_for(Path("run").exists, process)
    process.kill()
    finish(process)
    seed = strict_json(cli("resume", "run", "--json").out)["settings"]["seed"]
    fit("--seed", seed, "--out", "whole")
    assert draws("run") == draws("whole")


@pytest.mark.slow
@posix
def test_kills_at_any_moment_leave_the_draws_unchanged():
    began = time.monotonic()
    assert finish(start_fit(*LONG, "--out", "whole")).status == 0
    length = time.monotonic() - began
    process = start_fit(*LONG, "--out", "run", "--checkpoint-every", "0")
    wait_for(Path("run").exists, process)
    for share in np.random.default_rng(1).uniform(0.05, 0.45, 5):
        time.sleep(share * length)
        process.kill()
        finish(process)
        process = start("resume", "run", "--checkpoint-every", "0")
    while process.poll() is None and not list(Path("run").glob("*draws.csv*")):
        time.sleep(0.001)
    process.kill()  # while the results are being written
    finish(process)
    assert cli("resume", "run").status == 0
    assert draws("run") == draws("whole")
    assert sorted(os.listdir("run")) == sorted(os.listdir("whole"))


@pytest.mark.slow
@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_real_signal_gives_its_status_and_a_second_process_is_kept_out(number):
    process = start_fit("--iterations", "1e8", "--out", "run", "--checkpoint-every", "0")
    wait_for(Path("run/checkpoint.npz").exists, process)
    assert refused(cli("resume", "run"), "another process")
    process.send_signal(number)
    assert finish(process).status == 128 + number


def test_a_locked_run_is_neither_resumed_nor_replaced(run):
    with locked(run):
        assert refused(cli("resume", run), "another process")
        assert refused(fit("--out", run, "--overwrite"), "another process")


@pytest.mark.slow
@posix
def test_a_full_disk_leaves_the_last_checkpoint_whole(run):
    import resource

    before = (run / "checkpoint.npz").read_bytes()

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before), len(before)))

    process = start("resume", run, "--target-ess", "20000", preexec_fn=limit_files)
    assert refused(finish(process), "checkpoint.npz", "cannot write", "disk")
    assert (run / "checkpoint.npz").read_bytes() == before
    assert not list(run.glob(".*.partial"))
    assert cli("resume", run, "--target-ess", "3000").status == 0


def test_a_damaged_checkpoint_is_refused_and_one_with_pickle_is_never_loaded(run):
    np.savez(run / "checkpoint.npz", draws=np.array([{"a": 1}], dtype=object))
    assert refused(cli("resume", run, "--target-ess", "3000"), "checkpoint.npz", "Delete it")
    (run / "checkpoint.npz").write_bytes(b"PK\x03\x04 cut short")
    assert refused(cli("resume", run, "--target-ess", "3000"), "checkpoint.npz", "damaged")
    assert json.loads((run / "run.json").read_text())["finished"]


def test_an_edited_copy_is_refused(run):
    (run / "model.rxn").write_text(Path("model.rxn").read_text().replace("200", "300"))
    assert refused(cli("resume", run, "--target-ess", "3000"), "model.rxn", "has been changed")
    assert refused(cli("resume", "."), "not a run folder")
    assert not Path(".lock").exists()
