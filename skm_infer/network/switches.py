"""Where an integrator must stop, so that it steps over no jump, pulse or trigger.

A switch is an expression that is constant but for jumps. Between two times at which no switch
jumps, every condition keeps its value and every function of time is smooth. States that change
between reactions are said to flow; the clocks among them do so at a steady rate, as time does.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import combinations

import sympy

from skm_infer.network.algebra import Positive, UnitStep
from skm_infer.network.model import TIME

# Where a switch jumps, rounding may flip it back and forth, which would fire an event twice. So
# no two stops are closer than this share of the time, or of a millionth of the whole span.
LEAST_SPACING = 1e-12

_EQUALITY_TOLERANCE = 100 * LEAST_SPACING
# A step is not split within this share of the time of its end, where an equality still holds.
END_MARGIN = 4 * _EQUALITY_TOLERANCE
_STAIRCASES = (sympy.floor, sympy.ceiling, sympy.sign, UnitStep)
_WAVES = (sympy.sin, sympy.cos, sympy.tan, sympy.cot, sympy.sec, sympy.csc)

Slopes = Mapping[sympy.Symbol, sympy.Expr]  # the rate of change of all that flows, time included


def clocks(slopes: Slopes) -> set[sympy.Symbol]:
    """Time, and the states whose rate of change depends on nothing that flows."""
    return {x for x, slope in slopes.items() if slope.free_symbols.isdisjoint(slopes)}


def widen_equalities(condition: sympy.Basic, scales: Slopes) -> sympy.Basic:
    """Let `a == b` hold within rounding, since what flows passes a value without landing on it.

    `scales` has all that flows, and the size of which its rounding errors are a share.
    """
    widened = {}
    for relation in condition.atoms(sympy.Eq, sympy.Ne):
        flowing = sorted(relation.free_symbols & scales.keys(), key=str)
        if flowing and all(isinstance(side, sympy.Expr) for side in relation.args):
            sizes = [*relation.args, *(scales[x] for x in flowing)]
            tolerance = _EQUALITY_TOLERANCE * sympy.Add(*map(_magnitude, sizes))
            compare = sympy.Le if isinstance(relation, sympy.Eq) else sympy.Gt
            gap = _magnitude(relation.lhs - relation.rhs)
            widened[relation] = compare(gap, tolerance, evaluate=False)
    return condition.xreplace(widened)


def switches(
    expressions: Iterable[sympy.Basic], flows: Set[sympy.Symbol], steady: Set[sympy.Symbol]
) -> list[sympy.Basic]:
    """The switches of the expressions, each once and in a fixed order."""
    flowing_in: dict[sympy.Basic, frozenset] = {}
    found: dict[sympy.Basic, None] = {}

    def visit(node: sympy.Basic) -> frozenset:
        if node not in flowing_in:
            own = frozenset([node] if node in flows else [])
            flowing_in[node] = flowing = own.union(*map(visit, node.args))
            if flowing:
                found.update(dict.fromkeys(_jumps(node)))
            if flowing and flowing <= steady:
                found.update(dict.fromkeys(_landmarks(node)))
        return flowing_in[node]

    for expression in expressions:
        visit(expression)
    return [switch for switch in found if not switch.free_symbols.isdisjoint(flows)]


def _jumps(node: sympy.Basic) -> Iterator[sympy.Basic]:
    if node.is_Relational and isinstance(node.lhs, sympy.Expr):
        yield node  # and not the sign of a difference, which rounds otherwise
        for side in node.args:  # the centre of a narrow window, as in abs(X - 5) < 0.01
            if isinstance(side, sympy.Abs) or side.is_Pow:
                yield UnitStep(side.args[0])
    elif isinstance(node, _STAIRCASES):
        yield node
    elif isinstance(node, sympy.Mod):
        # Worked out from the remainder, the quotient jumps at the very same float.
        dividend, divisor = node.args
        yield sympy.floor((dividend - node) / divisor + 0.5, evaluate=False)


def _landmarks(node: sympy.Basic) -> Iterator[sympy.Expr]:
    """Stops at the peaks and corners of a function of time, where error control will see them."""
    if node.is_Add:
        yield UnitStep(node)
        if _is_curved_polynomial(node):
            yield from _landmarks(slope := node.diff(TIME))
            yield UnitStep(slope)
    elif isinstance(node, _WAVES):
        yield sympy.floor(node.args[0] * 2 / sympy.pi, evaluate=False)
    elif isinstance(node, sympy.exp):
        yield UnitStep(node.args[0] + 1)  # the peak of t exp(-t), however short its scale
    elif isinstance(node, sympy.Abs | Positive) or node.is_Pow:
        yield UnitStep(node.args[0])
    elif isinstance(node, sympy.Min | sympy.Max):
        yield from (UnitStep(a - b) for a, b in combinations(node.args, 2))


def _is_curved_polynomial(node: sympy.Expr) -> bool:
    powers = (factor for term in node.args for factor in sympy.Mul.make_args(term))
    has_power = any(factor.is_Pow and factor.base == TIME for factor in powers)
    return has_power and node.is_polynomial(TIME) is True


def _magnitude(value: sympy.Expr) -> sympy.Expr:
    return sympy.Abs(value, evaluate=False)
