"""Whether a kinetic law can be negative, and its forward and reverse parts if it can."""

import math
from collections.abc import Mapping, Set
from typing import NamedTuple

import sympy

from skm_infer.formats.sbml.arithmetic import evaluate, in_doubles
from skm_infer.formats.sbml.survey import Survey
from skm_infer.limits import MAX_ORDER

Bounds = tuple[float, float]
ANY: Bounds = (-math.inf, math.inf)
NON_NEGATIVE: Bounds = (0.0, math.inf)

_MOST_TERMS = 200
_INCREASING = {
    *(sympy.exp, sympy.log, sympy.floor, sympy.ceiling, sympy.sign, sympy.tanh, sympy.sinh),
    *(sympy.atan, sympy.asinh, sympy.Add, sympy.Max, sympy.Min),
}
_RANGES = {
    **dict.fromkeys((sympy.sin, sympy.cos), (-1.0, 1.0)),
    **dict.fromkeys((sympy.Abs, sympy.cosh, sympy.factorial, sympy.acos), NON_NEGATIVE),
}


class Parts(NamedTuple):
    """An expression is the sum of `forward` less that of `reverse`. No term is ever negative."""

    forward: list[sympy.Expr]
    reverse: list[sympy.Expr]


class Signs:
    """Interval arithmetic, with the parameters at their values.

    `counts` are whole numbers, and `ranges` bounds whatever else is known of a symbol.
    """

    def __init__(
        self, survey: Survey, counts: Set[sympy.Symbol], ranges: Mapping[sympy.Symbol, Bounds]
    ) -> None:
        self._survey = survey
        self._counts = counts
        self._ranges = dict.fromkeys(counts, NON_NEGATIVE) | dict(ranges)
        for x, value in survey.parameters.items():
            # A reverse constant of 0 is still a reverse constant: --set may change it.
            self._ranges[x] = (value, value) if abs(value) > 0 else NON_NEGATIVE
        self._parts: dict[sympy.Symbol, Parts | None] = {}
        for x, expression in survey.definitions.items():
            self._ranges.setdefault(x, self._bounds(expression))

    def never_negative(self, expression: sympy.Expr) -> bool:
        return self._bounds(expression)[0] >= 0

    def parts(self, expression: sympy.Expr) -> Parts | None:
        """None if the expression is no difference of terms of known sign."""
        low, high = self._bounds(expression)
        if low >= 0:
            return Parts([expression], [])
        if high <= 0:
            return Parts([], [-expression])
        if expression in self._survey.definitions:
            if expression not in self._parts:
                self._parts[expression] = self.parts(self._survey.definitions[expression])
            return self._parts[expression]
        if expression.is_Add:
            return self._parts_of_sum(expression)
        if expression.is_Mul:
            return self._parts_of_product(expression)
        if isinstance(expression, sympy.Piecewise):
            return self._parts_of_choice(expression)
        return None

    def _parts_of_sum(self, expression: sympy.Add) -> Parts | None:
        total = Parts([], [])
        for parts in map(self.parts, expression.args):
            if parts is None:
                return None
            total = Parts(total.forward + parts.forward, total.reverse + parts.reverse)
        return total if len(total.forward) + len(total.reverse) <= _MOST_TERMS else None

    def _parts_of_product(self, expression: sympy.Mul) -> Parts | None:
        """One factor may be a difference. With two, which term runs which way is unclear."""
        common, differences = sympy.S.One, []
        for factor in expression.args:
            low, high = self._bounds(factor)
            if low >= 0 or high <= 0 or self._is_falling_factor(factor, expression):
                common *= factor
            else:
                differences.append(factor)
        parts = self.parts(differences[0]) if len(differences) == 1 else None
        if parts is None:
            return None
        if not self.never_negative(common):
            common, parts = -common, Parts(parts.reverse, parts.forward)
        # Term by term, so that A cancels in k A (1 - B / (A K)).
        return Parts(*([common * term for term in side] for side in parts))

    def _parts_of_choice(self, expression: sympy.Piecewise) -> Parts | None:
        forward, reverse = [], []
        for value, test in expression.args:
            parts = self.parts(value)
            if parts is None:
                return None
            forward.append((sympy.Add(*parts.forward), test))
            reverse.append((sympy.Add(*parts.reverse), test))
        return Parts([sympy.Piecewise(*forward)], [sympy.Piecewise(*reverse)])

    def _bounds(self, expression: sympy.Basic) -> Bounds:
        if expression.is_Symbol:
            return self._ranges.get(expression, ANY)
        if expression.is_Number:
            value = float(expression)
            return (0.0, 0.0) if math.isnan(value) else (value, value)  # NaN has no sign
        if expression.func in _RANGES:
            return _RANGES[expression.func]
        if isinstance(expression, sympy.Piecewise):
            return _hull([end for value, _ in expression.args for end in self._bounds(value)])
        if expression.is_Mul:
            return self._bounds_of_product(expression)
        if expression.is_Pow:
            return _bounds_of_power(*map(self._bounds, expression.args))
        if expression.func not in _INCREASING:
            return ANY
        ends = zip(*map(self._bounds, expression.args), strict=True)
        low, high = _hull([in_doubles(expression.func, list(end)) for end in ends])
        return (0.0, high) if low < 0 and self._is_complement(expression) else (low, high)

    def _bounds_of_product(self, expression: sympy.Mul) -> Bounds:
        product = (1.0, 1.0)
        for factor in expression.args:
            ends = self._bounds(factor)
            if ends[0] < 0 and self._is_falling_factor(factor, expression):
                ends = NON_NEGATIVE
            product = _hull([a * b if a and b else 0.0 for a in product for b in ends])
        return product

    def _is_falling_factor(self, factor: sympy.Expr, product: sympy.Mul) -> bool:
        """As X - 1 in X (X - 1): negative only at counts where another factor is 0."""
        moving = factor.free_symbols - self._survey.constants.keys()
        if not factor.is_Add or len(moving) != 1 or not moving <= self._counts:
            return False
        (x,) = moving
        slopes = (term / x for term in factor.args if term.has(x))
        if not all(self._survey.constant(slope) > 0 for slope in slopes):
            return False

        def at(part: sympy.Expr, count: int) -> float:
            return evaluate(part, lambda y: count if y == x else self._survey.constant(y))

        for count in range(MAX_ORDER):
            if at(factor, count) >= 0:
                return True
            if not any(at(other, count) == 0 for other in product.args):
                break
        return False

    def _is_complement(self, expression: sympy.Expr) -> bool:
        """As 1 - x / (K + x), which is K / (K + x)."""
        if not expression.is_Add or len(expression.args) != 2 or not expression.args[0].is_Number:
            return False
        whole, part = expression.args
        for factor in sympy.Mul.make_args(part):
            if factor.is_Pow and factor.exp == -1 and factor.base.is_Add:
                rest = whole * factor.base + part / factor
                return all(map(self.never_negative, (factor.base, *sympy.Add.make_args(rest))))
        return False


def _hull(ends: list[float]) -> Bounds:
    return ANY if any(map(math.isnan, ends)) else (min(ends), max(ends))


def _bounds_of_power(base: Bounds, exponent: Bounds) -> Bounds:
    fixed = exponent[0] == exponent[1]
    if base[0] >= 0 or (fixed and base[1] < 0):
        # Adding 0.0 turns -0.0, whose reciprocal is negative, into 0.0.
        return _hull([in_doubles(sympy.Pow, [a + 0.0, b]) for a in base for b in exponent])
    odd_somewhere = not fixed or exponent[0] % 2 == 1
    return ANY if odd_somewhere else NON_NEGATIVE
