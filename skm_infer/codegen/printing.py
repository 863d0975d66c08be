"""sympy expressions as Python statements, which NumPy runs on arrays and Numba on numbers.

The statements call `np` and three helpers that the namespace supplies: `positive`, `where` and
`gamma`. Every symbol is written as the caller names it, so no text of a user's is ever printed.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import sympy

_COMPARISON, _LOGIC, _SUM, _PRODUCT, _POWER, _ATOM = range(6)  # how tightly each binds

# A longer subexpression gets a line of its own, which also keeps within Python's nesting limits.
_WIDTH = 72

_SAME_IN_NUMPY = ("exp", "log", "floor", "sign", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan", "csch": "sinh", "sech": "cosh"}
_RECIPROCALS["coth"] = "tanh"
_FUNCTIONS = {
    **{name: f"np.{name}({{}})" for name in _SAME_IN_NUMPY},
    **{f"a{name}": f"np.arc{name}({{}})" for name in _RECIPROCALS.values()},
    **{name: f"np.reciprocal(np.{of}({{}}))" for name, of in _RECIPROCALS.items()},
    **{f"a{name}": f"np.arc{of}(np.reciprocal({{}}))" for name, of in _RECIPROCALS.items()},
    "Abs": "np.abs({})",
    "ceiling": "np.ceil({})",
    "Mod": "np.mod({}, {})",
    "atan2": "np.arctan2({}, {})",
    "gamma": "gamma({})",
    "factorial": "gamma({} + 1.0)",
    "Positive": "positive({})",
    "UnitStep": "where({} >= 0.0, 1.0, 0.0)",
    "Not": "np.logical_not({})",
    "ITE": "where({}, {}, {})",
    # sympy brings these in by itself, where it cannot prove that an argument is real.
    "re": "({})",
    "conjugate": "({})",
    "im": "(0.0)",
    "Heaviside": "((np.sign({}) + 1.0) / 2.0)",
}
_FOLDS = {"Max": "np.maximum", "Min": "np.minimum"}
_CONNECTIVES = {"And": "&", "Or": "|", "Xor": "^"}


class _Code(NamedTuple):
    text: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def print_expressions(
    expressions: Sequence[sympy.Basic],
    name: Callable[[sympy.Basic], str | None],
    operands: Callable[[sympy.Basic], Sequence[sympy.Basic]] = lambda node: node.args,
    prefix: str = "e",
) -> tuple[list[str], list[str]]:
    """Statements that work out the common subexpressions, and then each expression's text.

    `name` gives the text of every symbol, and of any other node that is not to be looked into.
    `operands` may regroup the terms of a sum or the factors of a product.
    """
    printer = _Printer(name, operands, prefix)
    for expression in expressions:
        printer.count(expression)
    results = [printer.code(expression).text for expression in expressions]
    return printer.statements, results


class _Printer:
    def __init__(self, name: Callable, operands: Callable, prefix: str) -> None:
        self.name, self.operands, self.prefix = name, operands, prefix
        self.statements: list[str] = []
        self.uses: Counter[sympy.Basic] = Counter()
        self.printed: dict[sympy.Basic, _Code] = {}

    def count(self, node: sympy.Basic) -> None:
        self.uses[node] += 1
        if self.uses[node] == 1 and self.name(node) is None:
            for operand in self.operands(node):
                self.count(operand)

    def code(self, node: sympy.Basic) -> _Code:
        if node not in self.printed:
            if (text := self.name(node)) is not None:
                return _Code(text)
            if not node.args:
                return _literal(node)
            code = self._compound(node)
            self.printed[node] = self._assign(code) if self.uses[node] > 1 else self._fit(code)
        return self.printed[node]

    def _assign(self, code: _Code) -> _Code:
        if code.text.isidentifier():
            return code
        variable = f"{self.prefix}{len(self.statements)}"
        self.statements.append(f"{variable} = {code.text}")
        return _Code(variable)

    def _fit(self, code: _Code) -> _Code:
        return self._assign(code) if len(code.text) > _WIDTH else code

    def _compound(self, node: sympy.Basic) -> _Code:
        kind = type(node).__name__
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul:
            return self._product(self.operands(node))
        if node.is_Pow:
            return self._power(*node.args)
        if node.is_Piecewise:
            return self._piecewise(node)
        codes = [self.code(argument) for argument in node.args]
        if node.is_Relational:
            left, right = (code.within(_SUM) for code in codes)
            return _Code(f"{left} {node.rel_op} {right}", _COMPARISON)
        if kind in _CONNECTIVES:
            return self._chain(codes, _CONNECTIVES[kind], _LOGIC, _SUM)
        if kind in _FOLDS:
            fold = _FOLDS[kind]
            return reduce(lambda a, b: _Code(f"{fold}({self._fit(a).text}, {b.text})"), codes)
        if kind == "log" and len(codes) == 2:
            return _Code(f"np.log({codes[0].text}) / np.log({codes[1].text})", _PRODUCT)
        if kind in _FUNCTIONS:
            return _Code(_FUNCTIONS[kind].format(*(code.text for code in codes)))
        raise NotImplementedError(f"no code can be generated for sympy's {kind}")

    def _chain(self, codes: list[_Code], operator: str, binding: int, inner: int) -> _Code:
        chain = codes[0] if len(codes) == 1 else _Code(codes[0].within(inner), binding)
        for code in codes[1:]:
            chain = _Code(f"{self._fit(chain).text} {operator} {code.within(inner)}", binding)
        return chain

    def _sum(self, node: sympy.Basic) -> _Code:
        codes = [self.code(term) for term in self.operands(node)]
        total, *rest = sorted(codes, key=lambda code: code.text.startswith("-"))
        for code in rest:
            text = code.within(_SUM)
            term = f"- {text[1:]}" if text.startswith("-") else f"+ {text}"
            total = _Code(f"{self._fit(total).within(_SUM)} {term}", _SUM)
        return total

    def _product(self, factors: Sequence[sympy.Basic]) -> _Code:
        above, below, sign = [], [], ""
        for factor in factors:
            if factor is sympy.S.NegativeOne:
                sign = "" if sign else "-"
            elif self._is_divisor(factor):
                below.append(self._power(factor.base, -factor.exp))
            else:
                above.append(self.code(factor))
        code = self._chain(above or [_Code("1.0")], "*", _PRODUCT, _PRODUCT)
        if below:
            divisor = self._chain(below, "*", _PRODUCT, _PRODUCT)
            code = _Code(f"{code.within(_PRODUCT)} / {divisor.within(_POWER)}", _PRODUCT)
        return _Code(f"-{code.within(_PRODUCT)}", _PRODUCT) if sign else code

    def _is_divisor(self, factor: sympy.Basic) -> bool:
        if not factor.is_Pow or factor.base.is_Number or self.name(factor) is not None:
            return False
        return factor.exp.is_Number and bool(factor.exp.is_negative)

    def _power(self, base: sympy.Basic, exponent: sympy.Basic) -> _Code:
        code = self.code(base)
        power = float(exponent) if exponent.is_Number else math.nan
        if power == 0.5:
            return _Code(f"np.sqrt({code.text})")
        if power == 1:
            return code
        if power == -1 and not base.is_Number:
            return _Code(f"1.0 / {code.within(_POWER)}", _PRODUCT)
        if power in range(2, 9) and not base.is_Number:
            return _Code(f"{code.within(_ATOM)} ** {int(power)}", _POWER)
        return _Code(f"np.power({code.text}, {self.code(exponent).text})")

    def _piecewise(self, node: sympy.Basic) -> _Code:
        otherwise = _Code("np.nan")
        for value, condition in reversed(node.args):
            code = self.code(value)
            if condition is not sympy.true:
                test = self.code(condition).text
                code = _Code(f"where({test}, {code.text}, {self._fit(otherwise).text})")
            otherwise = code
        return otherwise


def _literal(node: sympy.Basic) -> _Code:
    if node is sympy.true or node is sympy.false:
        return _Code(str(bool(node)))
    if node.is_Symbol:
        raise KeyError(f"the symbol {node} is not part of the network")
    value = float(node) if node.is_extended_real else math.nan
    text = repr(abs(value)) if math.isfinite(value) else f"np.{abs(value)}"
    return _Code(f"-{text}", _PRODUCT) if value < 0 else _Code(text)
