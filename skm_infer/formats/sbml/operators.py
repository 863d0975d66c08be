"""What each MathML operator of SBML means, in sympy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import libsbml
import sympy

from skm_infer.formats.sbml.arithmetic import call, compare, divide, number, power
from skm_infer.limits import MAX_ARGUMENTS, MAX_XML_OPERANDS

ONE, ZERO = sympy.S.One, sympy.S.Zero


@dataclass(frozen=True)
class Operator:
    """`build` takes from `fewest` to `most` numbers, or as many tests if it is `logical`."""

    build: Callable[..., sympy.Basic]
    fewest: int = 1
    most: int = 1
    logical: bool = False


def as_number(value: sympy.Basic) -> sympy.Expr:
    """True counts as 1 and false as 0."""
    return value if isinstance(value, sympy.Expr) else sympy.Piecewise((1, value), (0, True))


def as_test(value: sympy.Basic) -> sympy.Basic:
    """Every number but 0 counts as true."""
    return compare(sympy.Ne, value, ZERO) if isinstance(value, sympy.Expr) else value


def _minus(first: sympy.Expr, second: sympy.Expr | None = None) -> sympy.Expr:
    return -first if second is None else call(sympy.Add, first, -second)


def _quotient(top: sympy.Expr, bottom: sympy.Expr) -> sympy.Expr:
    """Rounds towards zero, so that the remainder takes the sign of `top`."""
    ratio = divide(top, bottom)
    return sympy.Piecewise(
        (call(sympy.ceiling, ratio), compare(sympy.Lt, ratio, ZERO)),
        (call(sympy.floor, ratio), True),
    )


def _remainder(top: sympy.Expr, bottom: sympy.Expr) -> sympy.Expr:
    return _minus(top, call(sympy.Mul, bottom, _quotient(top, bottom)))


def _absolute(x: sympy.Expr) -> sympy.Expr:
    plain = call(sympy.Abs, x)
    # Where sympy cannot prove x real, it takes it apart into real and imaginary parts.
    return sympy.Max(x, -x) if plain.has(sympy.re, sympy.im, sympy.arg) else plain


def _logarithm(base: sympy.Expr, x: sympy.Expr) -> sympy.Expr:
    return divide(call(sympy.log, x), call(sympy.log, base))


def _root(degree: sympy.Expr, x: sympy.Expr) -> sympy.Expr:
    return power(x, divide(ONE, degree))


def _extreme(function: Any, *values: sympy.Expr) -> sympy.Expr:
    if sympy.nan in values:
        return sympy.nan
    if all(value.is_Number for value in values):
        return call(function, *values)
    return function(*values, evaluate=False)  # evaluating compares every pair, slowly


def _chain(relation: Any, *values: sympy.Expr) -> sympy.Basic:
    return sympy.And(*(compare(relation, *pair) for pair in pairwise(values)))


def _reciprocal_of(function: Any) -> Operator:
    return Operator(lambda x: divide(ONE, call(function, x)))


def _of_reciprocal(function: Any) -> Operator:
    return Operator(lambda x: call(function, divide(ONE, x)))


FUNCTIONS = {  # by their MathML names
    **{"exp": sympy.exp, "ln": sympy.log, "factorial": sympy.factorial},
    **{"floor": sympy.floor, "ceiling": sympy.ceiling},
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"arcsin": sympy.asin, "arccos": sympy.acos, "arctan": sympy.atan},
    **{"arcsinh": sympy.asinh, "arccosh": sympy.acosh, "arctanh": sympy.atanh},
}
RECIPROCALS = {
    **{"sec": "cos", "csc": "sin", "cot": "tan"},
    **{"sech": "cosh", "csch": "sinh", "coth": "tanh"},
}
RELATIONS = {
    **{"eq": sympy.Eq, "neq": sympy.Ne, "lt": sympy.Lt},
    **{"leq": sympy.Le, "gt": sympy.Gt, "geq": sympy.Ge},
}

_BY_NAME = {
    "PLUS": Operator(partial(call, sympy.Add), 0, 10 * MAX_XML_OPERANDS),
    "TIMES": Operator(partial(call, sympy.Mul), 0, 10 * MAX_XML_OPERANDS),
    "MINUS": Operator(_minus, 1, 2),
    "DIVIDE": Operator(divide, 2, 2),
    "POWER": Operator(power, 2, 2),
    "FUNCTION_POWER": Operator(power, 2, 2),
    "FUNCTION_ROOT": Operator(_root, 2, 2),  # libsbml supplies a missing degree or base
    "FUNCTION_LOG": Operator(_logarithm, 2, 2),
    "FUNCTION_ABS": Operator(_absolute),
    "FUNCTION_QUOTIENT": Operator(_quotient, 2, 2),
    "FUNCTION_REM": Operator(_remainder, 2, 2),
    "FUNCTION_MAX": Operator(partial(_extreme, sympy.Max), 1, MAX_ARGUMENTS),
    "FUNCTION_MIN": Operator(partial(_extreme, sympy.Min), 1, MAX_ARGUMENTS),
    "LOGICAL_AND": Operator(sympy.And, 0, MAX_ARGUMENTS, logical=True),
    "LOGICAL_OR": Operator(sympy.Or, 0, MAX_ARGUMENTS, logical=True),
    "LOGICAL_XOR": Operator(sympy.Xor, 0, MAX_ARGUMENTS, logical=True),
    "LOGICAL_NOT": Operator(sympy.Not, logical=True),
    "LOGICAL_IMPLIES": Operator(lambda given, then: ~given | then, 2, 2, logical=True),
    **{f"FUNCTION_{name}": Operator(partial(call, f)) for name, f in FUNCTIONS.items()},
    **{f"FUNCTION_{a}": _reciprocal_of(FUNCTIONS[b]) for a, b in RECIPROCALS.items()},
    **{f"FUNCTION_ARC{a}": _of_reciprocal(FUNCTIONS[f"arc{b}"]) for a, b in RECIPROCALS.items()},
    **{
        f"RELATIONAL_{name}": Operator(partial(_chain, relation), 1, MAX_ARGUMENTS)
        for name, relation in RELATIONS.items()
    },
}
OPERATORS = {getattr(libsbml, f"AST_{name.upper()}"): found for name, found in _BY_NAME.items()}

CONSTANTS = {
    libsbml.AST_CONSTANT_TRUE: sympy.true,
    libsbml.AST_CONSTANT_FALSE: sympy.false,
    libsbml.AST_CONSTANT_PI: number(float(sympy.pi)),
    libsbml.AST_CONSTANT_E: number(float(sympy.E)),
    libsbml.AST_NAME_AVOGADRO: number(6.02214179e23),  # Level 3 fixes the value of CODATA 2006
}
