"""Ordinary inputs that invite a wrong answer: each is warned of, and the advice then mends it."""

import re
from pathlib import Path

import numpy as np
import pytest
from product.driving import cli, refused

import skm_infer
from skm_infer.jobs.models import prepare_study
from skm_infer.jobs.resolve import resolve

FAULTS = Path(__file__).parent / "faults"


def files(name, model="model.rxn", data="data.csv"):
    return FAULTS / name / model, FAULTS / name / data


def study(model, data, **flags):
    return prepare_study(model, data, resolve("fit", flags))


def advised(name):
    """The model with the `observe` line that its warning gives, and the data."""
    model, data = files(name)
    (warning,) = study(model, data).network.warnings
    line, column = re.search(r"`((observe \w+) .*)`", warning).groups()
    text = re.sub(f"{column} .*", line, model.read_text())
    assert study(text, data).network.warnings == ()
    return text, data


def fitted(model, data):
    return skm_infer.fit(model, data, dynamics="ode", target_ess=200, seed=1, jobs=1)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("weekly_deaths", "observe deaths ~ poisson(count(death, 7))"),
        ("early_start", "37, from -30 to 7"),
        (
            "early_start",
            "write `start first - 7`",
        ),
        ("absent_row", "14, from 21 to 35"),
        ("repeated_day", "lines 5 and 6 both have the time 28"),
        ("running_total", "total(infection)"),
        ("dates_across", "never falls"),
    ],
)
def test_a_warning_comes_before_any_fitting(name, words):
    assert words in study(*files(name)).network.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameter", "truth"),
    [("weekly_deaths", "ifr", 0.05), ("absent_row", "beta", 0.4), ("running_total", "beta", 0.4)],
)
def test_the_line_that_is_advised_gives_the_truth(name, parameter, truth):
    assert np.median(fitted(*advised(name)).draws[parameter]) == pytest.approx(truth, rel=0.1)


@pytest.mark.slow
def test_a_forecast_carries_on_the_spans_and_totals(tmp_path):
    """The last row falls two days into a week of deaths."""
    model, data = advised("weekly_deaths")
    rows = data.read_text().splitlines()[:31]
    (tmp_path / "part.csv").write_text(
        "\n".join([rows[0] + ",dead", *(r + ",NA" for r in rows[1:])])
    )
    run = fitted(
        model.replace("poisson(count(death, 7))", "normal(count(death, 7), 6)")
        + "observe dead ~ normal(total(death), 0.01)",
        tmp_path / "part.csv",
    )
    mean = skm_infer.predict(run, until=43).table().set_index(["name", "time"])["mean"]
    assert mean["deaths"].index.tolist() == [35, 42]
    assert mean["dead"].tolist() == pytest.approx(mean["D"].tolist(), abs=0.01)
    assert mean["deaths", 42] == pytest.approx(mean["D", 42] - mean["D", 35], abs=0.6)
    assert mean["deaths", 35] > mean["D", 35] - mean["D", 31] + 20


def test_a_date_in_a_model_is_that_day():
    model, data = files("date_in_model")
    dated, numbered = (
        skm_infer.log_likelihood(text, data, dynamics="ode", set="beta=0.4,rho=0.5,k=20", seed=1)
        for text in (model.read_text(), model.read_text().replace("2021-03-29", "21"))
    )
    assert dated.loglik == pytest.approx(numbered.loglik)
    (warning,) = study(model.read_text().replace("2021-03-29", "1989"), data).network.warnings
    assert "never falls within the data" in warning


def test_refusals_come_at_once():
    assert refused(cli("fit", *files("nobody_infected")), "line 2", "with I = 0", "never fire")
    assert refused(cli("fit", *files("column_per_cell")), "--wide")


def test_layouts():
    assert len(study(*files("column_per_cell"), wide=True).dataset.experiments) == 3
    assert len(study(*files("dates_across")).dataset.experiments) == 2
    (minutes,) = study(*files("durations", data="data.xlsx")).dataset.experiments
    assert minutes.times.tolist() == pytest.approx([10, 20, 30])


def test_concentrations():
    (warning,) = study(*files("concentration", "model.xml")).network.warnings
    assert "'cell' is 2" in warning and "[S]" in warning
    near, halved = (
        skm_infer.log_likelihood(
            *files("concentration", "model.xml", "bracket.csv"), dynamics="ode", set={"ks": ks}
        )
        for ks in (100, 48)
    )
    assert near.loglik > halved.loglik + 10


def test_error_bars_mean_the_same_wide_and_long():
    wide, long = (
        skm_infer.log_likelihood(
            *files("error_bars", *names), set="k=0.3", dynamics="exact", seed=1
        )
        for names in ((), ("long.rxn", "long.csv"))
    )
    assert wide.loglik == pytest.approx(long.loglik, abs=1e-3)
