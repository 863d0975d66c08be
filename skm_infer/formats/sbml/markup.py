"""Expressions as MathML elements. libsbml is not used here, as it writes only 15 digits."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from xml.etree.ElementTree import Element, SubElement

import sympy

from skm_infer.errors import InputError
from skm_infer.network.model import TIME

ANNOTATION_NAMESPACE = "urn:skm-infer:inference:1"
_MATHML_NAMESPACE = "http://www.w3.org/1998/Math/MathML"
_TIME_URL = "http://www.sbml.org/sbml/symbols/time"
_LARGEST_INTEGER = 2**31 - 1  # SBML's integers have 32 bits

_CIRCULAR = ("sin", "cos", "tan", "sec", "csc", "cot")
_TRIGONOMETRIC = (*_CIRCULAR, *(f"{name}h" for name in _CIRCULAR))
_OPERATORS = {
    **{sympy.Add: "plus", sympy.Pow: "power", sympy.exp: "exp", sympy.log: "ln"},
    **{sympy.Abs: "abs", sympy.Min: "min", sympy.Max: "max", sympy.factorial: "factorial"},
    **{sympy.floor: "floor", sympy.ceiling: "ceiling"},
    **{sympy.Eq: "eq", sympy.Ne: "neq", sympy.Lt: "lt", sympy.Le: "leq"},
    **{sympy.Gt: "gt", sympy.Ge: "geq"},
    **{sympy.And: "and", sympy.Or: "or", sympy.Not: "not", sympy.Xor: "xor"},
    **{getattr(sympy, name): name for name in _TRIGONOMETRIC},
    **{getattr(sympy, f"a{name}"): f"arc{name}" for name in _TRIGONOMETRIC},
}
_CONSTANTS = {
    **{sympy.true: "true", sympy.false: "false", sympy.pi: "pi", sympy.E: "exponentiale"},
    **{sympy.oo: "infinity", sympy.nan: "notanumber"},
}
_REWRITTEN: dict[type, Callable[..., sympy.Basic]] = {  # functions that SBML lacks
    sympy.sign: lambda x: sympy.Piecewise((1, x > 0), (-1, x < 0), (0, True)),
    sympy.Mod: lambda x, y: x - y * sympy.floor(x / y),
    sympy.gamma: lambda x: sympy.factorial(x - 1),
    sympy.ITE: lambda test, first, second: (test & first) | (~test & second),
}


def element(tag: str, /, *children: Element, **attributes: str | None) -> Element:
    """An element, without the attributes that are None."""
    made = Element(tag, {name: value for name, value in attributes.items() if value is not None})
    made.extend(children)
    return made


def mathml(expression: sympy.Basic, ids: Mapping[sympy.Symbol, str]) -> Element:
    """A <math> element. `ids` gives the SBML id of each symbol but time."""
    return element("math", _content(expression, ids), xmlns=_MATHML_NAMESPACE)


def _content(expression: sympy.Basic, ids: Mapping[sympy.Symbol, str]) -> Element:
    if expression == TIME:
        return _token("csymbol", "time", encoding="text", definitionURL=_TIME_URL)
    if expression.is_Symbol:
        return _token("ci", ids[expression])
    if expression in _CONSTANTS:
        return Element(_CONSTANTS[expression])
    if expression.is_Integer or expression.is_Float or expression == -sympy.oo:
        return _number(float(expression))
    if isinstance(expression, sympy.Piecewise):
        return _piecewise(expression, ids)
    if expression.is_Mul or expression.is_Rational or _is_reciprocal(expression):
        return _product(expression, ids)
    if expression.func in _REWRITTEN:
        return _content(_REWRITTEN[expression.func](*expression.args), ids)
    if expression.func not in _OPERATORS:
        raise InputError(f"SBML has no function '{expression.func}'", "Rewrite the expression.")
    return _apply(_OPERATORS[expression.func], [_content(part, ids) for part in expression.args])


def _token(tag: str, text: str, **attributes: str) -> Element:
    token = Element(tag, attributes)
    token.text = text
    return token


def _apply(operator: str, operands: list[Element]) -> Element:
    return element("apply", Element(operator), *operands)


def _number(value: float) -> Element:
    if math.isinf(value):
        return Element("infinity") if value > 0 else _apply("minus", [Element("infinity")])
    if value.is_integer() and abs(value) <= _LARGEST_INTEGER:
        return _token("cn", str(int(value)), type="integer")
    digits, _, exponent = repr(value).partition("e")
    if not exponent or len(digits) > 16:  # readers round a long mantissa before they scale it
        return _token("cn", format(Decimal(repr(value)), "f"))
    token = _token("cn", digits, type="e-notation")
    SubElement(token, "sep").tail = str(int(exponent))
    return token


def _is_reciprocal(factor: sympy.Basic) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _product(expression: sympy.Expr, ids: Mapping[sympy.Symbol, str]) -> Element:
    top, bottom = [], []
    for factor in sympy.Mul.make_args(expression):
        if _is_reciprocal(factor):
            bottom.append(factor.base**-factor.exp)
        elif factor.is_Rational:
            top += [sympy.Integer(factor.p)] * (factor.p != 1)
            bottom += [sympy.Integer(factor.q)] * (factor.q != 1)
        else:
            top.append(factor)

    def times(factors: list[sympy.Expr]) -> Element:
        elements = [_content(factor, ids) for factor in factors or [sympy.S.One]]
        return elements[0] if len(elements) == 1 else _apply("times", elements)

    return _apply("divide", [times(top), times(bottom)]) if bottom else times(top)


def _piecewise(expression: sympy.Piecewise, ids: Mapping[sympy.Symbol, str]) -> Element:
    pieces = [
        element("otherwise", _content(value, ids))
        if test is sympy.true
        else element("piece", _content(value, ids), _content(test, ids))
        for value, test in expression.args
    ]
    return element("piecewise", *pieces)
