"""Every library model goes to SBML and back."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from sbml.building import validation_errors

from skm_infer.formats.model_file import read_model
from skm_infer.formats.sbml.writer import write_sbml
from skm_infer.network.edits import at_one_point, set_values
from skm_infer.simulation.population import drawn_names
from skm_infer.study.binding import bind

LIBRARY = Path(__file__).resolve().parents[2] / "model_library"
MODELS = sorted(path.parent.name for path in LIBRARY.glob("*/model.rxn"))
CLASSICS = ["sir", "seir", "michaelis_menten", "dimerisation", "bursty_expression", "repressilator"]
CLASSICS += ["age_groups"]


@pytest.mark.parametrize("name", MODELS)
def test_the_network_comes_back(read_text, name):
    network = read_model(LIBRARY / name / "model.rxn")
    exported = write_sbml(network)
    assert validation_errors(exported) == []
    assert read_text(exported) == network


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_comes_back(read_text, name):
    from skm_infer.adaptation.interface import Monitor, Request, Threads
    from skm_infer.codegen.compiler import compile_network
    from skm_infer.inference.loglik import estimate_likelihood

    def log_likelihood(network):
        study = bind(network, LIBRARY / name / "data.csv")
        flags = {"filter": "fsp"} if network.is_steady else {"particles": 48, "dt": 0.1}
        network = at_one_point(set_values(study.network, dict.fromkeys(drawn_names(network), 4)))
        model, request = compile_network(network), Request(seed=1, **flags)
        return estimate_likelihood(model, study.dataset, request, 4, Threads(1), Monitor()).loglik

    network = read_model(LIBRARY / name / "model.rxn")
    before = log_likelihood(network)
    assert -1e4 < before == log_likelihood(read_text(write_sbml(network)))


@pytest.mark.parametrize("name", CLASSICS)
def test_a_classic_needs_no_assumptions(name):
    study = bind(read_model(LIBRARY / name / "model.rxn"), LIBRARY / name / "data.csv")
    assert study.network.assumed == study.network.warnings == ()
    assert 20 <= len(study.dataset.experiments[0].times) <= 50


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLASSICS, "telegraph", "cells_that_differ"])
def test_the_stated_command_makes_the_data(name):
    folder = LIBRARY / name
    command = re.search("# data.csv: skm-infer (.*)", (folder / "model.rxn").read_text())[1]
    arguments = [sys.executable, "-m", "skm_infer", *shlex.split(command)]
    made = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=True).stdout

    def numbers(table):
        return [float(cell) for row in table.split()[1:] for cell in row.split(",")]

    assert numbers(made) == pytest.approx(numbers((folder / "data.csv").read_text()))
