"""Evaluates sympy expressions on traced values."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce

import numpy as np
import sympy

from skm_infer.tracing import special
from skm_infer.tracing.program import external
from skm_infer.tracing.values import (
    Number,
    Value,
    equal,
    floor,
    maximum,
    minimum,
    negate,
    where,
)

_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan")
_FROM_C = (*_CIRCULAR, *(f"{name}h" for name in _CIRCULAR), "atan2")
_OF_RECIPROCAL = {"asec": "acos", "acsc": "asin", "acot": "atan"}
_OF_RECIPROCAL |= {f"{name}h": f"{plain}h" for name, plain in _OF_RECIPROCAL.items()}
_RECIPROCAL_OF = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCAL_OF |= {f"{name}h": f"{plain}h" for name, plain in _RECIPROCAL_OF.items()}

# sympy leaves these in the slopes of steps and the like. Slopes shape proposals only.
_FLAT = {"Derivative", "Subs", "DiracDelta", "polygamma", "im", "arg"}


def _from_c(name: str, *arguments: Number) -> Number:
    if any(isinstance(x, Value) for x in arguments):
        return external(name, *arguments)
    return np.vectorize(getattr(math, name.replace("tgamma", "gamma")))(*arguments)[()]


def _piecewise(*pieces: tuple[Number, Number]) -> Number:
    return reduce(lambda rest, piece: where(piece[1], piece[0], rest), reversed(pieces), math.nan)


_FUNCTIONS: dict[str, Callable[..., Number]] = {
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: math.prod(factors),
    "Pow": special.power,
    "exp": special.exp,
    "log": special.log,
    "Abs": abs,
    "re": lambda x: x,
    "Positive": lambda x: maximum(x, 0),
    "UnitStep": lambda x: where(x >= 0, 1, 0),
    "Heaviside": lambda x, at_zero: where(x > 0, 1, where(x < 0, 0, at_zero)),
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, 0)),
    "Max": lambda *terms: reduce(maximum, terms),
    "Min": lambda *terms: reduce(minimum, terms),
    "floor": floor,
    "ceiling": lambda x: -floor(-x),
    "Mod": lambda x, m: x - m * floor(x / m),
    "gamma": partial(_from_c, "tgamma"),
    "factorial": lambda x: _from_c("tgamma", x + 1),
    "Piecewise": _piecewise,
    "ExprCondPair": lambda value, condition: (value, condition),
    "ITE": lambda test, a, b: (test & a) | (negate(test) & b),
    "And": lambda *terms: reduce(operator.and_, terms),
    "Or": lambda *terms: reduce(operator.or_, terms),
    "Xor": lambda *terms: reduce(operator.xor, terms),
    "Not": negate,
    "Equality": equal,
    "Unequality": lambda a, b: negate(equal(a, b)),
    "StrictLessThan": operator.lt,
    "LessThan": operator.le,
    "StrictGreaterThan": operator.gt,
    "GreaterThan": operator.ge,
    **{name: partial(_from_c, name) for name in _FROM_C},
    **{name: lambda x, f=plain: _from_c(f, 1 / x) for name, plain in _OF_RECIPROCAL.items()},
    **{name: lambda x, f=plain: 1 / _from_c(f, x) for name, plain in _RECIPROCAL_OF.items()},
}


def evaluate(
    expressions: Iterable[sympy.Basic], symbols: Mapping[sympy.Symbol, Number]
) -> list[Number]:
    """The expressions' values. What they have in common is computed once."""
    known: dict[sympy.Basic, Number] = {sympy.true: True, sympy.false: False, sympy.zoo: math.nan}

    def value(node: sympy.Basic) -> Number:
        if node.is_Symbol:
            return symbols[node]
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: sympy.Basic) -> Number:
        name = type(node).__name__
        if name in _FLAT:
            return 0
        if node.is_Atom:
            return float(node) if node.is_extended_real else math.nan
        if node.is_Mul:  # a true division keeps floor(x / 3) and the like exact
            below = [f for f in node.args if f.is_Pow and f.exp.is_Number and f.exp < 0]
            if below or (node.args[0].is_Rational and node.args[0].q > 1):
                above, divisor = sympy.fraction(node)
                if divisor != 1 and not (above.is_Number and above == node):
                    return value(above) / value(divisor)
        return _FUNCTIONS[name](*map(value, node.args))

    return [value(expression) for expression in expressions]
