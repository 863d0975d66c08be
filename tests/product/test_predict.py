import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
from product.driving import DATA, MODEL, cli, refused
from product.handmade import handmade_run

import skm_infer

RUNS = 4000


def forecast(run, **keywords):
    table = skm_infer.predict(run, runs=RUNS, **keywords).table()
    return table.set_index(["kind", "name", "time"]).sort_index()


def exact_moments(run, span, **fixed):
    """Survivors are binomial and arrivals Poisson, given each path's last state and parameters."""
    tree = run.to_xarray()
    last = fixed.get("X", tree["paths/X"].values[..., -1])
    b, d = (fixed.get(name, tree["path_parameters"][name].values) for name in "bd")
    survival = np.exp(-d * span)
    arrivals = b / d * (1 - survival)
    means = last * survival + arrivals
    return means.mean(), np.mean(last * survival * (1 - survival) + arrivals) + means.var()


@pytest.mark.parametrize("changes", [{}, {"b": 0}, {"X": 500, "d": 2}])
def test_a_forecast_has_the_exact_moments(changes):
    run = handmade_run(MODEL, DATA, dynamics="exact", spread=0.4)
    table = forecast(run, until=10.5, set=changes)
    mean, variance = exact_moments(run, 1.5, **changes)
    for kind, spread in (("state", variance), ("observation", variance + 4**2)):
        row = table.loc[kind, "X", 10.5]
        assert row["mean"] == pytest.approx(mean, abs=4 * np.sqrt(spread / RUNS))
        assert row["sd"] ** 2 == pytest.approx(spread, rel=4 * np.sqrt(2 / RUNS))


def test_past_events_do_not_fire_again_and_coming_ones_do():
    events = "species Y = 0\nat 3: Y = Y + 1\nat 9: Y = Y + 10\nat 11: Y = Y + 100"
    table = forecast(handmade_run(MODEL + events, DATA), until=12)
    assert table.loc["state", "Y"]["mean"].tolist() == [11, 111, 111]


def test_inputs_hold_their_last_value_or_the_set_one_and_counts_are_by_row():
    model = "input u\nr: 0 -> X : b * u\nspecies X = 0\nparam b = 5 ~ lognormal(0, 1)\n"
    data = {"date": ["2020-02-25", "2020-02-27"], "u": [1, 3], "n": [0, 9]}
    run = handmade_run(model + "observe n ~ poisson(count(r))", data, dynamics="leap", spread=0)
    for changes, mean in (({}, 30), ({"u": 10}, 100)):
        rows = forecast(run, until=6, set=changes).loc["observation", "n"]
        assert rows["date"].tolist() == ["2020-02-29", "2020-03-02"]
        assert rows["mean"].tolist() == pytest.approx([mean] * 2, abs=4 * np.sqrt(2 * mean / RUNS))


@pytest.mark.parametrize("until", ["2020-03-02", datetime.date(2020, 3, 2), "2020-03-02T00:00Z"])
def test_a_forecast_of_dated_data_may_end_at_a_date(until):
    run = handmade_run(MODEL, {"date": ["2020-02-25", "2020-02-27"], "X": [200, 150]})
    assert skm_infer.predict(run, until=until, runs=20).table()["time"].max() == 6


def test_a_scenario_that_the_step_cannot_follow_is_flagged(caplog):
    run, scenario = handmade_run(MODEL, DATA), {"until": 10, "set": {"b": 0, "d": 15}, "runs": 100}
    skm_infer.predict(run, dt=0.001, **scenario)
    assert "go negative" not in caplog.text
    skm_infer.predict(run, **scenario)
    assert "forecast paths of 'X' go negative" in caplog.text


def test_each_experiment_goes_on_from_its_own_end():
    data = {"experiment": [*"aabbcc"], "time": [0, 1, 0, 2, 0, 5], "X": [200, 160] * 3}
    table = skm_infer.predict(handmade_run(MODEL, data), until=3, every=1, runs=20).table()
    states = table[table["kind"] == "state"]
    assert [*zip(states["experiment"], states["time"], strict=True)] == [
        *(("a", 2), ("a", 3), ("b", 3))
    ]


def test_the_command_gives_csv_and_a_plot(run):
    flags = ("--until", "9.3", "--every", "0.1", "--runs", "200")
    printed = cli("predict", run, *flags).out
    rows = list(csv.DictReader(printed.splitlines()))
    assert [row["time"] for row in rows[::2]] == ["9.1", "9.2", "9.3"]
    assert all(float(row["q5"]) < float(row["q50"]) < float(row["q95"]) for row in rows)
    assert (run / "forecast.png").read_bytes().startswith(b"\x89PNG")
    assert cli("predict", run, *flags, "--jobs", "1", "--out", "next.csv").out == ""
    assert Path("next.csv").read_text() == printed
    assert Path("next.png").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ((), "--until"),
        (("--until", "5"), "which is 9"),
        (("--until", "2020-03-02"), "times are numbers"),
        (("--until", "1e12"), "larger --every"),
        (("--until", "20", "--set", "bb=1"), "Did you mean 'b'"),
        (("--until", "20", "--set", "X=-1"), "X"),
        (("--until", "20", "--plot", "plot.doc"), ".png"),
        (("--until", "20", "--out", "data.csv/x.csv"), "cannot write"),
    ],
)
def test_a_bad_request_is_refused(run, flags, words):
    assert refused(cli("predict", run, *flags), words)
