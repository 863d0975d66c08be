"""An SBML model beside its data: concentrations, and advice that its user can follow."""

import pytest
from sbml.building import compartment, document, parameter, rate_rule, reaction, species

from skm_infer.errors import InputError
from skm_infer.jobs.models import prepare_study
from skm_infer.jobs.resolve import resolve
from skm_infer.network.model import symbol

DECAY = parameter("k", 0.5), reaction("R", "S ->", "k * S")
IN_TWO = compartment("well", 2), species("S", 40, "well"), *DECAY


@pytest.fixture
def study(tmp_path):
    def make(parts, heading, lines=None, times=(1, 2), **keywords):
        (path := tmp_path / "cell.xml").write_text(document(*parts))
        if lines is not None:
            (path := tmp_path / "own.rxn").write_text(f'import "cell.xml"\n{lines}')
        data = {"time": times, heading: [12, 7]}
        return prepare_study(path, data, resolve("fit", keywords)).network

    return make


@pytest.mark.parametrize("lines", [None, "param k = 0.5"])
@pytest.mark.parametrize("heading", ["[S]", "[s] (mM)"])
def test_a_bracketed_heading_is_the_concentration(study, heading, lines):
    network = study(IN_TWO, heading, lines, count_scale=10, set={"sd_S": 3})
    mean, sd = network.observations[0].distribution.arguments
    assert (mean, sd) == (symbol("S") / (10 * symbol("well")), symbol("sd_S"))
    assert network.columns == ("[S]",) and not network.warnings


def test_an_amount_that_may_be_a_concentration_gets_a_warning(study):
    (warning,) = study(IN_TWO, "S").warnings
    assert "compartment 'well' is 2" in warning and "[S]" in warning
    growing = compartment("well", 1, constant=False), rate_rule("well", "1"), *IN_TWO[1:]
    assert "'well' varies" in study(growing, "S").warnings[0]
    counted = IN_TWO[0], species("S", 40, "well", hasOnlySubstanceUnits=True), *DECAY
    assert not study(counted, "S").warnings
    assert not study(IN_TWO, "S", column="S=S").warnings
    assert not study(IN_TWO, "S", set={"well": 1}).warnings


@pytest.mark.parametrize(
    ("parts", "keywords", "line"),
    [
        ((species("S", 40), *DECAY), {"times": (-1, 2)}, "start -1"),
        ((species("S"), *DECAY), {}, "species S = 100"),
        (
            (species("S", 40), parameter("k", 0), DECAY[1]),
            {"estimate": "k"},
            "param k ~ normal(0, 1)",
        ),
    ],
)
def test_a_refusal_says_where_its_line_goes_and_that_works(study, parts, keywords, line):
    with pytest.raises(InputError) as caught:
        study(parts, "S", **keywords)
    assert line in caught.value.remedy and 'import "cell.xml"' in caught.value.remedy
    assert not any("import" in note for note in study(parts, "S", line, **keywords).assumed)


def test_the_assumptions_say_once_where_their_lines_go(study):
    assert sum("import" in note for note in study(IN_TWO, "[S]").assumed) == 1
