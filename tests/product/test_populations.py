"""Results for many experiments, and for names with labels."""

from pathlib import Path

import numpy as np
import pytest
from product.driving import cli
from product.handmade import Page, handmade_run

import skm_infer
from skm_infer.results import predictive

ARRIVALS = "0 -> X : b\nspecies X = 0\nstart 0\nparam b = 6 ~ lognormal(2, 1)\nobserve y = X"
AGES = """
index age = young, old
index site = 1..13
param move[age, age] = 0.1 ~ lognormal(-2, 1)
param make[site] = 5 ~ lognormal(1, 1)
0 -> X[a] : sum(make[s] for s in site) for a in age
X[a] -> Y[b] : move[a, b] for a in age, b in age
species X[a] = 200, Y[a] = 0 for a in age
observe y[a] ~ normal(X[a], 20) for a in age
let stay[a] = 1 / move[a, a] [reported] for a in age
"""


def snapshots(counts, times=1):
    table = {"experiment": np.arange(len(counts)), "time": times + 0 * counts, "y": counts}
    return handmade_run(ARRIVALS, table, dynamics="exact", spread=0.01)


def test_snapshots_are_shown_as_histograms_beside_new_cells(monkeypatch):
    monkeypatch.setattr(predictive, "_MOST_SNAPSHOTS", 200)
    times = np.tile([1, 3], 150)
    counts = np.random.default_rng(0).poisson(6 * times)
    order = np.argsort(counts)  # a table sorted by its outcome has no runs that matter
    snapshots(counts[order], times[order]).save("run")
    run = skm_infer.load_run("run")
    assert not run.warnings
    assert (
        run.to_dict()["model_check"]["values"]
        == 200
        == 2 * run.to_dict()["model_check"]["unchecked"]
    )
    tree = run.to_xarray()
    assert tree["observed_data/y"].values.tolist() == counts[order].tolist()
    new = tree["posterior_predictive/y"].sel(time=3).values
    assert new.mean() == pytest.approx(18, abs=4 * np.sqrt(18 / new.size))
    assert new.var() == pytest.approx(18, rel=4 * np.sqrt(2 / new.size))
    page = Page(run)
    assert [page.charts[name] for name in ("check", "data", "states")] == [1, 2, 2]
    assert "y · time 3" in page.text["data"]


def test_snapshots_with_the_right_mean_and_variance_but_two_peaks_are_warned_of():
    counts = np.random.default_rng(0).choice([3, 4, 8, 9], 600)
    assert ["another shape" in warning for warning in snapshots(counts).warnings] == [True]


def test_families_lie_along_named_coordinates_and_large_ones_are_summed_up():
    data = {"time": [0, 1, 2], "y[young]": [200, 225, 240], "y[old]": [210, 220, 250]}
    made = handmade_run(AGES, data)
    made.save("run")
    run = skm_infer.load_run("run")
    assert list(run.draws) == list(made.draws)
    assert run._posterior.state_names == made._posterior.state_names
    tree = run.to_xarray()
    moves = tree["posterior/move"].sel(age="old", age_="young")
    assert np.array_equal(moves, made.draws["move[old,young]"])
    assert np.array_equal(tree["posterior/make"].sel(site="7"), made.draws["make[7]"])
    assert tree["posterior/stay"].dims == ("chain", "draw", "age")
    assert tree["paths/Y"].dims == ("chain", "draw", "time", "age")
    assert tree["observed_data/y"].sel(age="old").values.tolist() == data["y[old]"]

    rows = {line.split()[0]: line.split()[1:] for line in str(run).splitlines() if line}
    medians = [run.to_dict()["parameters"][f"make[{k}]"]["q50"] for k in range(1, 14)]
    assert "move[old,young]" in rows
    assert "make[7]" not in rows
    assert [float(rows["make"][k]) for k in (0, 1, 5)] == pytest.approx(
        [13, min(medians), max(medians)], 1e-3
    )
    page = Page(run)
    assert "make[7]" in page.text["estimates"]
    assert [page.charts[name] for name in ("families", "reported", "states")] == [2, 1, 2]
    run.plot("states", "states.png")
    run.plot("groups", "groups.png")
    assert cli("predict", "run", "--until", 3, "--runs", 50, "--out", "next.csv").status == 0
    assert ",Y[old]," in Path("next.csv").read_text()


CELLS = """
0 -> X : make * boost
species X = 0
start 0
observe y ~ normal(X, 5)
param make[experiment] = 20 ~ lognormal(mu, tau), boost[strain] = 1 ~ lognormal(0, 1)
param mu = 3 ~ normal(0, 3), tau = 0.4 ~ halfnormal(3)
let twice = 2 * make [reported]
let gain = boost - 1 [reported]
"""


def test_each_cell_keeps_its_own_parameters_and_a_new_one_draws_from_the_population():
    makes, labels = np.array([10, 20, 40]), ["a, 1", "b[2]", "c"]
    data = {"experiment": np.repeat(labels, 2), "strain": [*"KKKKLL"], "time": [1, 2] * 3}

    def apart(outcome):
        draws = outcome.draws.copy()
        draws[..., [outcome.names.index(f"make[{label}]") for label in labels]] = makes
        return {"draws": draws}

    data["y"] = np.outer(makes, [1, 2]).ravel()
    handmade_run(CELLS, data, apart, dynamics="exact", spread=1e-3).save("run")
    run = skm_infer.load_run("run")
    tree = run.to_xarray()
    assert tree["posterior/twice"].sel(experiment=labels)[0, 0].values.tolist() == [20, 40, 80]
    assert tree["posterior/gain"]["strain"].values.tolist() == ["K", "L"]
    medians = tree["one_step_ahead/y"].sel(statistic="q50", time=1)
    assert medians.values == pytest.approx(makes, abs=1)
    assert Page(run).charts["families"] == 3  # both side by side, and one population

    runs = 2000
    table = skm_infer.predict(run, until=4, runs=runs).table()
    rows = table[table["kind"] == "state"].set_index(["experiment", "time"])
    gains = [rows["mean"][label, 4] - rows["mean"][label, 3] for label in labels]
    assert gains == pytest.approx(makes, abs=4 * np.sqrt(40 / runs))
    mean = 4 * np.exp(3 + 0.4**2 / 2)
    sd = np.sqrt(mean + mean**2 * np.expm1(0.4**2))
    assert rows["mean"]["(new)", 4] == pytest.approx(mean, abs=4 * sd / np.sqrt(runs))
    assert rows["sd"]["(new)", 4] == pytest.approx(sd, rel=4 * np.sqrt(1.3 / runs))

    table = skm_infer.predict(run, until=4, runs=50, set={"make[b[2]]": 0}).table()
    rows = table[table["kind"] == "state"].set_index(["experiment", "time"])["mean"]
    assert [rows[label, 4] > rows[label, 3] for label in labels] == [True, False, True]
    with pytest.raises(skm_infer.InputError, match="write make alone"):
        skm_infer.predict(run, until=4, set={"make[d]": 0})
