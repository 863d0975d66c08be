"""show, convert, library and loglik."""

import math
import re
from pathlib import Path

import pytest
from product.driving import DATA, SETTLED, cli, refused, strict_json


def test_show_prints_each_form():
    shown = strict_json(cli("show", "model.rxn", "--json").out)
    keys = {"species", "parameters", "reactions", "stoichiometry", "hazards", "drift", "diffusion"}
    assert keys <= shown.keys()
    assert shown["stoichiometry"] == [[1, -1]]
    assert "species X = 7" in cli("show", "model.rxn", "--set", "X=7").out
    assert "\\begin" in cli("show", "model.rxn", "--latex").out
    compile(cli("show", "model.rxn", "--code").out, "<shown>", "exec")
    assert refused(cli("show", "model.rxn", "--json", "--latex"), "exclude each other")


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
