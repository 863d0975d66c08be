"""show, convert, library and loglik."""

import math
import re
from pathlib import Path

import pytest
from product.driving import DATA, MODEL, SETTLED, cli, refused, strict_json


def test_show_prints_each_form():
    shown = strict_json(cli("show", "model.rxn", "--json").out)
    keys = {"species", "parameters", "reactions", "stoichiometry", "hazards", "drift", "diffusion"}
    assert keys <= shown.keys()
    assert shown["stoichiometry"] == [[1, -1]]
    assert "species X = 7" in cli("show", "model.rxn", "--set", "X=7").out
    assert "\\begin" in cli("show", "model.rxn", "--latex").out
    compile(cli("show", "model.rxn", "--code").out, "<shown>", "exec")
    assert refused(cli("show", "model.rxn", "--json", "--latex"), "exclude each other")


def test_show_and_simulate_say_what_reading_sbml_assumed():
    Path("plain.rxn").write_text("X -> 0 : k\nspecies X = 5\nparam k = 1")
    cli("convert", "plain.rxn", "plain.xml")
    bare = re.sub("(?s)<annotation>.*?</annotation>", "", Path("plain.xml").read_text())
    Path("plain.xml").write_text(bare)
    assert "assumed: k is estimated" in cli("show", "plain.xml").out
    assert "assumed: k is estimated" in cli("show", "plain.xml", "--latex").err
    said = cli("simulate", "plain.xml", "--until", "1", "--every", "1", "--dynamics", "ode").err
    assert "assumed: the initial state holds at time 0" in said
    assert "estimated" not in said


def test_commands_that_write_tables_or_files_speak_json_too(run):
    Path("unseen.rxn").write_text("0 -> X : 2\nspecies X = 0\nobserve X ~ normal(X, sd)")
    flags = ("--until", "1", "--every", "1", "--dynamics", "ode", "--json")
    table = strict_json(cli("simulate", "unseen.rxn", *flags).out)
    assert table == {"run": [1, 1], "time": [0, 1], "X": pytest.approx([0, 2])}
    assert refused(cli("simulate", "unseen.rxn", *flags, "--observe"), "no value for 'sd'")
    assert strict_json(cli("predict", run, "--until", "10", "--json").out)["time"] == [10, 10]
    assert strict_json(cli("convert", "model.rxn", "a.xml", "--json").out) == {"files": ["a.xml"]}
    assert strict_json(cli("report", run, "--out", "a.html", "--json").out) == {"files": ["a.html"]}


def test_set_takes_commas_and_quoted_names():
    Path("odd.rxn").write_text('"a,b" -> 0 : "k=1"\nspecies "a,b" = 1\nparam "k=1" = 1, j = 1')
    shown = cli("show", "odd.rxn", "--set", "a,b=7", "--set", '"k=1"=8, j=9').out
    assert all(line in shown for line in ('"a,b" = 7', '"k=1" = 8', "j = 9"))


def test_the_noise_of_a_default_observation_can_be_set_or_declared():
    def loglik(model, *flags):
        return cli("loglik", model, "data.csv", *SETTLED, "--repeats", "1", "--json", *flags)

    unobserved = MODEL.partition("observe")[0]
    Path("bare.rxn").write_text(unobserved)
    Path("declared.rxn").write_text(unobserved + "param sd_X = 4 ~ halfnormal(9)")
    stated = strict_json(loglik("model.rxn").out)
    assert stated["se"] is None
    for result in (loglik("bare.rxn", "--set", "sd_X=4"), loglik("declared.rxn")):
        assert strict_json(result.out)["loglik"] == pytest.approx(stated["loglik"])
        assert "nothing in the model uses" not in result.err
    assert loglik("bare.rxn", "--estimate", "sd_X").status == 0
    assert refused(loglik("bare.rxn", "--set", "sd_x=4"), "Did you mean 'sd_X'")
    assert refused(loglik("model.rxn", "--estimate", "sd_X"), "'sd_X' is neither")


def test_a_model_error_shows_its_place_and_keeps_brackets():
    Path("bad.rxn").write_text("X -> 0 : d\nX -> [bold]Y[/bold] : k\n")
    assert refused(cli("show", "bad.rxn"), "bad.rxn, line 2", "[bold]Y[/bold]")
    assert refused(cli("show", "modle.rxn"), "Did you mean 'model.rxn'")


def test_convert_goes_there_and_back_and_never_overwrites_unasked():
    assert cli("convert", "model.rxn", "model.xml").status == 0
    assert refused(cli("convert", "model.xml", "model.rxn"), "--overwrite")
    assert refused(cli("convert", "model.xml", "model.txt"), ".rxn")
    assert cli("convert", "model.xml", "back.rxn").status == 0
    back, first = (cli("show", name, "--json").out for name in ("back.rxn", "model.rxn"))
    assert strict_json(back)["drift"] == strict_json(first)["drift"]


def test_the_library_is_listed_and_copied_without_harm_to_edits():
    assert "lotka_volterra" in strict_json(cli("library", "--json").out)["models"]
    assert cli("library", "lotka_volterra", "a/b").status == 0
    assert {"model.rxn", "data.csv"} <= {path.name for path in Path("a/b").iterdir()}
    assert cli("library", "lotka_volterra", "a/b").status == 0
    Path("a/b/model.rxn").write_text("mine")
    assert refused(cli("library", "lotka_volterra", "a/b"), "model.rxn", "--overwrite")
    assert Path("a/b/model.rxn").read_text() == "mine"
    assert refused(cli("library", "lotka"), "lotka_volterra")


def test_loglik_matches_a_kalman_filter():
    """Immigration alone has a constant drift and diffusion, so the CLE is linear and Gaussian."""
    Path("linear.rxn").write_text(
        "0 -> X : b\nspecies X = 200\nparam b = 1 ~ lognormal(0, 1)\nobserve X ~ normal(X, 90)"
    )
    mean, variance, exact = 200.0, 0.0, 0.0
    for count in DATA["X"]:
        total = variance + 90**2
        exact -= ((count - mean) ** 2 / total + math.log(2 * math.pi * total)) / 2
        mean, variance = mean + variance / total * (count - mean) + 5, variance * 90**2 / total + 5
    flags = ("--set", "b=5", "--particles", "50", "--filter", "bootstrap", "--repeats", "200")
    result = strict_json(cli("loglik", "linear.rxn", "data.csv", *SETTLED, *flags, "--json").out)
    assert {"loglik", "se", "variance", "particles", "seconds"} <= result.keys()
    assert result["particles"] == 50
    assert result["loglik"] == pytest.approx(exact, abs=4 * result["se"])


def test_a_drawn_seed_is_reported_and_repeats_the_result():
    command = ("loglik", "model.rxn", "data.csv", *SETTLED[:4], "--repeats", "5")
    first = cli(*command)
    seed = re.search(r"--seed (\d+)", first.err)[1]
    assert "log-likelihood: -" in first.out
    assert cli(*command, "--seed", seed).out == first.out
