"""The public test suites and curated BioModels, read in place."""

import libsbml
import numpy as np
import pytest
from sbml.building import validation_errors
from sbml.reference import (
    assert_close_paths,
    case_results,
    case_settings,
    roadrunner_paths,
    simulated,
)
from scipy import stats

from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.sbml.reader import read_sbml
from skm_infer.formats.sbml.writer import write_sbml
from skm_infer.network.model import symbol

RUNS = 10_000
SUITE_ERROR_RATE = 0.01
STOCHASTIC_CASES, LEVELS = [f"{case:05d}" for case in range(1, 40)], ["l2v4", "l3v2"]
BIOMODELS = {  # how long each is followed, which reaches past its events
    **dict.fromkeys([1, 3, 6, 12, 16, 35, 40, 72, 91, 105, 405, 462, 478, 507, 573, 586], 100),
    **{10: 5000, 87: 5000, 101: 5000, 188: 7200, 862: 10_000, 957: 100, 964: 100},
}
COUNTED = [12, 35, 87, 91, 101, 105, 188, 405, 478, 573, 862, 957, 964]


def biomodel(shared, number):
    return shared / "corpus" / "biomodels" / f"BIOMD{number:010d}.xml"


def through_reaction_file(network):
    return parse_reactions(write_reactions(network))


def test_a_model_that_lacks_required_attributes_is_read(shared):
    network = read_sbml(shared / "corpus" / "data" / "ch06-lv.xml")
    assert {p.name: p.value for p in network.parameters if p.prior} == {
        "c1": 1,
        "c2": 0.005,
        "c3": 0.6,
    }
    assert [species.initial for species in network.species] == [50, 100]
    assert all(reaction.mass_action for reaction in network.reactions) and not network.warnings


def test_the_biomodel_with_a_delay_is_refused_by_id(shared):
    with pytest.raises(InputError, match="reaction 'TL': the delay function"):
        read_sbml(biomodel(shared, 24))


def passes_stochastic_case(network, folder, dynamics="exact", dt=None):
    """Whether every mean and variance is within chance of the exact one.

    Each comparison is a z-test on 10,000 runs. By Bonferroni's bound, which holds however they are
    correlated, a right simulator fails any case at all with probability `SUITE_ERROR_RATE` at most,
    as far as the z are normal.
    """
    times, expected = case_results(folder)
    names = case_settings(folder)["variables"]
    paths = simulated(network, times, names, dynamics, RUNS, int(folder.name), dt)
    mean, sd = (np.transpose([expected[f"{x}-{kind}"] for x in names]) for kind in ("mean", "sd"))
    random = sd > 0
    assert np.allclose(paths[:, ~random], mean[~random])
    errors = (paths - mean)[:, random] / sd[random]
    z = [errors.mean(axis=0)]
    if folder.name != "00003":  # it dies out, and its squares have too heavy a tail for a z-test
        variance = (errors**2).mean(axis=0)
        z.append(np.log(variance) * variance / (errors**2).std(axis=0))
    level = SUITE_ERROR_RATE / (len(STOCHASTIC_CASES) * len(LEVELS) * np.size(z))
    return np.sqrt(RUNS) * np.abs(z).max() < stats.norm.isf(level / 2)


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("case", STOCHASTIC_CASES)
def test_discrete_stochastic_case(shared, case, level):
    folder = shared / "corpus" / "dsmts" / case
    assert passes_stochastic_case(read_sbml(folder / f"{case}-sbml-{level}.xml"), folder)


@pytest.mark.slow
def test_a_rate_that_is_one_percent_out_fails_its_case(shared, read_text):
    folder = shared / "corpus" / "dsmts" / "00001"
    text = (folder / "00001-sbml-l3v2.xml").read_text().replace('"0.11"', '"0.111"')
    assert not passes_stochastic_case(read_text(text), folder)


@pytest.mark.slow
def test_a_simulator_that_takes_steps_fails_a_case(shared):
    folder = shared / "corpus" / "dsmts" / "00030"
    network = read_sbml(folder / "00030-sbml-l3v2.xml")
    assert not passes_stochastic_case(network, folder, "leap", dt=0.25)


def semantic_matches(network, path):
    settings, (times, expected) = case_settings(path.parent), case_results(path.parent)
    document = libsbml.readSBMLFromFile(str(path))
    held = {x.name for x in (*network.states, *network.parameters, *network.definitions)}
    wanted = []
    for name in settings["variables"]:
        species = document.getModel().getSpecies(name)
        size = species.getCompartment() if species and name in settings["concentration"] else None
        wanted.append(symbol(name) / (symbol(size) if size in held else 1))
    target = np.transpose([expected[name] for name in settings["variables"]])
    absolute, relative = float(settings["absolute"][0]), float(settings["relative"][0])
    return np.allclose(simulated(network, times, wanted)[0], target, relative, absolute, True)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["direct", "reaction file", "export"])
def test_every_semantic_case_matches(shared, read_text, route):
    paths = sorted((shared / "corpus" / "semantic").glob("*/*.xml"))
    wrong = []
    for path in paths:
        network = read_sbml(path)
        if route == "reaction file":
            network = through_reaction_file(network)
        if route == "export":
            text = write_sbml(network)
            assert validation_errors(text) == [], path.name
            network = read_text(text)
        if not semantic_matches(network, path):
            wrong.append(path.name)
    assert len(paths) > 400 and wrong == []


@pytest.mark.slow
@pytest.mark.parametrize("number", BIOMODELS)
def test_biomodel_matches_roadrunner_in_every_form(shared, number):
    path, times = biomodel(shared, number), np.linspace(0, BIOMODELS[number], 48)
    names, expected = roadrunner_paths(path.read_text(encoding="utf-8"), times)
    network = read_sbml(path)
    for form in network, through_reaction_file(network):
        assert_close_paths(simulated(form, times, names)[0], expected, names)
    assert validation_errors(write_sbml(network)) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", COUNTED)
def test_biomodel_of_counts_simulates_stochastically(shared, number):
    network = read_sbml(biomodel(shared, number))
    assert not any("--count-scale" in warning for warning in network.warnings)
    names = sorted({name for r in network.reactions for name, _ in r.reactants + r.products})
    paths = simulated(network, np.linspace(0, 20, 11), names, "exact", runs=5)
    assert (paths == np.round(paths)).all() and paths.min() >= 0
    assert paths.std(axis=0).max() > 0


@pytest.mark.slow
def test_a_scaled_reversible_biomodel_follows_its_ode_on_average(shared):
    """Every reaction is of first order, so the ODE is the exact mean."""
    network = read_sbml(biomodel(shared, 1), count_scale=6.02214076e23)
    names, times = [species.name for species in network.species], [0.001, 0.1]
    mean, paths = simulated(network, times, names)[0], simulated(network, times, names, "exact", 50)
    assert mean.sum(axis=1) == pytest.approx(1000)
    standard_error = np.sqrt(mean * (1 - mean / 1000) / 50)
    assert (np.abs(paths.mean(axis=0) - mean) < 4 * standard_error + 1 / 50).all()
