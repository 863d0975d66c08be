import csv
import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from product.driving import MODEL, SETTLED, cli, fit, refused, strict_json

STATISTICS = {"mean", "sd", "q5", "q25", "q50", "q75", "q95", "ess_bulk", "ess_tail", "r_hat"}
SETTINGS = {"dynamics", "filter", "sampler", "dt", "particles", "rho", "chains", "iterations"}
BRIEF = ("--iterations", "20")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_json_has_the_promised_keys_and_is_the_stored_summary(first_fit):
    folder, result = first_fit
    summary = strict_json(result.out)
    assert summary == strict_json((folder / "summary.json").read_text())
    assert summary["converged"] is True
    assert summary["parameters"].keys() == {"b", "d"}
    assert all(row.keys() == STATISTICS for row in summary["parameters"].values())
    assert SETTINGS | {"seed"} <= summary["settings"].keys()
    assert {"value", "se"} <= summary["log_evidence"].keys()
    assert {"compile", "tune", "sample", "total"} <= summary["seconds"].keys()
    assert summary["assumed"] and summary["warnings"] == []


def test_the_table_describes_the_stored_draws(first_fit):
    folder, result = first_fit
    draws = np.genfromtxt(folder / "draws.csv", delimiter=",", names=True)
    assert draws.dtype.names == ("chain", "draw", "b", "d")
    row = strict_json(result.out)["parameters"]["d"]
    assert row["q25"] == pytest.approx(np.quantile(draws["d"], 0.25))
    assert row["sd"] == pytest.approx(np.std(draws["d"], ddof=1))


def test_draws_do_not_depend_on_jobs_and_the_summary_explains_itself(run):
    result = fit("--out", "alone", "--jobs", "1")
    assert Path("alone/draws.csv").read_bytes() == (run / "draws.csv").read_bytes()
    for part in ("assumed: ", "chosen: ", "R-hat", "log evidence: -", "The chains converged"):
        assert part in result.out


def test_the_reports_command_repeats_the_run(run, monkeypatch):
    monkeypatch.chdir(run)
    command = Path("report.html").read_text().partition('class="command">')[2].partition("<")[0]
    assert cli(*shlex.split(command)[1:], "--out", "again").status == 0
    assert Path("again/draws.csv").read_bytes() == Path("draws.csv").read_bytes()


def test_a_runs_settings_serve_as_a_config_file(run):
    stored = yaml.safe_load((run / "settings.yaml").read_text())
    flags = ("--config", run / "settings.yaml", *BRIEF, "--json")
    used = strict_json(cli("fit", "model.rxn", "data.csv", *flags).out)["settings"]
    assert {"filter", "particles", "seed"} <= stored.keys()
    assert {name: used[name] for name in stored} == stored


@pytest.mark.parametrize("iterations", [1, 20])
def test_an_unconverged_run_has_status_3_and_all_its_files(iterations, run):
    result = fit("--iterations", iterations, "--json", "--out", "short")
    assert result.status == 3
    assert strict_json(result.out)["converged"] is False
    assert "not converged" in result.err
    assert contents("short").keys() == contents(run).keys()
    assert "Do not use these results" in Path("short/report.html").read_text()


def test_the_default_folder_is_always_a_new_one():
    Path("model-run").write_text("mine")
    assert "model-run-2" in fit(*BRIEF).err
    assert Path("model-run-2/summary.json").exists()
    assert Path("model-run").read_text() == "mine"


def test_a_name_that_another_process_takes_first_is_given_up(run, monkeypatch):
    before, names = contents(run), iter([run, "second"])
    monkeypatch.setattr("skm_infer.results.folder.unused_name", lambda stem: next(names))
    assert fit(*BRIEF).status == 3
    assert Path("second/summary.json").exists()
    assert contents(run) == before


def test_an_empty_folder_is_used_and_survives_bad_input():
    Path("empty").mkdir()
    assert refused(fit("--out", "empty", "--set", "nothing=1"), "nothing")
    assert contents("empty") == {}
    assert fit("--out", "empty", *BRIEF).status == 3


def test_an_unusable_out_is_refused_before_any_work(run):
    before = contents(run)
    assert refused(fit("--out", run), "resume", "--overwrite")
    assert refused(fit("--out", ".", "--overwrite"), "not a run folder")
    assert refused(fit("--out", "data.csv", "--overwrite"), "not a folder")
    assert refused(fit("--out", "data.csv/run"), "cannot write")
    assert refused(fit("--out", "x" * 300), "cannot write")
    assert contents(run) == before


def test_overwrite_replaces_only_a_runs_own_files(run):
    (run / "notes.txt").write_text("mine")
    (run / "forecast.png").write_text("of the old run")
    before = contents(run)
    assert refused(fit("--out", run, "--overwrite", "--set", "nothing=1"), "nothing")
    assert contents(run) == before
    shutil.copy("data.csv", "data.tsv")
    inputs = (run / "model.rxn", "data.tsv")
    assert cli("fit", *inputs, *SETTLED, *BRIEF, "--out", run, "--overwrite").status == 3
    assert contents(run).keys() == before.keys() - {"forecast.png", "data.csv"} | {"data.tsv"}
    assert (run / "draws.csv").read_bytes() != before["draws.csv"]


def test_bad_input_leaves_no_folder_and_names_the_users_file():
    Path("counts.csv").write_text("time,X\n0,200\n1,many\n")
    assert refused(cli("fit", "model.rxn", "counts.csv", "--out", "run"), "counts.csv, line 3")
    assert sorted(os.listdir()) == ["counts.csv", "data.csv", "model.rxn"]


def test_a_folder_with_an_import_stands_alone():
    cli("convert", "model.rxn", "elsewhere/network.xml")
    Path("here").mkdir()
    Path("here/short.rxn").write_text("import “../elsewhere/network.xml”  # pasted\nparam d = 0.4")
    flags = (*SETTLED, *BRIEF, "--out", "run", "--json")
    first = strict_json(cli("fit", "here/short.rxn", "data.csv", *flags).out)
    shutil.rmtree("elsewhere")
    later = strict_json(cli("resume", "run", "--iterations", "40", "--json").out)
    assert first["parameters"].keys() == later["parameters"].keys() == {"b"}


def test_estimate_column_and_table_flags_are_kept_for_later_commands():
    Path("model.rxn").write_text(MODEL.rpartition("observe")[0])
    Path("data.csv").write_text("n;twice;when\n1;400,5;0\n2;330,5;1\n3;290;2\n4;255;3\n")
    flags = ("--estimate", "b", "--set", "d=0.5", "--column", "twice=2*X", "--time-column", "when")
    result = fit(*flags, "--decimal", "comma", *BRIEF, "--out", "run", "--json")
    assert "d" not in strict_json(result.out)["parameters"]
    forecast = cli("predict", "run", "--until", "4", "--runs", "20", "--plot", "plot.svg")
    assert forecast.out.splitlines()[1].startswith("4,observation,twice,")


def test_hostile_names_stay_text():
    names = ["=1+1", "<script>alert(1)</script>", "chain", "a/b"]
    Path("model.rxn").write_text(
        f'0 -> "@x" : "{names[0]}" * chain\n"@x" -> 0 : "{names[1]}" * "a/b"\nspecies "@x" = 200\n'
        + "".join(f'param "{name}" ~ lognormal(0, 1)\n' for name in names)
        + 'observe "<img src=x>" ~ normal("@x", 40)'
    )
    Path("data.csv").write_text(
        "experiment,time,<img src=x>\n=cmd(),0,200\n=cmd(),1,150\n<b>,0,190\n<b>,1,140\n"
    )
    assert {*strict_json(fit(*BRIEF, "--out", "run", "--json").out)["parameters"]} == {*names}
    assert cli("report", "run").status == 0
    page = Path("run/report.html").read_text()
    assert not any(tag in page for tag in ("<script", "<img", "<b>"))
    assert "&lt;script&gt;alert(1)" in page
    forecast = cli("predict", "run", "--until", "2", "--runs", "20").out
    tables = [*csv.reader(Path("run/draws.csv").read_text().splitlines())][:1]
    cells = {cell for row in [*tables, *csv.reader(forecast.splitlines())] for cell in row}
    assert {"'=1+1", "'=cmd()", "'@x", ".chain", "chain"} <= cells
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
