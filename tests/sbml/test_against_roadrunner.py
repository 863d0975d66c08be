"""Corners of SBML that the corpus lacks, simulated here and by libRoadRunner."""

import numpy as np
import pytest
from sbml.building import (
    compartment,
    document,
    event,
    parameter,
    rate_rule,
    reaction,
    rule,
    species,
)
from sbml.reference import assert_close_paths, roadrunner_paths, simulated

from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.sbml.writer import write_sbml

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 5, 21)
EXCHANGE = (
    compartment("V", 2, constant=False),
    *(species("A", 10, "V"), species("B", 2, "V"), species("C", 3, "V", boundaryCondition=True)),
    parameter("y", 1, constant=False),
    reaction("R", "A + C -> n=1 B", "V * (0.4 * A * C - 0.1 * y * B)", reversible=True),
)
CASES = {
    "a compartment with a rate rule": [rate_rule("V", "0.3 * V"), rate_rule("C", "A - C")],
    "a compartment with a rule": [rule("V", "2 + sin(time)"), rule("C", "1 + A")],
    "a compartment that an event halves": [event("time >= 1.1", V="V / 2"), rate_rule("C", "1")],
    "a stoichiometry with a rate rule": [rate_rule("n", "0.2")],
    "a stoichiometry that an event sets": [event("A < 3", n="3")],
    "the rate of a diluted species": [rate_rule("V", "1"), rule("C", "1 + abs(rateOf(y))")],
    "a periodic input": [rule("y", "piecewise(9, rem(time, 1.3) < 0.4, quotient(-time, 1.1)^2)")],
    "a strict time": [event("time > 1.1", A="9")],
    "just after the start": [event("time > 0", A="9")],
    "at the start": [event("A > 1", initially=False, A="9")],
    "a window of time": [event("time > 1.1 && time < 1.15", A="9")],
    "a repeated reset": [event("A < 3", A="5", B="A")],
    "a cascade": [event("time >= 1.1", id="E1", y="5"), event("y > 4", id="E2", A="y + 1")],
    "a swap": [event("time >= 1.1", id="E1", A="B"), event("time >= 1.1", id="E2", B="A")],
    "a cancelled event": [
        event("B > 2", id="E1", persistent=False, B="0", y="y + 1"),
        event("B > 2", id="E2", persistent=False, B="0", y="y + 1"),
    ],
}


@pytest.mark.parametrize("case", CASES)
def test_every_form_matches(read_text, case):
    text = document(*EXCHANGE, *CASES[case])
    names, expected = roadrunner_paths(text, TIMES)
    network = read_text(text)
    for form in network, parse_reactions(write_reactions(network)):
        assert_close_paths(simulated(form, TIMES, names)[0], expected, names)
    exported_names, exported = roadrunner_paths(write_sbml(network), TIMES)
    assert_close_paths(exported, simulated(network, TIMES, exported_names)[0], exported_names)


def test_a_strict_time_acts_after_the_output_at_that_time(read):
    parts = species("A", 1), species("B", 1), reaction("R", "B ->", "B")
    triggers = "time > 0", "time > 1", "time >= 2"
    network = read(*parts, *(event(test, id=f"E{i}", A="A + 1") for i, test in enumerate(triggers)))
    for dynamics in "ode", "exact", "leap", "cle":
        assert simulated(network, [0, 1, 1.5, 2], "A", dynamics).ravel().tolist() == [1, 2, 3, 4]
