"""Numerical questions about expressions, answered at the values that the file gives."""

import math
from collections.abc import Iterable, Mapping

import sympy

from skm_infer.formats.sbml.arithmetic import evaluate
from skm_infer.network.model import TIME, Network, symbol


class Survey:
    """Of a network's declarations. Whatever has no value is NaN."""

    def __init__(self, network: Network) -> None:
        self.definitions = {symbol(item.name): item.expression for item in network.definitions}
        self.parameters = {
            symbol(item.name): math.nan if item.value is None else item.value
            for item in network.parameters
        }
        self.constants = dict(self.parameters)  # and the definitions that only they enter
        for x, expression in self.definitions.items():
            if self.is_constant(expression):
                self.constants[x] = self.constant(expression)
        self._start = self.constants | {TIME: 0.0}
        for state in network.states:
            if isinstance(state.initial, sympy.Expr):
                self._start[symbol(state.name)] = self.constant(state.initial)
        for x, expression in self.definitions.items():
            self._start[x] = self.at_start(expression)

    def is_constant(self, expression: sympy.Basic) -> bool:
        return all(x in self.constants for x in expression.free_symbols)

    def constant(self, expression: sympy.Basic) -> float:
        return evaluate(expression, lambda x: self.constants.get(x, math.nan))

    def at_start(self, expression: sympy.Basic) -> float:
        return evaluate(expression, lambda x: self._start.get(x, math.nan))

    def can_be_positive(self, expression: sympy.Expr, given: Mapping[sympy.Symbol, float]) -> bool:
        """Whether the expression is positive at any of a few states that agree with `given`."""
        return any(self._probe(expression, given, level) > 0 for level in (1.0, 1e3, 1e6))

    def reach(
        self, expressions: Iterable[sympy.Basic], stop: Iterable[sympy.Symbol] = ()
    ) -> set[sympy.Symbol]:
        """The symbols that the expressions name, also through definitions not in `stop`."""
        found: set[sympy.Symbol] = set()
        closed, pending = set(stop), list(expressions)
        while pending:
            for x in pending.pop().free_symbols - found:
                found.add(x)
                if x in self.definitions and x not in closed:
                    pending.append(self.definitions[x])
        return found

    def _probe(
        self, expression: sympy.Expr, given: Mapping[sympy.Symbol, float], level: float
    ) -> float:
        known = dict(given)

        def value_of(x: sympy.Symbol) -> float:
            if x in self.parameters:
                value = self.parameters[x]
                return value if abs(value) > 0 else 1.0  # a switched-off term may be switched on
            if x not in known:
                known[x] = (
                    evaluate(self.definitions[x], value_of) if x in self.definitions else level
                )
            return known[x]

        return evaluate(expression, value_of)
