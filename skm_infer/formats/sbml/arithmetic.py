"""sympy expressions whose numbers behave as doubles, as SBML's do.

Left to itself sympy makes 1/0 complex, takes roots of negative numbers, and works out 9^9^9
digit by digit. A reaction file refuses these; in SBML they are infinity and NaN, and may well
stand in a branch that is never taken.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import starmap
from typing import Any

import numpy as np
import sympy

_LARGEST_EXACT = 10**15
_LARGEST_EXACT_POWER = 64
_SAME_NAME = ("exp", "log", "floor", "sign", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")


def _gamma(x: float) -> float:
    try:
        return math.gamma(x)
    except OverflowError:
        return math.inf
    except ValueError:
        return math.nan


_NUMERIC: dict[Any, Callable[..., Any]] = {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: np.power,
    sympy.Abs: abs,
    sympy.Max: lambda *values: max(values),
    sympy.Min: lambda *values: min(values),
    sympy.ceiling: np.ceil,
    sympy.gamma: _gamma,
    sympy.factorial: lambda x: _gamma(x + 1),
    **{getattr(sympy, name): getattr(np, name) for name in _SAME_NAME},
    **{getattr(sympy, f"a{name}"): getattr(np, f"arc{name}") for name in _INVERSES},
    sympy.Eq: operator.eq,
    sympy.Ne: operator.ne,
    sympy.Lt: operator.lt,
    sympy.Le: operator.le,
    sympy.Gt: operator.gt,
    sympy.Ge: operator.ge,
    sympy.Not: operator.not_,
    sympy.And: lambda *tests: all(tests),
    sympy.Or: lambda *tests: any(tests),
    sympy.Xor: lambda *tests: reduce(operator.xor, map(bool, tests)),
    sympy.ITE: lambda test, first, second: first if test else second,
}


def number(value: float) -> sympy.Expr:
    """A double, as an Integer if it is whole, so that x^2.0 is x^2 and 1.0 * x is x."""
    if abs(value) < _LARGEST_EXACT and value == int(value):
        return sympy.Integer(int(value))
    return sympy.Float(value)


def evaluate(expression: sympy.Basic, value_of: Callable[[sympy.Symbol], float]) -> float:
    """The expression in doubles. A test is 0 or 1."""
    if expression.is_Symbol:
        return value_of(expression)
    if not expression.args:
        return float(expression if isinstance(expression, sympy.Expr) else bool(expression))
    if isinstance(expression, sympy.Piecewise):
        chosen = (value for value, test in expression.args if evaluate(test, value_of))
        return evaluate(next(chosen, sympy.nan), value_of)
    if expression.func not in _NUMERIC:
        return math.nan
    return in_doubles(expression.func, [evaluate(part, value_of) for part in expression.args])


def call(function: Any, *arguments: sympy.Expr) -> sympy.Expr:
    """`function(*arguments)`, worked out in doubles if the arguments are numbers."""
    exact = function in (sympy.Add, sympy.Mul) and all(x.is_Rational for x in arguments)
    if not exact and all(x.is_Number for x in arguments):
        return number(in_doubles(function, [float(argument) for argument in arguments]))
    return _rounded(function(*arguments))


def compare(relation: Any, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
    """A relation, which like a double's is false for NaN unless it is "not equal"."""
    if sympy.nan in (left, right):
        return sympy.true if relation is sympy.Ne else sympy.false
    if left.is_Number and right.is_Number:
        return sympy.true if _NUMERIC[relation](float(left), float(right)) else sympy.false
    return relation(left, right)


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if exponent.is_Rational and abs(exponent) > _LARGEST_EXACT_POWER:
        exponent = sympy.Float(exponent)
    return call(sympy.Pow, base, exponent)


def divide(top: sympy.Expr, bottom: sympy.Expr) -> sympy.Expr:
    if bottom.is_Integer and bottom != 0 and not top.is_Float:
        return _rounded(top / bottom)
    if top.is_Number and bottom.is_Number:
        with np.errstate(all="ignore"):
            return number(float(np.divide(float(top), float(bottom))))
    return call(sympy.Mul, top, power(bottom, sympy.S.NegativeOne))


def same(first: sympy.Basic, second: sympy.Basic) -> bool:
    """Whether two expressions are equal but for the digits that other tools round away."""
    if first.is_Number and second.is_Number:
        return first == second or math.isclose(first, second, rel_tol=1e-14)
    if first.func != second.func or len(first.args) != len(second.args) or not first.args:
        return first == second
    return all(starmap(same, zip(first.args, second.args, strict=True)))


def in_doubles(function: Any, arguments: list[float]) -> float:
    with np.errstate(all="ignore"):
        return float(_NUMERIC[function](*arguments))


def _rounded(expression: sympy.Expr) -> sympy.Expr:
    """The expression with its leading coefficient brought back to what a double can hold."""
    coefficient, rest = expression.as_coeff_Mul()
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q) < _LARGEST_EXACT:
        return expression
    return number(float(coefficient)) * rest
