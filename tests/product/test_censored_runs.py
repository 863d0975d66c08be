"""A censored cell never passes for a measured value in what a run leaves behind."""

from pathlib import Path

import numpy as np
import xarray
from product.driving import DATA, MODEL, cli, refused
from product.handmade import handmade_run


def store(name, *last_cells):
    handmade_run(MODEL, DATA | {"X": [*DATA["X"][:-2], *last_cells]}).save(name)


def test_limits_are_stored_and_reported_apart():
    store("run", "<900", "<=5")  # the first says nothing, and the second is far too low
    with xarray.open_datatree("run/posterior.nc") as tree:
        assert np.isnan(tree["observed_data"]["X"][-2:]).all()
        assert tree["censored_data"]["X <"].values[-2] == 900
    Path("run/report.html").unlink()
    assert cli("report", "run").status == 0
    worst = Path("run/report.html").read_text().split('id="worst"')[1].split("<tr>")[2:]
    assert "&lt;=5" in worst[0]
    assert not any("900" in row for row in worst[:5])


def test_compare_tells_a_limit_from_a_value():
    store("a", 106, "<95")
    store("b", 106, "<95")
    store("c", 106, 95)
    assert cli("compare", "a", "b").status == 0
    assert refused(cli("compare", "a", "c"), "different data", "'X' at time 9")
