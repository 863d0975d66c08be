from pathlib import Path

import numpy as np
import pytest
from product.driving import MODEL, SETTLED, cli, refused, strict_json
from scipy.special import ndtr

from skm_infer import InputError
from skm_infer.jobs import calibrate as job
from skm_infer.results.calibration import Calibration, Replicate
from skm_infer.results.uniformity import uniformity_p_values

SMALL_COUNTS = """\
0 -> X : b
X -> 0 : d
species X ~ poisson(8)
param b ~ lognormal(1.5, 0.5)
param d ~ gamma(8, 16)
observe X ~ poisson(X)
"""


def calibrate(*flags):
    result = cli("calibrate", "model.rxn", "data.csv", "--json", *flags)
    return result.status, strict_json(result.out)


def judged(shift=0.0, scale=1.0, failures=0):
    """Ranks of a normal truth under a posterior that is moved or stretched."""
    rng = np.random.default_rng(0)
    ranks = rng.binomial(99, ndtr((rng.standard_normal((200, 2)) - [shift, 0]) / [scale, 1]))
    replicates = [Replicate(row, True) for row in ranks] + [Replicate(failure="why")] * failures
    return Calibration(["a", "b"], replicates, {}, {}).to_dict()


def test_the_uniformity_test_keeps_its_level():
    trials = 4000
    ranks = np.random.default_rng(1).integers(100, size=(20, trials))
    share = np.mean(uniformity_p_values(ranks, 100, least=0.01) < 0.05)
    assert share == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 * (1 / trials + 1 / 20_000)))


@pytest.mark.parametrize(
    ("fault", "verdict", "finding"),
    [
        ({}, "pass", "uniform"),
        ({"shift": 0.5}, "fail", "the posterior lies too high"),
        ({"scale": 0.6}, "fail", "the posterior is too narrow"),
        ({"scale": 2.0}, "fail", "the posterior is too wide"),
        ({"failures": 30}, "inconclusive", "uniform"),
    ],
)
def test_each_kind_of_fault_is_named(fault, verdict, finding):
    result = judged(**fault)
    assert result["verdict"] == verdict
    assert [row["finding"] for row in result["parameters"].values()] == [finding, "uniform"]


@pytest.mark.slow
def test_the_command_writes_ranks_and_counts_what_failed(monkeypatch):
    sample, seeds = job.sample, []

    def failing_once(model, dataset, request, *rest):
        seeds.append(request.seed)
        if len(seeds) == 3:
            raise InputError("every particle died", "Use more.")
        return sample(model, dataset, request, *rest)

    monkeypatch.setattr(job, "sample", failing_once)
    method = ("--filter", "guided", "--particles", "8", "--chains", "1", "--iterations", "400")
    status, result = calibrate(*SETTLED, *method, "--replicates", "20", "--jobs", "1")
    assert (status, result["verdict"], len(set(seeds))) == (0, "pass", 20)
    assert result["failures"] == {"the fit stopped: every particle died": 1}
    assert len(result["parameters"]["b"]["ranks"]) == 19
    assert len(Path("model-calibration/ranks.csv").read_text().splitlines()) == 21
    assert Path("model-calibration/ranks.png").read_bytes().startswith(b"\x89PNG")
    again = cli("calibrate", "model.rxn", "data.csv", "--out", "model-calibration")
    assert refused(again, "--overwrite")


def test_priors_that_cannot_be_simulated_from_are_refused_with_advice():
    Path("model.rxn").write_text(MODEL.replace("lognormal(3.7, 0.5)", "lognormal(0, 10)"))
    assert refused(cli("calibrate", "model.rxn", "data.csv"), "'b'", "too vague", "lognormal(")
    Path("model.rxn").write_text(MODEL.replace("0 -> X : b", "2 X -> 3 X : b"))
    result = cli("calibrate", "model.rxn", "data.csv", *SETTLED, "--replicates", "20")
    assert refused(result, "20 of 20", "explodes", "priors")
    Path("model.rxn").write_text(MODEL.replace("0 -> X : b", "X -> 2 X : b / 8"))
    result = cli("calibrate", "model.rxn", "data.csv", *SETTLED, "--replicates", "20")
    assert refused(result, "a million times the table's", "priors")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "flags"),
    [
        (MODEL, ("--dynamics", "cle", "--dt", "0.125")),
        (SMALL_COUNTS, ("--dynamics", "leap", "--dt", "0.5")),
        (SMALL_COUNTS, ()),
    ],
    ids=["cle", "leap", "exact"],
)
def test_calibration_passes(model, flags):
    Path("model.rxn").write_text(model)
    if model == SMALL_COUNTS:
        Path("data.csv").write_text("time,X\n0,7\n1,9\n2,NA\n3,12\n3,8\n5,10\n")
    status, result = calibrate(*flags, "--seed", "1", "--chains", "2")
    assert (status, result["verdict"], result["failed"]) == (0, "pass", 0)
    assert result["settings"]["dynamics"] == (flags[1] if flags else "exact")


@pytest.mark.slow
def test_calibration_fails_for_a_biased_likelihood(monkeypatch):
    honest = job.simulate_dataset

    def with_more_births(study, stepping, parameters, rng):
        return honest(study, stepping, parameters * [1.15, 1], rng)

    monkeypatch.setattr(job, "simulate_dataset", with_more_births)
    status, result = calibrate(*SETTLED, "--chains", "2")
    assert (status, result["verdict"]) == (3, "fail")
    assert result["parameters"]["b"]["finding"] == "the posterior lies too high"
