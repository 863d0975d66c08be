"""With no flags the answer is the jump process's; an approximation is obeyed, and checked."""

import json
from pathlib import Path

import numpy as np
import pytest
from inference.driving import fit, load
from inference.random_networks import LEVELS, TOLERANCES, RandomNetwork

from skm_infer.adaptation import options, verification
from skm_infer.adaptation.interface import Monitor, Request, Threads
from skm_infer.codegen.compiler import compile_network
from skm_infer.errors import InputError
from skm_infer.formats.model_file import read_model
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.inference.run import settle_target
from skm_infer.study.binding import bind

ORDINARY = Path(__file__).with_name("ordinary")
LIBRARY = Path(__file__).parents[2] / "model_library"


def problem(folder):
    study = bind(read_model(folder / "model.rxn"), folder / "data.csv")
    return compile_network(study.network), study.dataset


def settled(model, dataset, seed=1, **settings):
    return settle_target(model, dataset, Request(seed, **settings), Threads(2), Monitor())


def assert_right(outcome, quantiles, evidence):
    """`quantiles` is (levels, parameters), of the logs."""
    found = np.quantile(np.log(outcome.draws), LEVELS, axis=(0, 1))
    sds = (quantiles[-1] - quantiles[0]) / 3.29
    assert outcome.converged
    assert not outcome.warnings
    assert (np.abs(found - quantiles) / sds < TOLERANCES[:, None]).all()
    assert abs(outcome.evidence.value - evidence) < 0.3 + 4.5 * outcome.evidence.se


def assert_answered(outcome, name):
    answer = json.loads((ORDINARY / name / "answer.json").read_text())
    quantiles = np.log([answer["quantiles"][each] for each in outcome.names]).T
    assert_right(outcome, quantiles, answer["log_evidence"])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.parent.name, marks=() if "fast" in path.parent.name else pytest.mark.slow)
        for path in sorted(ORDINARY.glob("*/answer.json"))
    ],
)
def test_an_ordinary_model_is_right_by_default(name):
    assert_answered(fit(*problem(ORDINARY / name)), name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 11, 16, 20, 29])
def test_a_random_network_is_right_by_default(seed):
    network = RandomNetwork(seed)
    study = bind(parse_reactions(network.model), network.table)
    assert_right(fit(compile_network(study.network), study.dataset), *network.answer)


@pytest.mark.parametrize(
    "name",
    ["bursts", *(pytest.param(n, marks=pytest.mark.slow) for n in ("catastrophes", "rare_deaths"))],
)
def test_a_diffusion_that_was_asked_for_is_obeyed_and_warned_of(name):
    tuning = settled(*problem(ORDINARY / name), dynamics="cle")
    assert tuning.choice.likelihood.schedule.dynamics.name == "cle"
    (warning,) = tuning.warnings
    assert warning.startswith("the diffusion approximation moves the posterior")


def test_a_step_that_cuts_the_posterior_off_is_warned_of():
    tuning = settled(*problem(ORDINARY / "fast_exchange"), dynamics="cle", dt=0.25)
    assert tuning.choice.likelihood.schedule.dt == 0.25
    assert "dt = 0.25 is coarse" in tuning.warnings[0]


def test_a_diffusion_that_fails_its_check_gives_way_to_jumps(monkeypatch):
    monkeypatch.setattr(options, "_ALLOWANCE", 0)
    monkeypatch.setattr(options, "_EXACT_DISCOUNT", 0.2)
    monkeypatch.setattr(options, "_DOUBTED", 0)
    outcome = fit(*problem(ORDINARY / "bursts"))
    assert outcome.settings["dynamics"] == "exact"
    assert_answered(outcome, "bursts")


@pytest.mark.slow
def test_too_few_states_are_noticed_and_widened_whatever_the_seed():
    model, dataset = problem(ORDINARY / "removals")
    first, second = (settled(model, dataset, seed) for seed in (1, 2))
    assert {check.subject for check in first.failed} == {"states"}
    assert not first.warnings
    np.testing.assert_array_equal(first.choice.likelihood.ranges, second.choice.likelihood.ranges)


@pytest.mark.slow
def test_states_that_only_the_chains_show_to_be_too_few_are_widened_too(monkeypatch):
    monkeypatch.setattr(verification, "_AIMED_MASS", np.inf)
    monkeypatch.setattr(verification, "_MISSING_MASS", 0.001)
    outcome = fit(*problem(ORDINARY / "removals"))
    assert "beyond the master equation's states" in outcome.choices["iterations"]
    assert outcome.converged


@pytest.mark.slow
@pytest.mark.parametrize("model", sorted(LIBRARY.glob("*/model.rxn")), ids=lambda p: p.parent.name)
def test_no_approximation_is_warned_of_in_the_library(model):
    tuning = settled(*problem(model.parent))
    assert not tuning.warnings


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"particles": 8}, "has no particles"),
        ({"dynamics": "leap"}, "the jump process itself"),
        ({}, r"[\d,.e+]+ states"),
    ],
)
def test_the_master_equation_is_refused_where_it_cannot_serve(settings, words):
    model = "0 -> A : 1e5\nA -> B : k\nB -> C : k\nC -> 0 : 1\nspecies A = 1e5, B = 1e5, C = 1e5\n"
    seen = "param k ~ lognormal(0, 1)\nstart 0\nobserve y ~ normal(A + B + 2 * C, 500)"
    with pytest.raises(InputError, match=words):
        fit(*load(model + seen, "time,y 1,400300 2,399000"), filter="fsp", **settings)
