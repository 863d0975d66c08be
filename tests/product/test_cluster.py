"""A real scheduler and its workers, as processes on the loopback interface."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from product.driving import DATA, MODEL, SETTLED, cli, finish, fit, refused, start, wait_for

import skm_infer
from skm_infer.jobs import cluster
from skm_infer.jobs.resolve import resolve

distributed = pytest.importorskip("distributed")
LONG = ("--iterations", "30000", "--filter", "bridge", "--particles", "64")


@contextmanager
def dask_process(kind, *arguments, folder):
    """In a folder of its own, where the model and the data cannot be seen."""
    folder.mkdir()
    command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen([*command, *local], cwd=folder, **quiet) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def two_workers(tmp_path):
    """A client, and the processes of the two workers and the scheduler."""
    card = tmp_path / "scheduler.json"
    flags = ("--port", 0, "--scheduler-file", card)
    with dask_process("scheduler", *flags, folder=tmp_path / "scheduler") as scheduler:
        wait_for(lambda: card.exists() and card.read_text().endswith("}"), scheduler)
        address = json.loads(card.read_text())["address"]
        worker = ("worker", address, "--no-nanny", "--nthreads", 1, "--local-directory", ".")
        with (
            dask_process(*worker, folder=tmp_path / "one") as first,
            dask_process(*worker, folder=tmp_path / "two") as second,
            distributed.Client(address, set_as_default=False) as client,
        ):
            client.wait_for_workers(2, timeout=120)
            yield client, (first, second, scheduler)


@pytest.mark.slow
def test_a_fit_survives_a_killed_worker_with_the_same_draws(two_workers):
    client, processes = two_workers
    flags = (*LONG, "--scheduler", client.scheduler.address, "--checkpoint-every", "0")
    process = start("fit", "model.rxn", "data.csv", *SETTLED, *flags, "--out", "run")
    wait_for(Path("run/checkpoint.npz").exists, process)
    wait_for(lambda: all(client.processing().values()), process)
    processes[0].kill()
    assert finish(process).status == 0
    fit(*LONG, "--out", "local")
    assert Path("run/draws.csv").read_bytes() == Path("local/draws.csv").read_bytes()


@pytest.mark.slow
def test_a_client_gives_the_local_results_and_carries_errors_back(two_workers):
    client, _ = two_workers
    keywords = {"dynamics": "cle", "dt": 0.25, "seed": 1, "chains": 1, "iterations": 200}
    remote, local = (
        skm_infer.calibrate(MODEL, DATA, replicates=20, scheduler=place, **keywords).to_dict()
        for place in (client, None)
    )
    assert remote == local
    simulate = ("simulate", "model.rxn", "--until", "3", "--every", "1", "--runs", "9", "--seed", 1)
    assert cli(*simulate, "--scheduler", client.scheduler.address).out == cli(*simulate).out
    with pytest.raises(skm_infer.InputError, match="no setting called"):
        cluster.Cluster(client).map(resolve, "fit", [{"nothing": 1}])


@pytest.mark.slow
def test_a_lost_scheduler_is_an_error_that_keeps_the_checkpoint(two_workers):
    client, processes = two_workers
    flags = ("--iterations", "1e8", "--scheduler", client.scheduler.address, "--out", "run")
    client.close()
    process = start("fit", "model.rxn", "data.csv", *SETTLED, *flags, "--checkpoint-every", "0")
    wait_for(Path("run/checkpoint.npz").exists, process)
    processes[2].kill()
    assert refused(finish(process), "scheduler was lost", "resume")
    assert Path("run/checkpoint.npz").exists()


def test_an_address_where_no_scheduler_listens_is_refused(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert refused(fit("--scheduler", address, "--out", "run"), "no scheduler answers", address)
    assert not Path("run").exists()


def test_without_the_extra_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert refused(fit("--scheduler", "never-contacted"), "[cluster]")
