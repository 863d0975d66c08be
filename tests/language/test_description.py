import json

import pytest

from skm_infer.formats.description import describe_json, describe_latex, describe_text
from skm_infer.formats.reactions.reader import parse_reactions

DIMER = parse_reactions("2 P <-> D : c, k_off\nsde x = 0 : drift -x^3, noise beta")


def test_json_holds_the_hand_derived_equations():
    described = json.loads(json.dumps(describe_json(DIMER)))
    assert described["species"] == ["P", "D"]
    assert described["parameters"] == ["c", "k_off", "beta"]
    assert described["reactions"] == ["R1: 2 P -> D", "R2: D -> 2 P"]
    assert described["stoichiometry"] == [[-2, 2], [1, -1]]

    def values(texts):
        point = {"P": 5, "D": 3, "x": 2, "c": 0.5, "k_off": 7, "beta": 4}
        return [eval(text, {}, point) for text in texts]

    assert values(described["hazards"]) == [5, 21]
    assert values(described["drift"]) == [32, -16, -8]
    assert [*map(values, described["diffusion"])] == [[104, -52, 0], [-52, 26, 0], [0, 0, 16]]
    assert described["conservation_laws"] == ["P + 2 * D"]


def test_text_spells_out_the_half():
    text = describe_text(DIMER)
    assert "R1  c * P * (P - 1) / 2" in text
    assert "without the half" in text
    assert "P + 2 * D" in text
    assert "without the half" not in describe_text(parse_reactions("X -> 0 : k"))


def test_text_lists_a_wide_stoichiometry():
    chain = parse_reactions("\n".join(f"X{i} -> X{i + 1} : k" for i in range(30)))
    assert "1 in R1, -1 in R2\n" in describe_text(chain)


def test_latex_typesets_names():
    latex = describe_latex(DIMER)
    assert r"k_{\mathrm{off}}" in latex
    assert r"\beta^{2}" in latex


def test_latex_keeps_names_as_text_and_apart():
    latex = describe_latex(parse_reactions(r'"\input{x}": "50%_$" -> 0 : c1 * c_1'))
    assert r"\text{\textbackslash{}input\{x\}}" in latex
    assert r"\text{50\%\_\$}" in latex
    assert r"\text{c1}" in latex
    assert r"\input" not in latex


@pytest.mark.parametrize("text", ["species X = 1", "sde X = 1 : drift 1"])
@pytest.mark.parametrize("describe", [describe_text, describe_latex, describe_json])
def test_a_network_without_reactions(text, describe):
    assert "X" in str(describe(parse_reactions(text)))
