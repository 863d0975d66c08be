"""Files that are odd, broken or hostile."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sbml.building import (
    derivatives,
    document,
    function,
    math,
    parameter,
    reaction,
    rule,
    species,
    tag,
)

from skm_infer.errors import InputError
from skm_infer.formats.sbml.reader import read_sbml

PLAIN = document(species("A", 4), parameter("k", 0.5), reaction("R", "A ->", "1.5 * k * A"))
BODY = PLAIN.partition("\n")[2]
PACKAGE = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
SUBMODEL = '<comp:listOfSubmodels><comp:submodel comp:id="inner"/></comp:listOfSubmodels></model>'
LAUGHS = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("start", ["", "\n\n"])
def test_encodings_and_line_ends(read_text, tmp_path, encoding, start):
    text = start + PLAIN.replace('id="m"', 'name="Müller"').replace("\n", "\r\n")
    (path := tmp_path / "saved.xml").write_bytes(text.encode(encoding))
    assert read_sbml(path) == read_text(PLAIN)


def test_missing_attributes_take_the_defaults_of_level_2(read_text):
    text = PLAIN.replace(' boundaryCondition="false"', "").replace(' stoichiometry="1"', "")
    network = read_text(text)
    assert derivatives(network) == {"A": -3} and not network.warnings
    assert "boundaryCondition" in network.assumed[0] and "stoichiometry of 1" in network.assumed[1]


def test_an_unknown_attribute_and_a_constraint_are_mentioned(read, read_text):
    assert "colour" in read_text(PLAIN.replace('id="k"', 'id="k" colour="red"')).warnings[0]
    assert "constraints" in read(tag("constraint", math("time < 1"))).warnings[0]


def test_a_package_that_is_not_required_is_passed_over(read_text):
    layout = PACKAGE.replace("comp", "layout").replace("true", "false")
    assert read_text(PLAIN.replace("<sbml ", f"<sbml {layout} ")) == read_text(PLAIN)


REFUSED = {
    "HTML web page": "<!DOCTYPE html>\n<html><body><p>404<br></body></html>",
    "web page, not SBML": '<?xml version="1.0"?><html lang="en"><p>Not found</p></html>',
    "has a DOCTYPE": f'<!DOCTYPE sbml [<!ENTITY e0 "ha">{LAUGHS}]>'
    + BODY.replace('"m"', '"&e12;"'),
    "opens with <COPASI>": "<COPASI/>",
    "line 1.*not well-formed": "",
    "not well-formed": PLAIN[:400],
    "Level 1": '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"/>',
    "no <model>": BODY.partition("\n")[0] + "</sbml>",
    "'1,5' is not a number": PLAIN.replace("1.5", "1,5"),
    "line 11: the SBML is invalid": PLAIN.replace("0.5", "0,5"),
    "listOfReactant'": PLAIN.replace("listOfReactants", "listOfReactant"),
    "tims": PLAIN.replace("<times/>", "<tims/>"),
    "reaction 'R': fast": PLAIN.replace('id="R"', 'id="R" fast="true"'),
    "package 'comp'": PLAIN.replace("<sbml ", f"<sbml {PACKAGE} "),
    "submodel 'inner'": PLAIN.replace("<sbml ", f"<sbml {PACKAGE} ").replace("</model>", SUBMODEL),
    "algebraicRule 'total'": document(species("A", 1), tag("algebraicRule", math("A"), id="total")),
    r"algebraicRule \(rule 1\).*A - 1": document(species("A"), tag("algebraicRule", math("A - 1"))),
    "2,000 <species>": PLAIN.replace("<listOfSpecies>", "<listOfSpecies>" + "<species/>" * 9999),
    "nested more than 1,000": PLAIN.replace("<times/>", "<apply>" * 50_000 + "</apply>" * 50_000),
    "2,000 operands": PLAIN.replace("<times/>", "<times/>" + "<ci>k</ci>" * 100_000),
    "reaction 'R'.*nested": PLAIN.replace(
        "<times/>", "<times/>" + "<apply><sin/>" * 900 + "<ci>k</ci>" + "</apply>" * 900, 1
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read_text, message):
    with pytest.raises(InputError, match=message):
        read_text(REFUSED[message])


def test_an_external_entity_is_never_read(read_text, tmp_path):
    (other := tmp_path / "other.txt").write_text("0.5")
    doctype = f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{other.as_uri()}">]>'
    with pytest.raises(InputError, match="DOCTYPE"):
        read_text(doctype + BODY.replace("1.5", "&other;"))


@pytest.mark.parametrize("body", ["f{0}(f{0}(x))", "f{0}(x) + f{0}(2 * x)"])
def test_functions_that_expand_exponentially_are_refused(read, body):
    tower = [function(f"f{i + 1}", f"lambda(x, {body.format(i)})") for i in range(60)]
    with pytest.raises(InputError, match=r"reaction 'R'.*limit"):
        read(
            function("f0", "lambda(x, x + 1)"),
            *tower,
            species("A", 1),
            reaction("R", "A ->", "f60(A)"),
        )


def test_rules_that_expand_exponentially_are_refused(read):
    names = [parameter(f"y{i}", 1, constant=False) for i in range(61)]
    tower = [rule(f"y{i + 1}", f"sin(y{i}) - A * y{i}") for i in range(60)]
    with pytest.raises(InputError, match="limit"):
        read(*names, *tower, species("A", 1), reaction("R", "A ->", "y60", reversible=True))


@given(
    start=st.integers(0, len(PLAIN)),
    length=st.integers(0, 12),
    new=st.text('<>/"= Ak1.', max_size=3),
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, length, new):
    path = tmp_path_factory.getbasetemp() / "damaged.xml"
    path.write_text(PLAIN[:start] + new + PLAIN[start + length :])
    try:
        assert len(read_sbml(path).reactions) <= 2
    except InputError as error:
        assert error.source.file == str(path)
