import math

import pytest
from sbml.building import (
    compartment,
    derivatives,
    document,
    event,
    function,
    initial,
    parameter,
    rate_rule,
    reaction,
    rule,
    species,
    value,
)

from skm_infer.errors import InputError
from skm_infer.network.edits import estimate_only, set_values

BIG = compartment("big", 4)


def names(items):
    return [item.name for item in items]


def test_an_id_is_a_concentration_unless_it_has_only_substance_units(read):
    network = read(
        BIG,
        species("A", 8, "big"),
        species("B", None, "big", initialConcentration=3, hasOnlySubstanceUnits=True),
        reaction("R", "A -> B", "A * B"),
    )
    assert value(network, "B") == 12
    assert derivatives(network) == {"A": -24, "B": 24}


def test_boundary_and_constant_species_stay_as_they_are(read):
    network = read(
        species("A", 2, boundaryCondition=True),
        species("B", 3, boundaryCondition=True, constant=True),
        species("C", 0),
        reaction("R", "A + B -> C + 2 C + -1 A", "A * B"),
    )
    assert derivatives(network) == {"A": 0, "B": 0, "C": 18}


def test_a_point_holds_amounts_and_a_missing_size_is_reported_if_it_matters(read):
    decay = species("A", 5, "c"), reaction("R", "A ->", "2 * A")
    point = read(compartment("c", None, dimensions=0), *decay)
    assert derivatives(point) == {"A": -10} and not point.warnings
    assert "c have no size" in read(compartment("c", None), *decay).warnings[0]
    cancelled = read(compartment("c", None), decay[0], reaction("R", "A ->", "2 * A * c"))
    assert not cancelled.warnings and "c" not in names(cancelled.parameters)


def test_local_parameters_hide_globals_and_are_named_by_reaction_if_they_must_be(read):
    network = read(
        species("A", 1),
        parameter("k", 100),
        parameter("R1_k", 1000),
        reaction("R1", "-> A", "k + own", k=1, own=2),
        reaction("R2", "-> A", "k * A", k=10, A=3),
        reaction("R3", "-> A", "k + R1_k"),
    )
    assert names(network.parameters) == ["cell", "k", "R1_k", "R1_k_2", "own", "R2_k", "R2_A"]
    assert derivatives(network) == {"A": 1133}


def test_initial_assignments_see_rules_rates_and_each_other_at_time_zero(read):
    network = read(
        BIG,
        species("A", 99, "big"),
        species("B", 0),
        *(parameter("k", 3), parameter("p"), parameter("q"), parameter("y", constant=False)),
        initial("B", "R + y + q"),
        initial("q", "rateOf(A)"),
        initial("A", "p"),
        initial("p", "k + 1"),
        rule("y", "10 * A + time"),
        reaction("R", "A ->", "k * A"),
    )
    assert (value(network, "A"), value(network, "B")) == (16, 12 + 40 - 3)
    assert value(network, "q", A=0, time=5) == -3
    assert value(set_values(network, {"k": 1}), "A") == 8


def test_rules_may_stand_in_any_order_and_species_are_reported_as_amounts(read):
    network = read(
        BIG, species("S", 0, "big"), parameter("y", constant=False), rule("y", "S"), rule("S", "3")
    )
    assert [(d.name, d.reported) for d in network.definitions] == [("S", True), ("y", True)]
    assert (value(network, "S"), value(network, "y")) == (12, 3)


@pytest.mark.parametrize("growth", [rate_rule("V", "3"), rule("V", "2 + 3 * time")])
def test_a_growing_compartment_dilutes(read, growth):
    network = read(
        compartment("V", 2, constant=False),
        *(species("A", 10, "V"), species("B", 10, "V"), parameter("y", constant=False)),
        *(growth, rate_rule("A", "7"), rule("y", "rateOf(B)"), reaction("R", "-> B", "1")),
    )
    assert derivatives(network)["A"] == 7 * 2 + 5 * 3
    assert derivatives(network)["B"] == 1
    assert value(network, "y") == 1 / 2 - 10 * 3 / 4


def test_a_rate_rule_in_a_compartment_that_jumps_by_rule_is_refused(read):
    with pytest.raises(InputError, match=r"assignmentRule 'V'.*not smooth"):
        read(
            compartment("V", 2, constant=False),
            species("A", 10, "V"),
            rule("V", "piecewise(1, time < 1, 2)"),
            rate_rule("A", "7"),
        )


def test_rate_of_through_a_function_and_of_constants(read):
    network = read(
        function("slope", "lambda(x, rateOf(x))"),
        *(species("A", 1), parameter("k", 1, constant=False), parameter("c", 1)),
        rate_rule("k", "5"),
        reaction("R1", "-> A", "slope(k) + rateOf(c)"),
        reaction("R2", "-> A", "rateOf(k) + slope(k)", k=9),
    )
    assert derivatives(network)["A"] == 5


def test_conversion_factors_and_assigned_stoichiometries(read_text):
    text = document(
        *(species("A", 1, conversionFactor="own"), species("B", 1)),
        *(parameter("own", 5), parameter("common", 3), initial("n", "own - 1")),
        reaction("R", "A -> n=1 B", "n"),
    )
    network = read_text(text.replace('id="m"', 'conversionFactor="common"'))
    assert derivatives(network) == {"A": -20, "B": 48}
    with pytest.raises(InputError, match="cannot set 'own'"):
        set_values(network, {"own": 2})


def test_a_varying_stoichiometry_has_only_an_ode(read):
    network = read(
        species("A", 1), species("B", 1), rule("n", "time"), reaction("R", "A -> n=1 B", "2")
    )
    assert derivatives(network, time=3) == {"A": -2, "B": 6}
    assert all("stoichiometry of 'R'" in item.only_ode for item in network.reactions)


def test_what_has_no_formula_does_nothing(read):
    network = read(
        *(species("A", 1), parameter("p", 2, constant=False), parameter("q", 3, constant=False)),
        *(initial("A", None), rule("p", None), rate_rule("q", None)),
        event(None, id="E1", A="5"),
        event("time > 1", id="E2", A=None),
    )
    assert (value(network, "A"), value(network, "p"), value(network, "q")) == (1, 2, 3)
    assert not network.events and not network.variables


def test_missing_values_are_left_for_the_user_to_give(read):
    network = read(species("A"), parameter("k"), parameter("spare"), reaction("R", "A ->", "k * A"))
    assert network.species[0].initial is None
    assert [(p.name, p.value) for p in network.parameters] == [("cell", 1), ("k", None)]


def test_default_priors_are_on_positive_rate_law_constants_only(read):
    values = {"k": 0.5, "inner": 2, "zero": 0, "minus": -1, "spare": 1, "radius": 1}
    network = read(
        *(parameter(name, number) for name, number in values.items()),
        *(compartment("V", None), initial("V", "radius^3"), species("A", 1, "V")),
        *(parameter("y", constant=False), rule("y", "inner * A")),
        reaction("R", "A ->", "cell * k * y * exp(zero + minus)"),
    )
    priors = {p.name: p.prior for p in network.parameters if p.prior}
    assert list(priors) == ["k", "inner"]
    assert priors["k"].family == "lognormal"
    assert float(priors["k"].arguments[0]) == math.log(0.5)
    assert any("zero (not positive), minus (not positive), spare" in s for s in network.assumed)
    narrowed = estimate_only(network, ["k"])
    assert not any("inner is estimated" in line for line in narrowed.assumed)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((parameter("A", 1),), "'A' is already given on line"),
        ((rule("A", "1"), rate_rule("A", "1")), "'A' is already given"),
        ((rule("A", "1"), reaction("R", "A ->", "1")), "species 'A': both a rule and the reaction"),
        ((rule("A", "1"), event("time > 1", A="2")), "event 'E'.*assignment rule"),
        ((reaction("R", "Z ->", "1"),), "reaction 'R'.*no 'Z'"),
        ((reaction("R", "A ->", None),), "reaction 'R'.*no kinetic law"),
        ((reaction("R", "A ->", "R"),), "'R' is defined in terms of itself"),
        ((initial("A", "A + 1"),), "'A' is defined in terms of itself"),
        ((parameter("p"), rate_rule("p", "1")), "parameter 'p': it has no initial value"),
        ((species("B", 1, "cel"), initial("A", "B")), "species 'B'.*\nDid you mean 'cell'"),
    ],
)
def test_contradictions_are_refused_by_id(read, parts, message):
    with pytest.raises(InputError, match=message):
        read(species("A", 1), *parts)


def test_a_switch_is_not_estimated(read):
    law = reaction("R", "A ->", "piecewise(k * A, mutant == 1, 0)", k=2, mutant=1)
    assert [p.name for p in read(species("A", 1), law).parameters if p.prior] == ["k"]
