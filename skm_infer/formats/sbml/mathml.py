"""The walk from a MathML tree to a sympy expression, with function definitions written out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import libsbml
import sympy

from skm_infer.errors import InputError, suggest
from skm_infer.formats.sbml.arithmetic import call, divide, number
from skm_infer.formats.sbml.document import Document
from skm_infer.formats.sbml.operators import CONSTANTS, OPERATORS, as_number, as_test
from skm_infer.limits import MAX_CHOICES_IN_CONDITION, MAX_FUNCTION_EXPANSION
from skm_infer.network.arithmetic import extent

_TESTING = (libsbml.AST_FUNCTION_QUOTIENT, libsbml.AST_FUNCTION_REM)  # they test a sign
_SIMPLIFY = "Break the formula into smaller ones."
# Functions that COPASI and others write as placeholders, and explain in an annotation.
_RATE_OF = re.compile(r"sbml.org/annotations/symbols.*wiki/Derivative", re.S)
_RANDOM = re.compile(r"sbml.org/annotations/distribution")


class Meanings(Protocol):
    """What the model's ids stand for."""

    time: sympy.Expr

    def value(self, identifier: str) -> sympy.Expr: ...

    def rate(self, identifier: str) -> sympy.Expr: ...


@dataclass(frozen=True)
class _Scope:
    """`bound` holds local parameters or a function's arguments. They hide the model's ids."""

    meanings: Meanings
    bound: Mapping[str, sympy.Basic]
    aliases: Mapping[str, str] = field(default_factory=dict)  # arguments that were plain ids

    def identifier(self, node: libsbml.ASTNode) -> str | None:
        """The id in the model that a node is, if it is one."""
        if node.getType() != libsbml.AST_NAME:
            return None
        name = node.getName().strip()
        return self.aliases.get(name) if name in self.bound else name


class Translator:
    """Translates one document's formulas, within one budget for expanding its functions."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._functions = {f.getId(): f for f in document.model.getListOfFunctionDefinitions()}
        self._costs: dict[str, int | None] = {}  # None while one is being worked out
        self._budget = MAX_FUNCTION_EXPANSION
        self._depth = 0  # of calls

    def translate(
        self,
        math: libsbml.ASTNode,
        owner: libsbml.SBase,
        meanings: Meanings,
        bound: Mapping[str, sympy.Basic] | None = None,
    ) -> sympy.Basic:
        """A number or a test. Whatever cannot be translated is refused by the id of `owner`."""
        try:
            result = self._walk(math, _Scope(meanings, bound or {}))
            if result.has(sympy.AccumBounds):  # such as the sine of infinity
                raise InputError("the formula has no real value", "Correct it.")
        except RecursionError:
            cause = "the formula, with those it depends on, is nested too deeply"
            raise self._document.refusal(owner, cause, _SIMPLIFY) from None
        except InputError as error:
            if error.source is not None:
                raise
            raise self._document.refusal(owner, error.cause, error.remedy) from None
        except (TypeError, ValueError) as error:  # sympy's answer to comparing non-real values
            cause = f"the formula has no real value ({error})"
            raise self._document.refusal(owner, cause, "Correct it.") from None
        return result

    def _walk(self, node: libsbml.ASTNode, scope: _Scope) -> sympy.Basic:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            name = node.getName().strip()  # libsbml leaves no-break spaces on
            return scope.bound[name] if name in scope.bound else scope.meanings.value(name)
        if kind == libsbml.AST_NAME_TIME:
            return scope.meanings.time
        if kind in CONSTANTS:
            return CONSTANTS[kind]
        if node.isNumber():
            return _literal(node)
        result = self._compound(node, scope)
        extent(result)  # refuses what is too long, too deep or not real
        return result

    def _compound(self, node: libsbml.ASTNode, scope: _Scope) -> sympy.Basic:
        match node.getType():
            case libsbml.AST_FUNCTION:
                return self._call(node, scope)
            case libsbml.AST_FUNCTION_PIECEWISE:
                return _piecewise([self._walk(child, scope) for child in _children(node)])
            case libsbml.AST_FUNCTION_RATE_OF:
                return _rate_of(node, scope)
            case libsbml.AST_FUNCTION_DELAY:
                return self._delayed(node, scope)
            case libsbml.AST_PLUS | libsbml.AST_MINUS if node.getNumChildren() == 2:
                terms = [sign * as_number(self._walk(term, scope)) for sign, term in _terms(node)]
                return call(sympy.Add, *terms)
        return self._operation(node, scope)

    def _operation(self, node: libsbml.ASTNode, scope: _Scope) -> sympy.Basic:
        name = node.getName() or node.getOperatorName() or "unknown"
        operator = OPERATORS.get(node.getType())
        if operator is None:
            raise InputError(f"the MathML <{name}> is not supported here", "Rewrite the formula.")
        operands = _factors(node) if node.getType() == libsbml.AST_TIMES else _children(node)
        if not operator.fewest <= len(operands) <= operator.most:
            raise InputError(f"<{name}> cannot take {len(operands)} operands", "Correct it.")
        convert = as_test if operator.logical else as_number
        values = [convert(self._walk(operand, scope)) for operand in operands]
        if node.isRelational() or node.getType() in _TESTING:
            _limit_choices(*values)
        return operator.build(*values)

    def _delayed(self, node: libsbml.ASTNode, scope: _Scope) -> sympy.Basic:
        if node.getNumChildren() == 2 and is_zero(node.getChild(1)):
            return self._walk(node.getChild(0), scope)
        raise InputError(
            "the delay function is not supported",
            "Model the delay as a chain of intermediate species.",
        )

    def _call(self, node: libsbml.ASTNode, scope: _Scope) -> sympy.Basic:
        function = self._function(node.getName())
        if _RATE_OF.search(function.getAnnotationString()):
            return _rate_of(node, scope)
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != node.getNumChildren():
            raise InputError(
                f"the function '{function.getId()}' takes {len(names)} arguments, "
                f"not {node.getNumChildren()}",
                "Correct the call.",
            )
        if self._depth == 0:
            self._spend(function)
        given = dict(zip(names, _children(node), strict=True))
        inner = replace(
            scope,
            bound={name: self._walk(child, scope) for name, child in given.items()},
            aliases={
                name: id_ for name, child in given.items() if (id_ := scope.identifier(child))
            },
        )
        self._depth += 1
        try:
            return self._walk(function.getBody(), inner)
        finally:
            self._depth -= 1

    def _function(self, name: str) -> libsbml.FunctionDefinition:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            remedy = f"{suggest(name, self._functions)}Give it a <functionDefinition> with a body."
            raise InputError(f"the function '{name}' is not defined", remedy)
        if _RANDOM.search(function.getAnnotationString()):
            raise InputError(
                f"the function '{name}' draws random numbers, which is not supported",
                "Replace the call with a parameter, and give that a prior.",
            )
        return function

    def _spend(self, function: libsbml.FunctionDefinition) -> None:
        """Charge for a call before it is expanded: forty nested doublings would never end."""
        self._budget -= self._cost(function.getId())
        if self._budget < 0:
            raise InputError(
                f"with the function '{function.getId()}', the model's function calls expand "
                f"past the limit of {MAX_FUNCTION_EXPANSION:,} parts",
                "Put repeated parts into assignment rules.",
            )

    def _cost(self, name: str) -> int:
        if name not in self._costs:
            self._costs[name] = None
            total, pending = 0, [self._function(name).getBody()]
            while pending:
                node = pending.pop()
                pending += _children(node)
                total += self._cost(node.getName()) if node.isUserFunction() else 1
            self._costs[name] = total
        cost = self._costs[name]
        if cost is None:
            raise InputError(f"the function '{name}' calls itself", "Remove the recursion.")
        return cost


def is_zero(node: libsbml.ASTNode) -> bool:
    """Whether a formula is the literal 0."""
    return node.isNumber() and node.getValue() == 0


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _terms(node: libsbml.ASTNode) -> list[tuple[int, libsbml.ASTNode]]:
    """The signed terms of a sum. libsbml nests them in pairs, too deeply for recursion."""
    terms, pending = [], [(1, node)]
    while pending:
        sign, node = pending.pop()
        if node.getType() in (libsbml.AST_PLUS, libsbml.AST_MINUS) and node.getNumChildren() == 2:
            second = -sign if node.getType() == libsbml.AST_MINUS else sign
            pending += [(second, node.getChild(1)), (sign, node.getChild(0))]
        else:
            terms.append((sign, node))
    return terms


def _factors(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The factors of a product. Taken at once, 0.5 * (X - 1) * X is not multiplied out."""
    factors, pending = [], [node]
    while pending:
        node = pending.pop()
        if node.getType() == libsbml.AST_TIMES:
            pending += reversed(_children(node))
        else:
            factors.append(node)
    return factors


def _literal(node: libsbml.ASTNode) -> sympy.Expr:
    if node.getType() == libsbml.AST_RATIONAL:
        return divide(number(node.getNumerator()), number(node.getDenominator()))
    if node.getType() == libsbml.AST_REAL_E:
        # libsbml multiplies by a power of ten, which can miss the nearest double.
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        return number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
    return number(node.getValue())


def _piecewise(parts: list[sympy.Basic]) -> sympy.Expr:
    """`parts` alternates values and tests. Where no test holds, the value is undefined."""
    otherwise = as_number(parts[-1]) if len(parts) % 2 else sympy.nan
    tests = [as_test(test) for test in parts[1::2]]
    for test in tests:
        _limit_choices(test)
    return sympy.Piecewise(*zip(map(as_number, parts[::2]), tests, strict=False), (otherwise, True))


def _limit_choices(*tested: sympy.Basic) -> None:
    if sum(extent(part).choices for part in tested) > MAX_CHOICES_IN_CONDITION:
        cause = f"a test holds more than {MAX_CHOICES_IN_CONDITION} choices of its own, the limit"
        raise InputError(cause, _SIMPLIFY)


def _rate_of(node: libsbml.ASTNode, scope: _Scope) -> sympy.Expr:
    if node.getNumChildren() != 1 or node.getChild(0).getType() != libsbml.AST_NAME:
        raise InputError("rateOf takes one id", "Correct the formula.")
    identifier = scope.identifier(node.getChild(0))
    if identifier is not None:
        return scope.meanings.rate(identifier)
    if scope.bound[node.getChild(0).getName().strip()].is_Atom:  # a local parameter or a number
        return sympy.S.Zero
    raise InputError("rateOf takes one id, not a formula", "Correct the call.")
