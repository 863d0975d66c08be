import math

import pytest
from sbml.building import function, parameter, rule, value

from skm_infer.errors import InputError
from skm_infer.formats.sbml.writer import write_sbml

A, B = -7.0, 2.0
CASES = {
    "quotient(a, b)": -3,
    "quotient(-a, b)": 3,
    "rem(a, b)": -1,
    "rem(-a, -b)": 1,
    "max(a, b, 1)": 2,
    "min(a)": A,
    "root(3, -a)": 7 ** (1 / 3),
    "sqrt(a^2)": 7,
    "log(b, 8)": 3,
    "log10(b)": math.log10(B),
    "ln(b)": math.log(B),
    "abs(b^(a / b) - 1)": 1 - B ** (A / B),
    "abs(exp(a / b))": math.exp(A / B),
    "floor(a / b) + 10 * ceil(a / b)": -34,
    "factorial(b + 2)": 24,
    "sec(b) + csc(b) + cot(b)": 1 / math.cos(B) + 1 / math.sin(B) + 1 / math.tan(B),
    "sech(b) + csch(b) + coth(b)": 1 / math.cosh(B) + 1 / math.sinh(B) + 1 / math.tanh(B),
    "arccot(a)": math.atan(1 / A),
    "arcsec(a) + arccsc(b)": math.acos(1 / A) + math.asin(1 / B),
    "arccoth(a) + arccsch(a)": math.atanh(1 / A) + math.asinh(1 / A),
    "arcsech(1 / b)": math.acosh(B),
    "pi * exponentiale * b": math.pi * math.e * B,
    "avogadro / b": 6.02214179e23 / B,
    "plus() + 10 * times() + plus(b)": 12,
    "lt(a, 0, b) + 2 * lt(a, b, 0) + 4 * eq(b, b, 2)": 5,
    "implies(a > b, false) + 2 * implies(b > a, false)": 1,
    "xor(a < 0, b > 0, true) + 2 * and() + 4 * or()": 3,
    "and(a, b) + 2 * not(b - 2)": 3,
    "eq(lt(a, b), gt(b, 0))": 1,
    "piecewise(1, b - 2, 5, a, 9)": 5,
    "piecewise(3, piecewise(a > 0, b < 0, true), 4)": 3,
    "piecewise(1 / 0, a > 0, b)": 2,
    "piecewise(1, b < NaN, 2, b != NaN, 3)": 2,
    "piecewise(1, b < INF, 0)": 1,
    "delay(a, 0)": A,
}


def with_rule(read, formula, *parts):
    declared = parameter("a", A), parameter("b", B), parameter("y", constant=False)
    return read(*declared, rule("y", formula), *parts)


@pytest.mark.parametrize(("formula", "expected"), CASES.items())
def test_operators_on_symbols_and_after_export(read, read_text, formula, expected):
    network = with_rule(read, formula)
    assert value(network, "y") == pytest.approx(expected, rel=1e-13)
    assert value(read_text(write_sbml(network)), "y") == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(("formula", "expected"), CASES.items())
def test_operators_on_numbers(read, formula, expected):
    network = with_rule(read, "f(-7, 2)", function("f", f"lambda(a, b, {formula})"))
    assert value(network, "y") == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("formula", ["sqrt(-1)", "0 / 0", "ln(-2)", "piecewise(1, a > 0)"])
def test_what_is_undefined_is_nan(read, formula):
    assert math.isnan(value(with_rule(read, formula), "y"))


def test_a_tower_of_powers_overflows_at_once(read):
    assert value(with_rule(read, "9^(9^(9^9))"), "y") == math.inf


@pytest.mark.parametrize(
    ("markup", "expected"),
    [
        ('<cn type="e-notation">1.1<sep/>-23</cn>', 1.1e-23),
        ('<cn type="rational">1<sep/>8</cn>', 0.125),
        ("<apply><log/><cn>100</cn></apply>", 2),
        ("<apply><root/><cn>9</cn></apply>", 3),
        ("<semantics><cn>4</cn><annotation>four</annotation></semantics>", 4),
        ("<apply><plus/>" + "<ci>b</ci>" * 1500 + "</apply>", 3000),
        ("<apply><minus/>" * 900 + "<cn>0</cn>" + "<ci>b</ci></apply>" * 900, -1800),
    ],
    ids=["e-notation", "rational", "log", "root", "semantics", "long sum", "nested differences"],
)
def test_spellings(read, markup, expected):
    assert value(with_rule(read, markup), "y") == expected


def test_arguments_are_not_captured(read):
    inner, outer = function("g", "lambda(a, b, a - b)"), function("f", "lambda(b, a, g(b, 2 * a))")
    assert value(with_rule(read, "f(a, b)", outer, inner), "y") == A - 2 * B


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("bb + 1", r"assignmentRule 'y': 'bb' is not defined.*\nDid you mean 'b'"),
        ("f(1, 2)", "takes 1 arguments, not 2"),
        ("h(1)", "'h' is not defined"),
        ("loop(1)", "calls itself"),
        ("delay(a, 1)", "assignmentRule 'y': the delay function"),
        ("<apply><divide/><cn>1</cn></apply>", "cannot take 1 operands"),
        ("y + 1", "circle"),
    ],
)
def test_bad_formulas(read, formula, message):
    functions = function("f", "lambda(x, x)"), function("loop", "lambda(x, loop(x))")
    with pytest.raises(InputError, match=message):
        with_rule(read, formula, *functions)


def test_functions_that_an_annotation_explains(read):
    def placeholder(kind, page):
        note = f'<{kind} xmlns="http://sbml.org/annotations/{kind}" definition="wiki/{page}"/>'
        return function("f", "lambda(x, NaN)").replace(">", f"><annotation>{note}</annotation>", 1)

    assert value(with_rule(read, "f(a)", placeholder("symbols", "Derivative")), "y") == 0
    with pytest.raises(InputError, match="draws random numbers"):
        with_rule(read, "f(a)", placeholder("distribution", "Poisson_distribution"))
