"""Format version 1. Every later version of skm-infer must still read the stored folder."""

import io
import json
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from product.driving import DATA, cli, refused, strict_json

import skm_infer
from skm_infer.results import netcdf
from skm_infer.results.netcdf_groups import Group, read_variables
from skm_infer.results.posterior import Posterior, Rows, Series


def copied(name):
    return shutil.copytree(Path(__file__).parent / "format_1" / name, Path("stored"))


@pytest.fixture
def stored():
    return copied("run")


@pytest.mark.parametrize("name", ["run", "mis"])
def test_a_stored_run_is_read_reported_and_forecast(name):
    stored = copied(name)
    table = np.genfromtxt(stored / "draws.csv", delimiter=",", names=True)
    assert np.array_equal(skm_infer.load_run(stored).draws["d"].ravel(), table["d"])
    (stored / "report.html").unlink()
    assert cli("report", stored).status == 0
    assert "model.rxn fitted to data.csv" in (stored / "report.html").read_text(encoding="utf-8")
    forecast = skm_infer.predict(stored, until=5, runs=100).table()
    assert forecast["q50"].between(80, 160).all()


@pytest.mark.parametrize("name", ["run", "killed", pytest.param("mis", marks=pytest.mark.slow)])
def test_a_stored_run_is_resumed_by_tuning_again_and_says_so(name):
    result = cli("resume", copied(name), "--target-ess", "400", "--json")
    summary = strict_json(result.out)
    assert summary["converged"]
    assert summary["settings"]["sampler"] == ("mis" if name == "mis" else "cpmmh")
    assert "tuned and sampled afresh" in summary["choices"]["iterations"]
    assert cli("report", "stored").status == cli("predict", "stored", "--until", "5").status == 0


@pytest.mark.parametrize("file", ["run.json", "summary.json"])
@pytest.mark.parametrize("command", ["report", "resume"])
def test_a_newer_format_is_refused(stored, file, command):
    content = json.loads((stored / file).read_text()) | {"format_version": 2}
    (stored / file).write_text(json.dumps(content))
    assert refused(cli(command, stored), "format version 2", "Upgrade")


@pytest.mark.parametrize("file", ["run.json", "summary.json", "posterior.nc", "data.csv"])
def test_a_damaged_file_is_named(stored, file):
    content = (stored / file).read_bytes()
    (stored / file).write_bytes(content[: len(content) // 2])
    assert refused(cli("report", stored), file)


def test_a_record_cannot_reach_outside_its_folder(stored):
    record = json.loads((stored / "run.json").read_text())
    record["sha256"]["../data.csv"] = ""
    (stored / "run.json").write_text(json.dumps(record))
    assert refused(cli("fit", "model.rxn", "data.csv", "--out", stored, "--overwrite"), "run.json")
    assert Path("data.csv").exists()


@pytest.mark.parametrize("name", ["run", "mis", None])
def test_thinned_groups_are_labelled_with_the_draws_that_they_go_with(name, run):
    tree = skm_infer.load_run(copied(name) if name else run).to_xarray()
    assert (tree["path_parameters/d"] - tree["posterior/d"] == 0).sum() == tree["paths/X"][
        ..., 0
    ].size
    assert np.isin(tree["posterior_predictive/draw"], tree["paths/draw"]).all()


def test_arviz_opens_the_posterior(run):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    opened, ours = arviz.from_netcdf(run / "posterior.nc"), skm_infer.load_run(run).summary()
    assert opened.posterior["b"].dims == ("chain", "draw")
    assert opened.paths["X"].dims == ("chain", "draw", "time")
    assert opened.observed_data["X"].values.tolist() == DATA["X"]
    assert opened.sample_stats["log_likelihood_estimate"].shape == opened.posterior["b"].shape
    assert float(arviz.ess(opened)["b"]) == pytest.approx(ours.loc["b", "ess_bulk"], rel=0.01)


names = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1) | (
    st.sampled_from(["chain", "draw", "time", "time_", "experiment", ".", "a/b", "a_b"])
)


@settings(max_examples=15)
@given(st.lists(names, min_size=1, max_size=3, unique=True))
def test_any_names_survive_the_file(tmp_path_factory, names):
    rng, names, times = np.random.default_rng(0), tuple(names), np.arange(3.0)
    draws, paths = rng.random((2, 4, len(names))), rng.random((2, 4, 3, len(names)))
    fields = (times, paths, times, paths[0, 0], paths, paths[..., :0])
    series = tuple(Series(name, *fields) for name in names)
    path = tmp_path_factory.getbasetemp() / "names.nc"
    owners = np.repeat(np.array(names, dtype=object), 3)
    rows = Rows(owners, np.tile(times, len(names)), np.tile(paths[0, 0], (len(names), 1)), {})
    fields = (names, draws, draws[..., 0], draws, names, names, rows, series)
    posterior = Posterior(*fields, np.arange(4), (), draws[..., :0], ())
    path.write_bytes(netcdf.encode(posterior))
    back = netcdf.decode(path)
    assert back.names == back.columns == tuple(each.name for each in back.series) == names
    assert np.array_equal(back.draws, draws)
    assert np.array_equal(back.series[-1].states, paths)


def test_many_counts_are_stored_compactly_and_exactly():
    counts = np.random.default_rng(1).poisson(20, (20_000, 1)).astype(float)
    with h5py.File(io.BytesIO(), "w") as file:
        Group(file, {}, "paths", {"draw": np.arange(len(counts))}).write(["X"], counts)
        assert file["paths/X"].id.get_storage_size() < counts.nbytes / 5
        assert np.array_equal(read_variables(file["paths"])[1], counts)
