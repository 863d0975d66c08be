"""sympy's operations, kept finite, real and quick whatever a user has written.

sympy computes exactly and eagerly, so 9^9^9 or a tower of definitions would occupy it for
hours. `build` measures the operands first and turns to floating point where it must.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import sympy
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.piecewise import ExprCondPair

from skm_infer import limits
from skm_infer.errors import InputError, Source

_LONGEST_EXACT = 2**63
_GROWS_FAST = (sympy.Pow, sympy.exp, sympy.gamma, sympy.factorial)
_NOT_FINITE = (sympy.oo, -sympy.oo, sympy.nan)


class BadExpression(InputError):
    """An expression without a usable value. It does not know where it was written."""

    def at(self, source: Source | None, context: str = "") -> InputError:
        """The same error, placed. `context` opens the cause."""
        return InputError(context + self.cause, self.remedy, source)


class Extent(NamedTuple):
    """What an expression would cost as a tree, with shared parts counted each time."""

    size: int
    depth: int
    branching: int  # as `_branching` measures it
    cases: int  # how many ways its Piecewise parts can go together
    finite: bool  # it holds no oo and no nan
    long_numbers: bool  # it holds a fraction or whole number of more than 63 bits

    @property
    def choices(self) -> int:
        """The number of two-way choices that would make as many cases."""
        return (self.cases - 1).bit_length()


def build(function: Callable[..., sympy.Basic], *arguments: sympy.Basic) -> sympy.Basic:
    """`function(*arguments)`, or `BadExpression`. oo and nan may pass through, but not arise."""
    shapes = [extent(argument) for argument in arguments]
    _check_extent(sum(s.size for s in shapes), max((s.depth for s in shapes), default=0))
    if function is ExprCondPair and shapes[1].choices > limits.MAX_CHOICES_IN_CONDITION:
        raise BadExpression(
            f"a test holds more than {limits.MAX_CHOICES_IN_CONDITION} choices of its own",
            "Join comparisons with 'and' and 'or' in place of ifelse().",
        )
    _check_extreme(function, arguments)
    _branching(function, arguments, shapes)
    finite = all(s.finite for s in shapes)
    try:
        result = _apply(function, arguments, finite)
    except BadExpression:
        raise
    except (ArithmeticError, ValueError, TypeError):
        raise _undefined() from None
    measured = extent(result)
    if finite and not measured.finite:
        raise _undefined()
    if measured.long_numbers:
        long = (number for number in result.atoms(sympy.Rational) if _is_long(number))
        return result.xreplace({number: _as_double(number) for number in long})
    return result


def substitute(expression: sympy.Basic, values: Mapping[sympy.Symbol, sympy.Basic]) -> sympy.Basic:
    """`xreplace` by way of `build`. A branch that is not taken is not evaluated."""
    if not expression.args:
        return values.get(expression, expression)
    if isinstance(expression, sympy.Piecewise):
        arguments = _live_branches(expression, values)
    else:
        arguments = tuple(substitute(argument, values) for argument in expression.args)
    if arguments == expression.args:
        return expression
    return build(expression.func, *arguments) if arguments else sympy.nan


@lru_cache(maxsize=4096)
def extent(expression: sympy.Basic) -> Extent:
    """Measure an expression, and refuse it if it is past a limit or not real."""
    if not expression.args:
        _check_atom(expression)
        return Extent(1, 0, 0, 1, expression not in _NOT_FINITE, _is_long(expression))
    if expression.is_Pow and expression.exp.is_Number:
        _check_exponent(expression.exp)
    _check_extreme(expression.func, expression.args)
    parts = [extent(argument) for argument in expression.args]
    combine = sum if isinstance(expression, sympy.Piecewise) else math.prod
    measured = Extent(
        size=1 + sum(part.size for part in parts),
        depth=1 + max(part.depth for part in parts),
        branching=_branching(expression.func, expression.args, parts),
        cases=combine(part.cases for part in parts),
        finite=all(part.finite for part in parts),
        long_numbers=any(part.long_numbers for part in parts),
    )
    _check_extent(measured.size, measured.depth)
    return measured


def too_deep() -> BadExpression:
    """The refusal of an expression that is past the limit on nesting."""
    return BadExpression(
        f"the expression is nested more than {limits.MAX_NESTING} deep, which is the limit",
        "Write it with fewer levels of brackets, functions and definitions.",
    )


def too_long() -> BadExpression:
    """The refusal of an expression that is past the limit on size."""
    return BadExpression(
        f"the expression has more than {limits.MAX_EXPRESSION_SIZE:,} parts, which is the limit",
        "Shorten it. A definition counts in full wherever it is used.",
    )


def _apply(function: Callable, arguments: tuple[sympy.Basic, ...], finite: bool) -> sympy.Basic:
    if function in _GROWS_FAST:
        arguments = (*arguments[:-1], _large_numbers_rounded(arguments[-1]))
    constant = finite and all(isinstance(a, sympy.Expr) and a.is_number for a in arguments)
    if not constant or function in (sympy.Add, sympy.Mul, ExprCondPair):
        return function(*arguments)
    rounded = function(*map(_as_double, arguments))
    if not isinstance(rounded, sympy.Expr):
        return rounded
    rounded = _as_double(rounded)
    # sqrt(2) is worth keeping. A function of it is not: sympy would chase its digits.
    return function(*arguments) if all(a.is_Rational for a in arguments) else rounded


def _large_numbers_rounded(exponent: sympy.Expr) -> sympy.Expr:
    """sympy may expand a power of any exact number in an exponent, even of one in a term."""
    exact = exponent.atoms(sympy.Rational)
    large = (number for number in exact if max(abs(number.p), number.q) > limits.MAX_EXPONENT)
    return exponent.xreplace({number: _as_double(number) for number in large})


def _as_double(constant: sympy.Expr) -> sympy.Float:
    if constant.has(sympy.zoo, *_NOT_FINITE):
        raise _undefined()
    try:
        value = float(constant)
    except TypeError:
        raise _not_real() from None
    if math.isinf(value):
        raise _out_of_range()
    return sympy.Float(value)


def _live_branches(
    choice: sympy.Piecewise, values: Mapping[sympy.Symbol, sympy.Basic]
) -> tuple[ExprCondPair, ...]:
    branches = []
    for value, written_test in choice.args:
        test = substitute(written_test, values)
        if test is not sympy.false:
            branches.append(build(ExprCondPair, substitute(value, values), test))
        if test is sympy.true:
            break
    return tuple(branches)


def _branching(function: Callable, arguments: tuple[sympy.Basic, ...], parts: list[Extent]) -> int:
    """The depth of the operations whose signs sympy studies, at a cost that multiplies with it."""
    depth = max((part.branching for part in parts), default=0)
    if function is sympy.Pow:
        depth += bool(arguments[1].is_Number) and 0 < abs(float(arguments[1])) < 1
    elif isinstance(function, type):
        depth += issubclass(function, (sympy.Min, sympy.Max, sympy.Abs, HyperbolicFunction))
    if depth > limits.MAX_BRANCHING_DEPTH:
        raise BadExpression(
            "roots, min, max, abs and hyperbolic functions are nested more than "
            f"{limits.MAX_BRANCHING_DEPTH} deep, which is the limit",
            "Write the expression with fewer of them inside one another.",
        )
    return depth


def _is_long(atom: sympy.Basic) -> bool:
    return bool(atom.is_Rational) and max(abs(atom.p), atom.q) >= _LONGEST_EXACT


def _check_atom(atom: sympy.Basic) -> None:
    if atom is sympy.zoo:
        raise _undefined()
    if atom is sympy.I:
        raise _not_real()
    if (atom.is_Float or atom.is_Rational) and atom and not 0 < abs(float(atom)) < math.inf:
        raise _out_of_range()


def _check_exponent(exponent: sympy.Number) -> None:
    if limits.MAX_EXPONENT < abs(float(exponent)) < math.inf:
        raise BadExpression(
            f"the exponent {float(exponent):g} is past the limit of {limits.MAX_EXPONENT:,}",
            "Check the exponent.",
        )


def _check_extreme(function: Callable, arguments: tuple[sympy.Basic, ...]) -> None:
    if function in (sympy.Min, sympy.Max):
        merged = sum(len(part.args) if part.func is function else 1 for part in arguments)
        if merged > limits.MAX_EXTREME_ARGUMENTS:
            raise BadExpression(
                f"min() and max() compare at most {limits.MAX_EXTREME_ARGUMENTS} values",
                "Compare fewer.",
            )


def _check_extent(size: int, depth: int) -> None:
    if depth > limits.MAX_NESTING:
        raise too_deep()
    if size > limits.MAX_EXPRESSION_SIZE:
        raise too_long()


def _undefined() -> BadExpression:
    return BadExpression(
        "the expression has no finite value", "Look for a division by zero or the logarithm of 0."
    )


def _not_real() -> BadExpression:
    return BadExpression(
        "the expression is not a real number",
        "Look for the root or the logarithm of a negative number.",
    )


def _out_of_range() -> BadExpression:
    return BadExpression(
        "a number here is too large or too small to compute with",
        "Keep magnitudes between 1e-308 and 1e308, by changing the units if need be.",
    )
