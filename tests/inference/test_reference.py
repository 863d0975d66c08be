"""The reference problems, whose answers were computed independently and define "agrees"."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from inference.chains import LEVELS, chain_mean
from inference.driving import FILTERS, Measured, fit

from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.codegen.compiler import compile_network
from skm_infer.formats.model_file import read_model
from skm_infer.inference.loglik import estimate_likelihood
from skm_infer.mcmc.priors import Priors
from skm_infer.study.binding import bind

pytestmark = pytest.mark.slow

WITH_POSTERIORS = [
    *(f"immigration_death_{dynamics}" for dynamics in ("cle", "leap", "exact")),
    *(f"lv_sigma{sd}" for sd in (1, 5, 10)),
    "eyam",
    "boarding_school",
]
ALLOWED = np.array([0.3, 0.2, 0.2, 0.2, 0.3])  # posterior sds, at each of `LEVELS`


FOLDER = Path(__file__).parent / "reference"


@pytest.fixture(scope="module")
def answers():
    return json.loads((FOLDER / "answers.json").read_text())


@pytest.fixture(scope="module")
def problem(request, answers):
    """The model, the data and the settings under which an answer holds."""

    @cache
    def load(name):
        answer = answers[name]
        data = FOLDER / answer["data"]
        if name == "eyam":
            data = request.getfixturevalue("shared") / "reference" / data.name
        study = bind(read_model(FOLDER / answer["model"]), data)
        settings = {"dynamics": answer["dynamics"], "dt": answer.get("dt")}
        return compile_network(study.network), study.dataset, settings

    return load


def quantiles_of(outcome):
    """(levels, parameters), on the sampling scale."""
    return np.quantile(outcome.unconstrained, LEVELS, axis=(0, 1))


def errors_in_sds(outcome, model, answer):
    """(parameters, levels)."""
    natural = np.array([answer["quantiles"][name] for name in outcome.names]).T
    gaps = quantiles_of(outcome) - Priors(model.priors).unconstrained(natural)
    return np.abs(gaps / outcome.unconstrained.std(axis=(0, 1))).T


def test_no_case_is_left_out(answers):
    assert set(answers) == {*WITH_POSTERIORS, "autoregulation"}


@pytest.mark.parametrize("name", [*WITH_POSTERIORS, "autoregulation"])
def test_the_log_likelihood_agrees(name, problem, answers):
    (model, dataset, settings), exact = problem(name), answers[name]["loglik"]
    found = estimate_likelihood(model, dataset, Request(1, **settings), 100, Threads(2), Monitor())
    assert found.se < 0.1
    assert abs(found.loglik - exact["value"]) < 0.05 + 4 * np.hypot(found.se, exact["se"])


@pytest.mark.parametrize("name", WITH_POSTERIORS)
def test_the_posterior_and_the_evidence_agree(name, problem, answers):
    model, dataset, settings = problem(name)
    outcome = fit(model, dataset, target_ess=4000, **settings)
    assert outcome.converged
    assert (errors_in_sds(outcome, model, answers[name]) < ALLOWED).all()
    assert outcome.evidence.value == pytest.approx(answers[name]["log_evidence"]["value"], abs=0.25)
    assert not any("heavy-tailed" in warning for warning in outcome.warnings)


def test_a_coarse_step_is_obeyed_with_a_warning_and_misses_the_exact_answer(problem, answers):
    model, dataset, settings = problem("immigration_death_cle")
    outcome = fit(model, dataset, **settings)
    assert outcome.settings["dt"] == 0.2
    assert any("dt = 0.2 is coarse" in warning for warning in outcome.warnings)
    assert (errors_in_sds(outcome, model, answers["immigration_death_exact"]) > ALLOWED).any()


def test_with_no_step_or_dynamics_given_the_posterior_is_near_the_exact_one(problem, answers):
    model, dataset, _ = problem("immigration_death_exact")
    outcome = fit(model, dataset, target_ess=2000)
    assert outcome.converged
    assert "dynamics" in outcome.choices
    assert not any("coarse" in warning for warning in outcome.warnings)
    assert errors_in_sds(outcome, model, answers["immigration_death_exact"]).max() < 0.3


def test_the_bridge_on_the_boarding_school_warns_of_heavy_tails(problem):
    model, dataset, settings = problem("boarding_school")
    outcome = fit(model, dataset, filter="bridge", particles=200, iterations=500, **settings)
    assert any("heavy-tailed" in warning for warning in outcome.warnings)
    assert outcome.evidence.value is None


def test_the_autoregulatory_posterior_is_the_same_under_every_filter(problem):
    """Its tails are long, so quantiles are compared by the share of draws below them."""
    model, dataset, settings = problem("autoregulation")
    particles = {"bootstrap": 400, "bridge": 96, "guided": 96}
    *others, guided = (
        fit(model, dataset, filter=f, particles=particles[f], iterations=1500, **settings)
        for f in FILTERS
    )
    for other in others:
        for k, level in np.ndindex(len(guided.names), len(LEVELS)):
            quantile = quantiles_of(guided)[level, k]
            ours, theirs = (chain_mean(o.unconstrained[..., k] < quantile) for o in (guided, other))
            gap = Measured(theirs.value - ours.value, np.hypot(ours.se, theirs.se))
            assert gap.se < 0.06
            assert gap.agrees(0), (other.settings["filter"], guided.names[k], LEVELS[level])
