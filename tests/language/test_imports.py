import pytest

from skm_infer.errors import InputError
from skm_infer.formats.model_file import read_model
from skm_infer.network import algebra
from skm_infer.network.edits import estimate_only
from skm_infer.network.model import Law, Parameter, symbol

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies>
  <species id="X" compartment="cell" initialAmount="10" hasOnlySubstanceUnits="true"/>
</listOfSpecies>
<listOfParameters><parameter id="make" value="4"/><parameter id="k" value="0.5"/></listOfParameters>
<listOfReactions>
<reaction id="birth" reversible="false">
  <listOfProducts><speciesReference species="X"/></listOfProducts>
  <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>make</ci></math></kineticLaw>
</reaction>
<reaction id="death" reversible="false">
  <listOfReactants><speciesReference species="X"/></listOfReactants>
  <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
    <apply><times/><ci>k</ci><ci>X</ci></apply>
  </math></kineticLaw>
</reaction>
</listOfReactions></model></sbml>
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "base–1.xml").write_text(SBML, encoding="utf-8")

    def read(lines, **options):
        path = tmp_path / "model.rxn"
        path.write_text(f'{lines}\nimport "parts/base–1.xml"  # "the base"', encoding="utf-8")
        return read_model(path, **options)

    return read


def parameter(network, name):
    return next(one for one in network.parameters if one.name == name)


def assumes(network, words):
    return any(words in line for line in network.assumed)


def test_an_import_alone_is_the_sbml_model(read, tmp_path):
    base = tmp_path / "parts" / "base–1.xml"
    assert read("") == read_model(base)
    assert read("").assumed == read_model(base).assumed
    assert read("", count_scale=10).species[0].initial == 100


def test_the_content_tells_sbml_from_reactions(tmp_path):
    (tmp_path / "sbml.rxn").write_text(SBML)
    (tmp_path / "reactions.xml").write_text("<-> X : a, b")
    assert read_model(tmp_path / "sbml.rxn").reactions[0].name == "birth"
    assert read_model(tmp_path / "reactions.xml").reactions[0].name == "R1"


def test_a_value_fixes_an_imported_parameter(read):
    network = read("param k = 2")
    assert parameter(network, "k") == Parameter("k", 2)
    assert assumes(network, "param make ")
    assert not assumes(network, "param k ")


def test_a_prior_replaces_the_default_and_keeps_the_value_if_it_can(read):
    network = read("param k ~ gamma(2, 1)\nparam make ~ uniform(5, 6)")
    assert parameter(network, "k") == Parameter("k", 0.5, Law("gamma", (2, 1)))
    assert parameter(network, "make").value is None
    assert "imported value 4 of 'make' lies outside" in network.warnings[0]
    assert not assumes(network, "param ")


def test_other_lines_add_and_override(read):
    network = read(
        "X -> Y : c\ndeath: 2 X -> 0 : k\nspecies X = 3, Y = 0\nlet make = 2 * dose\n"
        "input dose\nstart 1\nobserve y ~ poisson(count(birth))"
    )
    x = symbol("X")
    assert [reaction.name for reaction in network.reactions] == ["birth", "death", "R3"]
    assert algebra.rates(network) == [
        2 * symbol("dose"),
        symbol("k") * x * (x - 1) / 2,
        symbol("c") * x,
    ]
    assert [species.initial for species in network.species] == [3, 0]
    assert (network.start, network.columns) == (1, ("y",))
    assert assumes(read(""), "start 0")
    assert not assumes(network, "start 0")


def test_estimating_fewer_drops_the_other_assumptions(read):
    network = estimate_only(read(""), ["k"])
    assert assumes(network, "param k ")
    assert not assumes(network, "param make ")


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('import "other.xml"', "only one"),
        ("param X = 1", "not a species"),
        ("k -> 0 : 1", "but a parameter"),
        ("param mkae = 3", "Did you mean 'make'"),
        ("param K ~ gamma(1, 1)", "Did you mean 'k'"),
        ("species x = 3", "Did you mean 'X'"),
    ],
)
def test_refusals(read, lines, words):
    with pytest.raises(InputError, match=words):
        read(lines)


def test_a_missing_import_names_its_line(tmp_path):
    (tmp_path / "model.rxn").write_text('\nimport "gone.xml"')
    with pytest.raises(InputError, match=r"line 2.*no file"):
        read_model(tmp_path / "model.rxn")
