"""From the tree of an expression to sympy. No text is ever evaluated."""

import math
import operator
from collections.abc import Collection
from itertools import pairwise
from typing import Any

import sympy
from lark import Token, Tree
from sympy.logic.boolalg import Boolean

from skm_infer import limits
from skm_infer.distributions.families import FAMILIES
from skm_infer.errors import InputError, Source, suggest
from skm_infer.formats.reactions.functions import FUNCTIONS, as_number, as_test, reciprocal
from skm_infer.formats.reactions.syntax import Line, branches, spell
from skm_infer.network.arithmetic import BadExpression, build, too_deep, too_long
from skm_infer.network.dates import date_symbol
from skm_infer.network.model import FIRST, TIME, FiringCount, symbol

_UNLESS_DECLARED = {"t": TIME, "pi": sympy.pi}
_RELATIONS = {
    "<": sympy.Lt,
    "<=": sympy.Le,
    ">": sympy.Gt,
    ">=": sympy.Ge,
    "==": sympy.Eq,
    "!=": sympy.Ne,
}
_OTHER_SPELLINGS = {"ln": "log", "ceiling": "ceil", "if": "ifelse", "piecewise": "ifelse"}
_LONGEST_WHOLE_NUMBER = 18  # digits


class Expressions:
    """Reads the expressions of one line. `mentions` collects the names met, and where."""

    def __init__(self, line: Line, declared: Collection[str]) -> None:
        self.line = line
        self.declared = declared
        self.mentions: dict[str, Source] = {}
        self.counted: dict[str, Source] = {}  # the reactions named in count()

    def number(self, tree: Tree) -> sympy.Expr:
        """The tree as a number."""
        self.check_extent(tree)
        try:
            return as_number(self._read(tree))
        except BadExpression as error:
            raise error.at(self.line.at(tree)) from None

    def test(self, tree: Tree) -> Boolean:
        """The tree as a condition."""
        self.check_extent(tree)
        try:
            return as_test(self._read(tree))
        except BadExpression as error:
            raise error.at(self.line.at(tree)) from None

    def limit(self, tree: Tree) -> sympy.Expr:
        """The tree as the end of a range, where an undeclared `inf` is infinity."""
        value = self.number(tree)
        for name in {"inf", "Inf"}.difference(self.declared):
            if value in (symbol(name), -symbol(name)):
                del self.mentions[name]
                return value.xreplace({symbol(name): sympy.oo})
        return value

    def start(self, tree: Tree) -> sympy.Expr | None:
        """The tree as a start, where an undeclared `first` is the time of the first row.

        An undeclared `steady` is no time.
        """
        value = self.number(tree)
        if value.has(symbol("steady")) and "steady" not in self.declared:
            if tree.data != "reference":
                cause = "`start steady` takes no time: each experiment is at rest at its first row"
                raise InputError(cause, "Write just: start steady", self.line.at(tree))
            del self.mentions["steady"]
            return None
        if "first" in self.declared or self.mentions.pop("first", None) is None:
            return value
        return value.xreplace({symbol("first"): FIRST})

    def check_extent(self, tree: Tree) -> None:
        """Refuse a tree that is too large or too deep."""
        level, size = [tree], 0
        for _ in range(2 * limits.MAX_NESTING):  # a sign or a division adds a level of its own
            size += len(level)
            level = [child for node in level for child in node.children if isinstance(child, Tree)]
            if size > limits.MAX_EXPRESSION_SIZE:
                raise too_long().at(self.line.at(1))
            if not level:
                return
        raise too_deep().at(self.line.at(1))

    def _read(self, tree: Tree) -> sympy.Basic:
        try:
            return getattr(self, f"_{tree.data}")(*tree.children)
        except BadExpression as error:
            raise error.at(self.line.at(tree)) from None

    def _operand(self, tree: Tree) -> sympy.Expr:
        return as_number(self._read(tree))

    # One method for each kind of tree in the grammar. In a chain, signs and operands alternate.

    def _number(self, token: Token) -> sympy.Number:
        if token.isdigit() and len(token) <= _LONGEST_WHOLE_NUMBER:
            return sympy.Integer(int(token))
        value = float(token)
        is_zero = not token.lower().partition("e")[0].strip("0.")
        if math.isinf(value) or (value == 0 and not is_zero):
            raise BadExpression(
                "this number is too large or too small to compute with",
                "Keep magnitudes between 1e-308 and 1e308, by changing the units if need be.",
            )
        return sympy.Float(value)

    def _date(self, token: Token) -> sympy.Symbol:
        return date_symbol(str(token))

    def _reference(self, token: Token) -> sympy.Expr:
        name = self.line.name(token)
        if name in _UNLESS_DECLARED and name not in self.declared:
            return _UNLESS_DECLARED[name]
        self.mentions.setdefault(name, self.line.at(token))
        return symbol(name)

    def _vector(self, *_: Tree) -> sympy.Expr:
        raise BadExpression(
            "a list cannot stand here",
            "A list gives a value for each label of an index: param N[age] = [1000, 3000]",
        )

    def _signed(self, sign: Token, operand: Tree) -> sympy.Expr:
        return -self._operand(operand) if sign == "-" else self._operand(operand)

    def _sum(self, first: Tree, *rest: Any) -> sympy.Expr:
        head = self._operand(first)
        return build(sympy.Add, head, *map(self._signed, rest[::2], rest[1::2]))

    def _product(self, first: Tree, *rest: Any) -> sympy.Expr:
        factors = [self._operand(first)]
        for sign, tree in zip(rest[::2], rest[1::2], strict=True):
            factor = self._operand(tree)
            if sign == "*":
                factors.append(factor)
            elif factor.is_Number and factor.is_zero:
                remedy = "Correct the divisor."
                raise InputError("this is a division by zero", remedy, self.line.at(sign))
            elif len(factors) == 1 and factors[0].is_Number and factor.is_Number:
                factors = [build(operator.truediv, factors[0], factor)]  # rounded once, not twice
            else:
                factors.append(reciprocal(factor))
        return build(sympy.Mul, *factors)

    def _power(self, base: Tree, _: Token, exponent: Tree) -> sympy.Expr:
        return build(sympy.Pow, self._operand(base), self._operand(exponent))

    def _comparison(self, *chain: Any) -> Boolean:
        pairs = pairwise([self._operand(side) for side in chain[::2]])
        links = zip(chain[1::2], pairs, strict=True)
        return build(sympy.And, *(build(_RELATIONS[str(sign)], *pair) for sign, pair in links))

    def _negated(self, _: Token, test: Tree) -> Boolean:
        return build(sympy.Not, as_test(self._read(test)))

    def _conjunction(self, *tests: Tree) -> Boolean:
        return build(sympy.And, *(as_test(self._read(test)) for test in tests))

    def _disjunction(self, *tests: Tree) -> Boolean:
        return build(sympy.Or, *(as_test(self._read(test)) for test in tests))

    def _call(self, name: Token, *arguments: Tree) -> sympy.Basic:
        if name in ("count", "total"):
            return self._count(name, arguments)
        if name not in FUNCTIONS:
            raise BadExpression(f"there is no function called '{name}'", self._instead(str(name)))
        function, count = FUNCTIONS[name], len(arguments)
        if count > limits.MAX_ARGUMENTS:
            cause = f"{name}() has more arguments than the limit of {limits.MAX_ARGUMENTS}"
            raise BadExpression(cause, "Shorten the call.")
        if not function.accepts(count) or (name == "ifelse" and count % 2 == 0):
            raise BadExpression(
                f"{name}() cannot take {count} argument{'s' * (count != 1)}",
                f"Write it as {name}({', '.join(function.arguments)}).",
            )
        read = self._read if function.takes_tests else self._operand
        return function.make(*[read(argument) for argument in arguments])

    def _count(self, function: str, arguments: tuple[Tree, ...]) -> FiringCount:
        if not 1 <= len(arguments) <= 1 + (function == "count") or arguments[0].data != "reference":
            raise BadExpression(
                f"{function}() takes the name of one reaction",
                "Name the reaction, as in 'infection: S + I -> 2 I : beta', and write "
                "count(infection), count(infection, 7) or total(infection). Add counts to cover "
                "several reactions.",
            )
        token = branches(arguments[0])[0]
        self.counted.setdefault(self.line.name(token), self.line.at(token))
        span = self._operand(arguments[1]) if arguments[1:] else None
        if span is None:
            return FiringCount(self.line.name(token), math.inf if function == "total" else None)
        if not (span.is_number and span.is_positive):
            raise InputError(
                "the span of count() must be a number above 0",
                "Write it as count(death, 7). Add counts to cover several reactions.",
                self.line.at(arguments[1]),
            )
        return FiringCount(self.line.name(token), float(span))

    def _instead(self, name: str) -> str:
        if name in self.declared or name in self.mentions:
            return f"To multiply, write {spell(name)} * (...)."
        if name == "sum":
            return "A sum runs over an index: sum(I[b] for b in age)"
        if name in FAMILIES or name == "mvnormal":
            return "A distribution follows '~', not '=', and stands alone."
        usual = _OTHER_SPELLINGS.get(name)
        hint = (
            f"Did you mean '{usual}'? " if usual else suggest(name, [*FUNCTIONS, "count", "total"])
        )
        return (
            f"{hint}To multiply, write {name} * (...). The functions include exp, log, log10, "
            "sqrt, abs, min, max, sin, cos, tanh, floor, ceil, ifelse, hill and mm."
        )
