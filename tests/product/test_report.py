"""The report and the warnings, from runs whose draws are chosen by hand."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from product.driving import DATA, MODEL, cli
from product.handmade import Page, cascade, handmade_run

import skm_infer
from skm_infer.inference.outcome import Evidence, Paths
from skm_infer.mcmc.diagnostics import diagnose
from skm_infer.results import predictive
from skm_infer.results.charts import Line, Panel, Points
from skm_infer.results.report.svg import draw
from skm_infer.results.views import state_panels

SECTIONS = (
    "verdict estimates check data states priors pairs traces worst equations assumptions repeat"
)


def test_the_report_is_one_offline_file_with_the_verdict_first():
    page = Page(handmade_run(MODEL, DATA))
    assert list(page.text) == SECTIONS.split()
    assert "no check found a fault" in page.text["verdict"]
    assert "halving it changes nothing" in page.text["assumptions"]
    assert all(link.removeprefix("#") in page.text for link in page.links)
    assert not re.search(r"https?:|url\(|<script|\bnan\b", page.source)


def test_a_count_over_a_span_is_drawn_only_where_the_span_ends():
    model = "b: 0 -> X : k\nparam k = 3 ~ gamma(3, 1)\nspecies X = 0\nstart 0\n"
    model += "observe X ~ normal(X, 2)\nobserve y ~ poisson(count(b, 2))"
    data = {"time": [1, 2, 3, 4], "X": [3, 6, 9, 12], "y": [None, 6, None, 6]}
    run = handmade_run(model, data)
    drawn = {p.title: list(p.marks[-1].x) for p in state_panels(run._posterior, run._study())}
    assert drawn == {"X": [0, 1, 2, 3, 4], "count(b, 2)": [2, 4]}


def test_report_writes_the_same_page_again_from_the_folder(run):
    first = (run / "report.html").read_bytes()
    (run / "report.html").unlink()
    assert cli("report", run).status == 0
    assert (run / "report.html").read_bytes() == first


@pytest.mark.slow
def test_twenty_species_in_27_experiments_are_all_shown():
    page = Page(handmade_run(*cascade(species=20, experiments=27)))
    shown = {name: page.charts[name] for name in ("data", "states", "priors", "pairs", "traces")}
    assert shown == {"data": 3 * 27, "states": 20 * 27, "priors": 40, "pairs": 15, "traces": 41}
    assert len(page.source) < 3e6


def apart(outcome):
    logs = outcome.unconstrained + np.array([0, 0, 0, 0.2])[:, None, None]
    return {"draws": np.exp(logs), "diagnostics": diagnose(logs)}


def like_the_prior(outcome):
    draws = outcome.draws.copy()
    draws[..., 1] = np.random.default_rng(0).lognormal(-0.9, 0.5, draws.shape[:2])
    return {"draws": draws}


def negative(outcome):
    states = outcome.paths[0].states.copy()
    states[0, :, -1] = -4
    return {"paths": (Paths(outcome.paths[0].times, states),)}


def far_from_the_data(outcome):
    return {"draws": outcome.draws * [1.8, 1]}


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda _: {"longest_stay": np.array([5, 300, 5, 5])}, "chain 1 stayed at one point"),
        (apart, "chains disagree about 'b' and 'd'"),
        (like_the_prior, "data do not inform 'd':"),
        (negative, "paths of 'X' go negative (up to 25%"),
        (far_from_the_data, "does not follow the data in 'X'"),
        (lambda _: {"warnings": ("the weights are heavy-tailed",)}, "weights are heavy-tailed"),
    ],
)
def test_each_fault_is_flagged_in_the_summary_and_the_verdict(edit, words):
    run = handmade_run(MODEL, DATA, edit)
    assert [words in warning for warning in run.warnings] == [True]
    assert words in Page(run).text["verdict"]


def test_missing_evidence_is_null_with_its_reason():
    run = handmade_run(MODEL, DATA, lambda _: {"evidence": Evidence(None, None, "one huge weight")})
    assert run.to_dict()["log_evidence"] == {"value": None, "se": None, "reason": "one huge weight"}
    assert "one huge weight" in str(run)
    assert "one huge weight" in Page(run).text["estimates"]


@pytest.mark.parametrize("observe", ["~ normal(X, 4)", "= X"])
def test_a_slip_in_the_data_heads_the_worst_observations(observe):
    slipped = DATA | {"X": [200, *DATA["X"][1:6], 311, *DATA["X"][7:]]}
    page = Page(handmade_run(MODEL.replace("~ normal(X, 4)", observe), slipped))
    assert "does not follow the data in 'X'" in page.text["verdict"]
    assert re.search(r"tail\s+X 6 311 .* 0\.000\d", page.text["worst"])


def test_a_table_of_many_replicates_is_predicted_for_fewer_paths(monkeypatch):
    monkeypatch.setattr(predictive, "_MOST_NUMBERS", 1000)
    handmade_run(MODEL, DATA).save("run")
    tree = skm_infer.load_run("run").to_xarray()
    assert tree["posterior_predictive/X"].size == 1000 < tree["paths/X"].size


@given(st.lists(st.tuples(st.floats(), st.floats()), min_size=1, max_size=5), st.booleans())
def test_any_numbers_are_drawn_inside_the_chart(points, is_log):
    x, y = np.array(points).T
    drawing = draw(Panel("", (Line(x, y), Points(x, y)), x_log=is_log, y_log=is_log))
    for shape in drawing.shapes:
        assert re.fullmatch(r"[M\d., h]*", shape.path)
        for across, down in re.findall(r"([\d.]+),([\d.]+)", shape.path):
            assert drawing.left <= float(across) <= drawing.right
            assert drawing.top <= float(down) <= drawing.bottom
