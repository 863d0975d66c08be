"""Distributions of distributions, through every reader and writer."""

import numpy as np
import pytest
import sympy

import skm_infer
from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.sbml.reader import read_sbml
from skm_infer.formats.sbml.writer import write_sbml
from skm_infer.network.model import Law

MODEL = """
X -> 0 : k
param k = 0.5 ~ truncated(normal(1, 0.5), 0)
param shift = -1 ~ truncated(cauchy(0, 1), -inf, 0)
species X ~ truncated(poisson(2), 5, 40)
observe a ~ zero_inflated(truncated(negbinomial(X, 4), 1), 0.25)
observe b ~ laplace(X + shift, 2)
observe c ~ betabinomial(X, 0.5, 8)
"""


def laws(network):
    priors = [parameter.prior for parameter in network.parameters]
    return [*priors, network.species[0].initial, *(o.distribution for o in network.observations)]


def test_a_modified_family_is_written_as_it_was_read():
    network = parse_reactions(MODEL)
    assert network.parameters[0].prior == Law(
        "truncated normal", (1, sympy.Float(0.5), 0, sympy.oo)
    )
    text = write_reactions(network)
    assert "truncated(normal(1, 0.5), 0)" in text
    assert parse_reactions(text) == network


def test_it_survives_sbml(tmp_path):
    network, path = parse_reactions(MODEL), tmp_path / "model.xml"
    path.write_text(write_sbml(network))
    assert 'initialAmount="5' in path.read_text()
    assert laws(read_sbml(path)) == laws(network)


def test_simulation_draws_from_it(tmp_path):
    (tmp_path / "a.rxn").write_text(MODEL)
    found = skm_infer.simulate(tmp_path / "a.rxn", until=1, every=1, runs=400, observe=True, seed=1)
    a, c = found.query("time == 0")[["a", "c"]].to_numpy().T
    assert abs(np.mean(a == 0) - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 400)
    assert abs(c.mean() - 5.44 / 2) < 4 * c.std() / 20  # X has the mean 5.44


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("truncated(normal(1, 2))", "takes a distribution, and then its low and high"),
        ("truncated(X, 0, 1)", "Write it as truncated(DISTRIBUTION, low, high)"),
        ("truncated()", "takes a distribution"),
        ("truncated(nromal(X, 1), 0)", "Did you mean 'normal'"),
        ("truncated(normal(X), 0)", "normal takes 2 arguments, not 1"),
        ("truncated(normal(X, -1), 0)", "the sd of normal(mean, sd) must be above 0"),
        ("truncated(normal(X, 1), 3, 2)", "they are 3 and 2"),
        ("truncated(gamma(X, 1), -3, -2)", "lower end below its upper end"),
        ("truncated(poisson(1), 900)", "leaves no values"),
        ("truncated(truncated(normal(X, 1), 0), 1)", "of another family"),
        ("truncated(mvnormal(X, 1), 0)", "not a distribution of one value"),
        ("zero_inflated(normal(X, 1), 0.1)", "a distribution of counts"),
        ("zero_inflated(poisson(X))", "zero_inflated(DISTRIBUTION, p)"),
        ("zero_inflated(poisson(X), 2)", "between 0 and 1"),
        ("normal(poisson(X), 1)", "stands alone"),
    ],
)
def test_a_slip_is_named(law, words):
    with pytest.raises(InputError) as caught:
        parse_reactions(f"X -> 0 : 1\nobserve y ~ {law}")
    assert words in str(caught.value)
