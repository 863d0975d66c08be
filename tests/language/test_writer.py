import math
from dataclasses import replace

import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from skm_infer.errors import InputError
from skm_infer.formats.model_file import read_model
from skm_infer.formats.reactions.functions import ONE_ARGUMENT
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.writer import write_reactions
from skm_infer.formats.text import plain_characters
from skm_infer.network import algebra
from skm_infer.network.model import (
    TIME,
    Definition,
    Event,
    FiringCount,
    Law,
    Network,
    Observation,
    Parameter,
    Reaction,
    Species,
    Variable,
    symbol,
)

X, k = symbol("X"), symbol("k")


def round_trip(network):
    return parse_reactions(write_reactions(network))


def holding(expression):
    return Network(
        (Species("X"),), (), (Parameter("k"),), definitions=(Definition("a", expression),)
    )


doubles = st.floats(allow_nan=False, allow_infinity=False)
names = st.sampled_from(["t", "pi", "not", "and", "at", "E1", "e5", "count", "'", '"', "#"]) | (
    st.text(st.characters(exclude_categories=["C", "Z"]) | st.just(" "), min_size=1, max_size=5)
).filter(lambda name: name.strip() and plain_characters(f'"{name}"') == f'"{name}"')


@st.composite
def networks(draw):
    a, b, p, q, v, d, u = draw(st.lists(names, min_size=7, max_size=7, unique=True))
    reaction, first, second = draw(st.lists(names, min_size=3, max_size=3, unique=True))
    number = doubles.map(sympy.Float) | st.integers(-9, 9).map(sympy.Integer)
    side = st.dictionaries(st.sampled_from([a, b]), st.integers(1, 3)).map(lambda s: (*s.items(),))
    flags = st.tuples(st.booleans(), st.booleans(), st.booleans())
    only_ode = draw(st.none() | st.just('it is "net" # of both'))
    noise = st.sampled_from([sympy.S.Zero, symbol(p), 2 * symbol(u)])
    return Network(
        species=(Species(a, Law("poisson", (symbol(p),))), Species(b)),
        reactions=(
            Reaction(reaction, draw(side), draw(side), symbol(p), True, noise=draw(noise)),
            Reaction(first, draw(side), draw(side), symbol(d) * symbol(u), False, only_ode),
        ),
        parameters=(
            Parameter(p, None, Law("normal", (symbol(q), sympy.S.One))),
            Parameter(q, draw(doubles)),
        ),
        variables=(
            Variable(v, draw(number), draw(number) + symbol(v), sympy.S(draw(st.integers(0, 1)))),
        ),
        definitions=(Definition(d, sympy.pi * TIME + symbol(b), draw(st.booleans())),),
        inputs=(u,),
        events=(
            Event(((a, symbol(b)), (v, draw(number))), None, symbol(a) > TIME, *draw(flags)),
            Event(((b, symbol(u)),), symbol(q), None, *draw(flags)),
        ),
        observations=(
            Observation((reaction,), Law("exact", (FiringCount(reaction),))),
            Observation((first, second), Law("mvnormal", (symbol(a), symbol(b), *sympy.eye(2)))),
        ),
        start=draw(st.none() | doubles),
    )


@given(networks())
def test_networks_come_back_equal(network):
    assert round_trip(network) == network


def combine(parts):
    binary = st.sampled_from(["+", "-", "*", "/", "^", "* -", "^ -", "<", "and", "or"])
    return (
        st.builds("({} {} {})".format, parts, binary, parts)
        | st.builds("{}({})".format, st.sampled_from(["-", "sqrt", "exp", "abs", "floor"]), parts)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "mod", "xor"]), parts, parts)
        | st.builds("ifelse(not {} > X, {}, {})".format, parts, parts, parts)
    )


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["X", "k", "t", "2", "3", "0.7", "pi"]), combine, max_leaves=7))
def test_expressions_keep_their_value(text):
    point = {X: 1.37, k: 0.59, TIME: 2.23}
    try:
        network = parse_reactions(f"species X\nparam k\nlet a = {text}")
        expected = float(network.definitions[0].expression.xreplace(point))
    except (InputError, TypeError, ArithmeticError, ValueError):
        expected = math.nan
    assume(math.isfinite(expected))
    written = round_trip(network).definitions[0].expression
    assert float(written.xreplace(point)) == pytest.approx(expected, rel=1e-12)


@given(doubles)
def test_numbers_come_back_to_the_last_bit(value):
    assert round_trip(holding(value * X)).definitions[0].expression == value * X


@pytest.mark.parametrize(
    "expression",
    [
        *(function(X) for function in ONE_ARGUMENT.values()),
        sympy.E * X,
        X ** sympy.Rational(-3, 2) / 3,
        (-2) ** X,
        -sympy.oo,
        sympy.Piecewise((k, X > 1), (sympy.nan, True)),
        sympy.Piecewise((sympy.oo, sympy.ITE(X > 1, k > 1, k < 0)), (k, True)),
        sympy.Piecewise((1, ~((X > 1) & (k > 1)) ^ sympy.Ne(X, k)), (k, True)),
    ],
    ids=str,
)
def test_what_sbml_may_hold(expression):
    written = round_trip(holding(expression)).definitions[0].expression
    for x, constant in [(0.5, 2), (2, 2), (2, 0.5), (0.5, -1)]:
        assert written.subs({X: x, k: constant}) == expression.subs({X: x, k: constant})


def test_unusual_coefficients_keep_the_stoichiometry():
    reaction = Reaction("r", (("X", 1e-5), ("E", 0)), (("X", -2), ("E", 3)), X, False, "fractions")
    network = Network((Species("X"), Species("E")), (reaction,))
    assert algebra.stoichiometry(round_trip(network)) == algebra.stoichiometry(network)


@pytest.mark.parametrize(
    "network",
    [
        holding(sympy.erf(X)),
        replace(holding(X), inputs=("two\nlines",)),
        replace(holding(X), inputs=("a–b",)),
    ],
)
def test_what_would_not_come_back_is_refused(network):
    with pytest.raises(InputError, match="writ"):
        write_reactions(network)


@pytest.mark.slow
def test_the_sbml_corpus_comes_back_equal(shared):
    compared = 0
    for path in sorted((shared / "corpus").rglob("*.xml")):
        try:
            network = read_model(path)
        except InputError:
            continue
        assert round_trip(network) == network, path.name
        compared += 1
    assert compared > 500
