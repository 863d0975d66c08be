import math

import pytest
from product.driving import DATA, MODEL, cli, refused, strict_json
from product.handmade import handmade_run

from skm_infer.inference.outcome import Evidence


def store(name, value, se=0.03, model=MODEL, data=DATA, reason=None):
    handmade_run(model, data, lambda _: {"evidence": Evidence(value, se, reason)}).save(name)


def test_bayes_factors_follow_from_the_evidence_however_the_rows_were_ordered():
    store("poor", -53.0, 0.04)
    store("good", -50.0, data={name: column[::-1] for name, column in DATA.items()})
    result = strict_json(cli("compare", "poor", "good", "--json").out)
    good, poor = result["runs"]
    assert (result["best"], result["warnings"]) == ("good", [])
    assert (poor["log_bayes_factor"], poor["log_bayes_factor_se"]) == pytest.approx((-3, 0.05))
    assert good["probability"] == pytest.approx(1 / (1 + math.exp(-3)))
    assert "good over poor is strong: a Bayes factor of 20.1" in cli("compare", "poor", "good").out


def test_a_lead_within_the_noise_decides_nothing_and_vague_priors_are_pointed_out():
    store("a", -50.0, 2.0)
    store("b", -52.0, model=MODEL.replace("lognormal(3.7, 0.5)", "lognormal(0, 10)"))
    result = cli("compare", "a", "b")
    assert "do not choose" in result.out
    assert "b has vague priors, as the default is, on 'b'" in result.err


def test_what_cannot_be_compared_is_refused():
    store("a", -50.0)
    store("other", -50.0, data=DATA | {"X": [*DATA["X"][:-1], 96]})
    store("defaulted", -50.0, model=MODEL.replace("species X = 200", ""))
    store("unsure", None, None, reason="one huge weight")
    assert refused(cli("compare", "a", "other"), "different data", "'X' at time 9")
    assert refused(cli("compare", "a", "defaulted"), "at time 0", "state the initial counts")
    assert refused(cli("compare", "a", "unsure"), "one huge weight")
    assert refused(cli("compare", "a"), "two runs")
