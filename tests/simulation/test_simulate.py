import io
import signal
import subprocess
import sys

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skm_infer import InputError, simulate
from skm_infer.formats.tables.writer import write_csv
from skm_infer.jobs.simulation_table import csv_rows
from skm_infer.study.binding import bind

DECAY = "X -> Y : 0.3\nspecies X = 50, Y = 0\n"
COMMAND = [sys.executable, "-m", "skm_infer", "simulate"]


def lines(text):
    return text.replace(";", "\n") + "\n"


def test_the_file_and_the_frame_hold_the_same_table(tmp_path):
    model = DECAY + "sde v = 1 : drift -v\n"
    frame = simulate(model, until=0.3, every=0.1, runs=70, seed=1, out=tmp_path / "a.csv")
    assert list(frame) == ["run", "time", "X", "Y", "v"]
    assert frame.time[:4].tolist() == [0, 0.1, 0.2, 0.3]
    assert (np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1) == frame).all(axis=None)


def test_the_summary_is_that_of_the_paths_whatever_the_jobs():
    options = {"until": 4, "every": 1, "runs": 333, "seed": 2}
    by_time = simulate(DECAY, **options).groupby("time").X
    summary = simulate(DECAY, summary=True, jobs=1, **options)
    assert list(summary) == ["time", "X-mean", "X-sd", "Y-mean", "Y-sd"]
    np.testing.assert_allclose(summary[["X-mean", "X-sd"]], by_time.agg(["mean", "std"]))
    assert summary.equals(simulate(DECAY, summary=True, jobs=3, **options))


@pytest.mark.parametrize("statement", ["", "observe y ~ poisson(dose * Y)\n"])
def test_observations_make_a_table_that_fit_reads(tmp_path, read, statement):
    model = lines("X -> Y : k * dose; species X = 50, Y = 0; input dose; param k = 1 ~ gamma(2, 2)")
    options = {"until": 3, "every": 1, "runs": 2, "seed": 1, "set": {"dose": 2}}
    frame = simulate(model + statement, observe=True, out=tmp_path / "a.csv", **options)
    measured = ["y"] if statement else ["X", "Y"]
    assert list(frame) == ["experiment", "time", *measured, "dose"]
    _, second = bind(read(model + statement), tmp_path / "a.csv").dataset.experiments
    assert (second.values == frame[measured][4:]).all(axis=None)
    assert (second.inputs == 2).all()


def test_inputs_may_change_in_time():
    inputs = pandas.DataFrame({"time": [0, 1.5], "u": [2, 10]})
    model = lines("0 -> X : u; input u; species X = 0")
    frame = simulate(model, until=2, every=1, dynamics="ode", inputs=inputs)
    assert frame.X.tolist() == pytest.approx([0, 2, 8])


def test_a_species_may_be_called_time():
    frame = simulate(lines("time -> 0 : 1; species time = 5"), until=1, every=1, seed=1)
    assert list(frame) == ["run", "time_", "time"]


@given(st.lists(st.floats() | st.integers(-(10**17), 10**17).map(float), min_size=2, max_size=2))
def test_rows_are_spelt_as_the_table_writer_spells_them(row):
    stream = io.StringIO()
    write_csv(stream, ["a"], [[3, 0.5, *(x + 0.0 for x in row)]])
    assert "a\n" + csv_rows(["3,"], np.array([0.5]), np.array([[row]])) == stream.getvalue()


@pytest.mark.parametrize("options", [{}, {"summary": True}, {"observe": True}])
def test_a_plot_is_drawn(tmp_path, options):
    simulate(DECAY, until=4, runs=3, seed=1, plot=tmp_path / "a.png", **options)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("X -> 0 : k; species X = 5", {}, "--set k=VALUE"),
        ("X -> 0 : 1", {}, "--set X=COUNT"),
        ("X -> 0 : u; input u; species X = 5", {}, "--set u=VALUE"),
        ("X -> 0 : 1; species X = 0.5", {}, "--count-scale"),
        ("X -> 0 : 1; species X = 0.5", {"dynamics": "leap"}, "--count-scale"),
        ("X -> 0 : 1; species X = 5", {"every": 1e-12}, "larger --every"),
        ("X -> 0 : 1; species X = 5", {"dynamics": "cle", "dt": 1e-12}, "larger --dt"),
        ("X -> 0 : 1; species X = 5; start 200", {}, "before the model's start"),
        ("X <-> Y : 1e9, 1e9; species X = 5, Y = 0", {"dynamics": "cle"}, "too fast"),
        ("X -> 2 X : 1; species X = 50", {"dynamics": "leap"}, "'X' explodes.* at time 3"),
        ("2 X -> 3 X : 1; species X = 50", {"dynamics": "cle"}, "'X' explodes"),
        ("X -> 2 X : 9; species X = 50", {"dynamics": "ode"}, "'X' explodes.* at time 25"),
        ("r: 0 -> X @ 1 + sqrt(3 - X); species X = 0", {}, "'r' is nan.* X = 4"),
        ("r: 0 -> X @ 1 + sqrt(3 - X); species X = 0", {"dynamics": "ode"}, "'r' is nan"),
        ("0 -> X : 1; species X = 0; at 1: X = log(-1 - X)", {}, "sets 'X' to nan at time 1"),
    ],
)
def test_refusals_give_the_cause_and_leave_no_file(tmp_path, model, options, message):
    with pytest.raises(InputError, match=message):
        simulate(lines(model), until=100, seed=1, out=tmp_path / "a.csv", **options)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("dynamics", ["exact", "cle", "ode"])
def test_an_endless_cascade_stops(dynamics):
    model = "0 -> X : 1; species X = 0; sde a = 0; when a < 1 and X > 2: a = 1; when a > 0: a = 0"
    with pytest.raises(InputError, match="without end"):
        simulate(lines(model), until=100, seed=1, dynamics=dynamics, dt=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dynamics", "message"),
    [
        ("X -> 2 X : 0.25; species X = 10", "exact", "'X' explodes"),
        ("X <-> Y : 1e9, 1e9; species X = 100, Y = 0", "exact", "fires .* times"),
        ("0 -> X @ 1 / (5 - t)^2; species X = 0", "exact", "'X' explodes.* at time (5|4.99)"),
        ("0 -> X : 1; X -> 0 @ ifelse(X > 0, 2, 0); species X = 3", "ode", "at time 3"),
    ],
)
def test_a_hopeless_run_stops(model, dynamics, message):
    with pytest.raises(InputError, match=message):
        simulate(lines(model), until=100, seed=1, dynamics=dynamics)


@pytest.mark.slow
def test_ctrl_c_stops_compiled_code(tmp_path):
    (tmp_path / "m.rxn").write_text(DECAY)
    flags = ["--until", "1", "--dynamics", "cle", "--dt", "2e-10", "--runs", "2", "--every", "1"]
    subprocess.run([*COMMAND, "m.rxn", *flags[:4]], cwd=tmp_path, check=True, capture_output=True)
    with subprocess.Popen([*COMMAND, "m.rxn", *flags], cwd=tmp_path, stderr=subprocess.PIPE) as job:
        try:
            job.stderr.readline()  # the seed, by when signals are handled
            with pytest.raises(subprocess.TimeoutExpired):
                job.wait(4)
            job.send_signal(signal.SIGINT)
            assert job.wait(20) == 130
        finally:
            job.kill()


@pytest.mark.slow
def test_a_cluster_gives_the_same_table():
    distributed = pytest.importorskip("distributed")
    options = {"until": 3, "every": 1, "runs": 100, "seed": 4}
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        assert simulate(DECAY, scheduler=client, **options).equals(simulate(DECAY, **options))
