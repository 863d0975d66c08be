import re
import shlex
import shutil
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest

from skm_infer.formats.model_file import read_model
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.yaml_settings import read_settings
from skm_infer.study.binding import bind

LIBRARY = files("skm_infer.model_library")
ROWS = {
    "immigration_death": 101,
    "lotka_volterra": 51,
    "autoregulation": 101,
    "boarding_school": 15,
}


@pytest.mark.parametrize("name", ROWS)
def test_a_model_is_complete_and_comes_with_data_and_settings(name):
    network = read_model(LIBRARY / name / "model.rxn")
    assert parse_reactions(write_reactions(network)) == network
    study = bind(network, LIBRARY / name / "data.csv")
    assert study.network.warnings == ()
    assert study.network.parameters == network.parameters
    assert study.dataset.experiments[0].values.shape == (ROWS[name], len(network.columns))
    settings = read_settings(LIBRARY / name / "paper.yaml")
    assert (settings["filter"], settings["moves"]) == ("bridge", "walk")


def test_the_predators_and_prey_outlive_their_data():
    folder = LIBRARY / "lotka_volterra"
    values = (
        bind(read_model(folder / "model.rxn"), folder / "data.csv").dataset.experiments[0].values
    )
    assert np.all(values[-10:].mean(axis=0) > 30)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["immigration_death", "lotka_volterra", "autoregulation"])
def test_the_stated_command_gives_the_data(name, tmp_path):
    model = shutil.copy(LIBRARY / name / "model.rxn", tmp_path)
    with open(model, encoding="utf-8") as stream:
        arguments = shlex.split(re.search(r"skm-infer (simulate .*)", stream.read())[1])
    program = "from skm_infer.cli.main import main; main()"
    subprocess.run([sys.executable, "-c", program, *arguments], cwd=tmp_path, check=True)
    made, kept = (
        np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1)
        for folder in (tmp_path, LIBRARY / name)
    )
    np.testing.assert_allclose(made, kept, rtol=1e-9)
