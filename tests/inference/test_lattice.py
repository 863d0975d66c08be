"""The oracle itself, against closed forms and answers that were computed elsewhere."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from inference import lattice
from inference.cases import CASES, DT, flow
from inference.driving import read_rows
from scipy import stats


def test_the_master_equation_gives_a_binomial_plus_a_poisson():
    process, kept = replace(flow, noisy=[], exact={"n": [1]}), np.exp(-0.5 * 1.3)
    survivors = np.arange(7)
    chance = stats.binom.pmf(survivors, 6, kept) @ stats.poisson.pmf(9 - survivors, 8 * (1 - kept))
    found = lattice.log_likelihood(process, read_rows("time,n 1.3,9"), "exact", DT)
    assert found == pytest.approx(np.log(chance), abs=1e-6)


def test_the_quadrature_gives_the_kalman_filters_answer():
    case, mean, variance, expected = CASES["no reactions"], 1.0, 0.0, 0.0
    for row in read_rows(case.table):
        for _ in range(2):
            mean, variance = 0.75 * mean, 0.75**2 * variance + 0.8**2 * DT
        expected += stats.norm.logpdf(row["y"], mean, np.sqrt(variance + 0.3**2))
        gain = variance / (variance + 0.3**2)
        mean, variance = mean + gain * (row["y"] - mean), (1 - gain) * variance
    assert case.answer("cle") == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a triggered event", "binomial", "an absent row lengthens it"])
def test_a_finer_lattice_changes_little(name):
    case = CASES[name]
    finer = replace(case, process=replace(case.process, spacing=case.process.spacing / 2))
    assert finer.answer("cle") == pytest.approx(case.answer("cle"), abs=case.error("cle"))


@pytest.mark.slow
def test_the_leap_gives_the_reference_answer():
    folder = Path(__file__).parent / "reference"
    answers = json.loads((folder / "answers.json").read_text())
    rows = read_rows((folder / "immigration_death.csv").read_text())
    process = lattice.Process(
        [500], [[1], [-1]], lambda x, t, row: [4, 0.8 * x[0]], exact={"X": [1]}
    )
    found = lattice.log_likelihood(process, rows, "leap", 0.2)
    expected = answers["immigration_death_leap"]["loglik"]["value"]
    assert found == pytest.approx(expected, abs=0.01)
