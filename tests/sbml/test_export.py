import libsbml
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from sbml.building import hazards, validation_errors
from sbml.reference import roadrunner_paths

from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.sbml.reader import read_sbml
from skm_infer.formats.sbml.writer import export_warnings, write_sbml
from skm_infer.network.model import Network, Parameter, Reaction, Species, symbol

EVERYTHING = """
S: S + I -> 2 I : β / N [noise s / 2]
pairing: 2 I -> D : k
net: D -> S @ k * D - beta * S
growth: 0 -> S @ exp(x) * ifelse(t > 3 and I < 5, warmth, 1 / 3) * max(D, 1)^2
species S = N - I0, I = I0, D ~ poisson(50)
param N = 763, β = 1.2345678901234567 ~ gamma(2, 1 / N), beta = 0.1, I0 ~ uniform(1, 9), time = 2
let ill = I + 2 * D
sde x ~ normal(-6, 1) : drift -x, noise s
sde dose = 0
input warmth
start -2
at 25: dose = dose + 1
at -5: S = 1
flare: I -> I + geometric(b) D + geometric(S / 3) I : k
at 1 every 9: I ~ binomial(I, 0.5), S = 2, x ~ truncated(normal(x, s), 0)
when t >= 30: S = time
when ill > 30: I = 100, D = 0
observe "all <ill> & well" ~ normal(ill + S, s)
observe cases ~ negbinomial(count(S) / 2, 10)
observe (a, b) ~ mvnormal([S, I], [[4, 1], [1, 9]])
observe D = D
"""
TIMELINE = """
0 -> X : ifelse(t > 2021-03-29, k, 1)
species X = 0
param k = 2, lifted = 2021-04-05, lead = 3 ~ uniform(0, 9), t1 = 2021-03-02 ~ normal(2021-03-01, 2)
at lifted, t1: X = 0
at 2021-02-20 every 7 until 2021-05-01: X = X + 5
at 0.1 every k: X = 2 * X
observe y ~ poisson(count(R1, 7) + count(R1) + total(R1))
"""
SIMPLE = """
decay: X -> Y : k
species X ~ poisson(50), Y = 0
param k = 0.5 ~ gamma(2, 1), sd = 3
input warmth
observe Y ~ normal(warmth * Y, sd)
"""


def edited(edit, text=SIMPLE):
    """A model, exported and then changed as another tool would change it."""
    document = libsbml.readSBMLFromString(write_sbml(parse_reactions(text)))
    edit(document.getModel())
    return libsbml.writeSBMLToString(document)


@pytest.mark.parametrize(
    "text",
    [
        EVERYTHING,
        SIMPLE,
        "X -> 2 X : c1\nX -> 0 : c2",
        TIMELINE + "start first - lead",
        TIMELINE + "start 2021-03-01",
        SIMPLE + "start unknown",
    ],
)
def test_an_export_is_valid_and_reads_back_the_same(read_text, text):
    network = parse_reactions(text)
    exported = write_sbml(network)
    assert exported.isascii() and validation_errors(exported) == []
    assert read_text(exported) == network
    assert read_text(exported).assumed == ()


def test_other_tools_see_repeats_and_dates():
    model = "0 -> X : 1\nspecies X = 0\nstart 2021-03-01\n"
    network = parse_reactions(model + "at 2021-02-26 every 2 until 2021-03-06: X = X + 10")
    assert export_warnings(network) == ["other tools see dates as days from 2021-03-01"]
    names, paths = roadrunner_paths(write_sbml(network), [0, 2, 4, 6, 8])
    assert paths[:, names.index("X")] == pytest.approx([0, 12, 24, 36, 38])


def test_a_repeat_that_is_timed_by_a_definition_comes_back(read_text):
    model = "X -> 0 : 1\nspecies X = 0\nlet due = -3\nat due every 2: X = X + 1"
    (event,) = read_text(write_sbml(parse_reactions(model))).events
    assert event.every == 2


def test_a_definition_that_counts_firings_is_written_out(read_text):
    network = parse_reactions("r: X -> 0 : k\nlet seen = count(r) / 2\nobserve y ~ poisson(seen)")
    exported = write_sbml(network)
    assert validation_errors(exported) == []
    (mean,) = read_text(exported).observations[0].distribution.arguments
    assert mean == network.inline(symbol("seen"))


@given(
    names=st.lists(st.text("aβé_1<", min_size=1, max_size=3), min_size=2, max_size=2, unique=True),
    number=st.floats(1e-300, 1e300),
)
def test_names_and_every_digit_survive(tmp_path_factory, names, number):
    x, k = names
    rate = symbol(k) + sympy.Float(number)
    network = Network(
        (Species(x, sympy.Integer(1)),),
        (Reaction(x, ((x, 1.0),), (), rate, mass_action=True),),
        (Parameter(k, number),),
    )
    (path := tmp_path_factory.getbasetemp() / "digits.xml").write_text(write_sbml(network))
    back = read_sbml(path)
    assert (back.species, back.parameters) == (network.species, network.parameters)
    assert back.reactions[0].name == x
    assert float(back.reactions[0].rate - symbol(k)) == number


def test_what_other_tools_will_miss_is_said():
    network = parse_reactions(EVERYTHING)
    said = "\n".join(export_warnings(network))
    for part in "noise, of x", "value of D, x", "input warmth", "I0", "time 0, not -2", "any order":
        assert part in said and part in write_sbml(network)
    assert (
        export_warnings(parse_reactions("X -> 0 : 1\nspecies X = 3\nat 1: X = 2\nat 2: X = 3"))
        == []
    )


def test_saving_with_another_tool_changes_nothing(read_text):
    assert read_text(edited(lambda model: None)) == parse_reactions(SIMPLE)


def test_an_edited_value_wins_and_keeps_its_prior(read_text):
    network = read_text(edited(lambda model: model.getParameter("k").setValue(2)))
    k = next(item for item in network.parameters if item.name == "k")
    assert (k.value, k.prior.family) == (2, "gamma")


def test_an_edited_initial_amount_wins_over_the_distribution(read_text):
    network = read_text(edited(lambda model: model.getSpecies("X").setInitialAmount(7)))
    assert network.species[0].initial == 7
    assert "initial distribution of 'X'" in network.warnings[0]


def test_an_input_that_was_given_a_value_is_a_parameter(read_text):
    network = read_text(edited(lambda model: model.getParameter("warmth").setValue(2)))
    assert network.inputs == () and "input 'warmth'" in network.warnings[0]


def test_an_edited_law_is_read_afresh_and_its_new_constant_estimated(read_text):
    def edit(model):
        law = model.getReaction("decay").getKineticLaw()
        law.setMath(libsbml.parseL3Formula("k * X - back * Y"))
        local = law.createLocalParameter()
        local.setId("back")
        local.setValue(2)
        model.getSpecies("X").setInitialAmount(4)

    network = read_text(edited(edit))
    assert hazards(network, Y=3) == {"decay_forward": 2, "decay_reverse": 6}
    assert [item.name for item in network.parameters if item.prior] == ["k", "back"]


def set_formula(element, text):
    element.setMath(libsbml.parseL3Formula(text))


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: set_formula(m.getEvent(0).getEventAssignment("next_time_1"), "next_time_1 + 5"),
        lambda m: set_formula(m.getEvent(0).getTrigger(), "time >= next_time_1 + 1"),
        lambda m: m.getEvent(0).getTrigger().setInitialValue(True),
        lambda m: set_formula(m.getReaction(0).getKineticLaw(), "X * next_time_1"),
    ],
)
def test_an_edited_repeat_is_left_as_the_sbml_has_it_and_that_is_said(read_text, edit):
    network = read_text(edited(edit, SIMPLE + "at 0 every 2: X = X + 1"))
    assert network.events[0].every is None
    assert "timed by 'next_time_1' in the file's annotation is ignored" in network.warnings[0]


def test_a_date_that_has_lost_its_value_is_dropped_openly(read_text):
    dated = SIMPLE + "param shut = 2021-03-01\nat shut: X = 0"
    network = read_text(edited(lambda model: model.getParameter("shut").unsetValue(), dated))
    assert "the date 'shut'" in network.warnings[0]


def test_an_observation_of_what_was_removed_is_dropped_openly(read_text):
    network = read_text(edited(lambda model: model.removeParameter("sd")))
    assert network.observations == () and "'sd' is not defined" in network.warnings[0]


def test_a_distribution_of_counts_is_not_rescaled(read_text):
    with pytest.raises(InputError, match="Leave out --count-scale"):
        read_text(write_sbml(parse_reactions(SIMPLE)), count_scale=10)
