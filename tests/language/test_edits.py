import math

import pytest

from skm_infer.errors import InputError
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.network.edits import estimate_only, set_values

MODEL = """
0 -> X : birth * scale
X -> 0 : death * exp(v)
let twice = 2 * X
param birth = {birth}
param death = {death}
param scale {scale}
species X {x}
sde v = {v}
"""


def model(birth="4", death="0.5 ~ beta(2, 2)", scale="", x="~ poisson(3)", v="0"):
    return parse_reactions(MODEL.format(birth=birth, death=death, scale=scale, x=x, v=v))


def test_setting_values_is_the_same_as_editing_the_file():
    edited = set_values(model(), {"birth": 5, "death": 0.25, "scale": 2, "X": 7.0, "v": -0.5})
    assert edited == model("5", "0.25 ~ beta(2, 2)", "= 2", "= 7", "-0.5")


def test_estimating_only_some():
    edited = estimate_only(model(scale="= 1"), ["birth"])
    assert edited == model(f"4 ~ lognormal({math.log(4)!r}, 2)", "0.5", "= 1")
    assert "param birth ~ lognormal" in edited.assumed[0]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"brith": 1}, "Did you mean 'birth'"),
        ({"twice": 1}, "defined by an expression"),
        ({"death": 2}, "outside its beta prior"),
        ({"X": -1}, "negative"),
        ({"birth": -1, "scale": 1}, "negative"),
        ({"birth": math.nan}, "finite"),
    ],
)
def test_bad_values(values, words):
    with pytest.raises(InputError, match=words):
        set_values(model(), values)


@pytest.mark.parametrize(
    ("names", "words"),
    [(["X"], "not a parameter"), (["death"], "no value"), (["birth", "scale"], "no default")],
)
def test_bad_sets_to_estimate(names, words):
    with pytest.raises(InputError, match=words):
        estimate_only(model(birth="0"), names)
