"""A reported `let` reaches every result, with the values that its formula gives."""

from pathlib import Path

import numpy as np
import pytest
from product.driving import DATA, MODEL
from product.handmade import handmade_run

import skm_infer

LETS = """
param K = 4
let level = b / d [reported]
let half = K / 2 [reported]
let excess = X - level + t [reported]
let private = 2 * b
"""


@pytest.fixture
def run():
    handmade_run(MODEL + LETS, DATA).save("run")
    return skm_infer.load_run("run")


def test_one_of_parameters_is_summed_up_and_stored_like_a_parameter(run):
    summary, level = run.to_dict(), run.draws["b"] / run.draws["d"]
    assert list(summary["derived"]) == ["level", "half"]
    assert summary["derived"]["level"].keys() == summary["parameters"]["b"].keys()
    assert summary["derived"]["level"]["q50"] == pytest.approx(np.median(level))
    assert (summary["derived"]["half"]["sd"], summary["derived"]["half"]["r_hat"]) == (0, None)
    table = np.genfromtxt("run/draws.csv", delimiter=",", names=True)
    assert table.dtype.names == ("chain", "draw", "b", "d", "level", "half")
    assert np.allclose(table["level"], level.ravel())
    assert np.allclose(run.to_xarray()["posterior/level"], level)
    assert "\nlevel " in str(run)


def test_one_of_states_goes_with_the_paths_and_the_forecast(run):
    tree = run.to_xarray()
    expected = tree["paths/X"] - tree["posterior/level"] + tree["paths/time"]
    assert np.allclose(tree["paths/excess"], expected)
    table = skm_infer.predict(run, until=10, set={"b": 50, "d": 0.5}, runs=50).table()
    means = table.set_index(["kind", "name"])["mean"]
    assert means["derived", "excess"] == pytest.approx(means["state", "X"] - 100 + 10)
    charts = Path("run/report.html").read_text().split('id="reported"')[1].split("</section>")[0]
    assert [name in charts for name in ("level", "excess", "private")] == [True, True, False]
