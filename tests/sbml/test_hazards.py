import pytest
from sbml.building import (
    compartment,
    derivatives,
    event,
    hazards,
    parameter,
    rate_rule,
    reaction,
    rule,
    species,
    value,
)

from skm_infer.errors import InputError
from skm_infer.network.algebra import require_stochastic
from skm_infer.network.model import symbol

SETTING = (
    *(species("A", 6), species("B", 2), species("X", 3)),
    *(parameter("f", 5), parameter("r", 3), parameter("K", 4), parameter("off", 0)),
)


@pytest.mark.parametrize(
    ("law", "forward", "reverse"),
    [
        ("f * A - r * B", 30, 6),
        ("cell * (f * A - r * B)", 30, 6),
        ("-(r * B - f * A)", 30, 6),
        ("-f * (B - A)", 30, 10),
        ("(f * A - r * B) / (K + A + B)", 30 / 12, 6 / 12),
        ("f * A / (K + A) - r * B / (K + B)", 3, 1),
        ("f * A * (1 - B / (A * K))", 30, 2.5),
        ("X * (f * A + A - r * B)", 108, 18),
        ("piecewise(f * A - r * B, time < 1, 0)", 30, 6),
        ("f * A - off * B", 30, 0),
        ("net", 30, 6),
    ],
)
def test_net_laws_are_split(read, law, forward, reverse):
    net = parameter("net", constant=False), rule("net", "f * A - r * B")
    network = read(*SETTING, *net, reaction("R", "A -> B", law, reversible=True))
    assert hazards(network) == pytest.approx({"R_forward": forward, "R_reverse": reverse})
    assert network.reactions[1].reactants == (("B", 1),)
    assert hazards(network, A=0)["R_forward"] == 0
    assert not network.warnings


@pytest.mark.parametrize(
    "law",
    [
        "f * A",
        "f * A * (A - 1) / 2",
        "0.5 * (A - 1) * (A - 2) * A",
        "(f - r) * A",
        "f * A * (1 + sin(time))",
        "f * A * (1 - exp(-r * time))",
        "f * A * (1 - B^2 / (K^2 + B^2))",
        "A * (A - B)^2",
        "A * max(A - B, 0)",
        "switch * A",
    ],
)
def test_a_law_that_is_never_negative_is_a_hazard_even_if_marked_reversible(read, law):
    switch = parameter("switch", 1, constant=False), event("time > 1", switch="f * switch")
    network = read(*SETTING, *switch, reaction("R", "A -> B", law, reversible=True))
    assert [(item.name, item.only_ode) for item in network.reactions] == [("R", None)]
    assert not network.warnings


@pytest.mark.parametrize(
    "law", ["f * ln(A / B)", "(A - B)^3", "(A - B) * (A - X)", "f * A * (K - X)", "-f", "w * A"]
)
def test_a_law_that_cannot_be_split_has_only_an_ode(read, law):
    wandering = parameter("w", 1, constant=False), rate_rule("w", "-1")
    network = read(*SETTING, *wandering, reaction("R", "A -> B", law, reversible=True))
    with pytest.raises(InputError, match="reaction 'R' has no stochastic meaning"):
        require_stochastic(network)


def test_a_net_law_marked_irreversible_is_split_with_a_warning(read):
    network = read(*SETTING, reaction("R", "A -> B", "f * A - r * B"))
    assert hazards(network) == {"R_forward": 30, "R_reverse": 6}
    assert "marked irreversible" in network.warnings[0]


def test_an_irreversible_law_with_a_difference_stays_whole(read):
    network = read(*SETTING, reaction("R", "-> B", "f * (K - B)"))
    assert hazards(network) == {"R": 10}
    assert "count it as 0" in network.warnings[0]


def test_a_fractional_coefficient_has_only_an_ode(read):
    network = read(*SETTING, reaction("R", "A -> 0.5 B", "A"))
    assert derivatives(network)["B"] == 3
    assert "'B' is 0.5" in network.reactions[0].only_ode


def test_mass_action_is_recognised(read):
    (pairing,) = read(
        *SETTING, reaction("R", "2 A -> B", "cell^2 * f * A * (cell * A - 1) / 2")
    ).reactions
    assert pairing.mass_action and pairing.rate == symbol("f") * symbol("cell")


@pytest.mark.parametrize(("equation", "law"), [("A -> B", "f"), ("2 A -> B", "f * A^2")])
def test_a_law_that_fires_without_its_reactants_gets_a_warning(read, equation, law):
    (warning,) = read(*SETTING, reaction("R", equation, law)).warnings
    assert "without its reactants: 'R' when A" in warning


CONCENTRATIONS = (
    compartment("V", 0.5),
    *(species(name, None, "V", initialConcentration=0.2) for name in ("A", "B", "C", "D")),
    parameter("y", constant=False),
    *(rule("C", "A + B"), rule("y", "A + rateOf(A) + R"), rate_rule("D", "C - D")),
    reaction("R", "2 A -> B", "V * 3 * A^2 * C / (1 + D)"),
    event("A < 0.1", A="B + 1"),
)


def test_the_count_scale_multiplies_amounts_and_leaves_formulas_their_values(read):
    plain, scaled = read(*CONCENTRATIONS), read(*CONCENTRATIONS, count_scale=1000)
    for name in "ABCD":
        assert value(scaled, name) == pytest.approx(1000 * value(plain, name))
    assert value(scaled, "y") == pytest.approx(value(plain, "y"))
    assert derivatives(scaled) == pytest.approx(
        {x: 1000 * v for x, v in derivatives(plain).items()}
    )
    (dose,) = scaled.events
    assert value(scaled, dose.assignments[0][1]) == pytest.approx(600)
    assert value(scaled, dose.condition.lhs - dose.condition.rhs, A=50) == pytest.approx(0)


def test_amounts_that_are_no_counts_point_to_the_count_scale(read):
    assert "A = 0.1, B = 0.1 are not plausible" in read(*CONCENTRATIONS).warnings[0]
    assert "--count-scale" in read(*CONCENTRATIONS, count_scale=1).warnings[0]
    assert "--count-scale" in read(*CONCENTRATIONS, count_scale=6e23).warnings[0]
    assert not any("plausible" in w for w in read(*CONCENTRATIONS, count_scale=1000).warnings)


def test_scaled_counts_are_rounded_openly(read):
    network = read(*CONCENTRATIONS, count_scale=126)
    assert value(network, "A") == 13
    assert any("A = 12.6, B = 12.6 are rounded" in line for line in network.assumed)


@pytest.mark.parametrize("scale", [0, -1, float("inf"), float("nan")])
def test_a_senseless_count_scale_is_refused(read, scale):
    with pytest.raises(InputError, match="positive number"):
        read(*SETTING, count_scale=scale)
