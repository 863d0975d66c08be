"""Reverse-mode differentiation of straight-line traced code.

Each value remembers the operation that made it. One that was loaded from memory or from a cell
remembers nothing, so a caller follows its own loops backwards and differentiates their bodies.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence

from skm_infer.tracing.values import REAL, Number, Value, equal, is_zero, where

_DIFFERENCE = 1e-6  # relative, for the slope of a function that is called and not traced

# For the adjoint d of a result y, and its operands: what each operand's adjoint gains, if asked.
_RULES: dict[str, Sequence[Callable[..., Number]]] = {
    "fadd": (lambda d, y, a, b: d, lambda d, y, a, b: d),
    "fsub": (lambda d, y, a, b: d, lambda d, y, a, b: -d),
    "fmul": (lambda d, y, a, b: d * b, lambda d, y, a, b: d * a),
    "fdiv": (lambda d, y, a, b: d / b, lambda d, y, a, b: -(d / b) * y),
    "fneg": (lambda d, y, a: -d,),
    "fabs": (lambda d, y, a: where(a < 0, -d, d),),
    "sqrt": (lambda d, y, a: 0.5 * d / y,),
    "exp": (lambda d, y, a: d * y,),
    "log": (lambda d, y, a: d / a,),
    "select": (lambda d, y, a, b, m: where(m, d, 0), lambda d, y, a, b, m: where(m, 0, d)),
}
_LINEAR = ("fadd", "fsub", "fneg", "fabs", "select")


def pull_back(seeds: Iterable[tuple[Number, Number]], inputs: Sequence[Number]) -> list[Number]:
    """The gradient in the inputs of a weighted sum of results. `seeds` pairs them with weights.

    A branch that `where` did not choose counts for nothing, even if its slope is not finite.
    """
    adjoints: dict[Value, Number] = {}
    unchosen: set[Value] = set()  # those that may lie in such a branch
    waiting: list[tuple[int, Value]] = []
    depends = _dependence(inputs)

    def add(x: Value, gain: Number) -> None:
        if x not in adjoints and x.origin:
            heapq.heappush(waiting, (-x.number, x))
        adjoints[x] = adjoints.get(x, 0) + gain

    for result, weight in seeds:
        if not is_zero(weight) and depends(result):
            add(result, weight)
    while waiting:
        y = heapq.heappop(waiting)[1]
        (operation, *operands), d = y.origin, adjoints[y]
        for k, x in enumerate(operands):
            if not depends(x):
                continue
            if callable(operation):
                gain = d * _slope(operation, operands, k)
            else:
                gain = _RULES[operation][k](d, y, *operands)
            if operation not in _LINEAR and (y in unchosen or operation != "fmul"):
                gain = where(equal(d, 0), 0, gain)
            if operation == "select" or y in unchosen:
                unchosen.add(x)
            add(x, gain)
    return [adjoints.get(x, 0) if isinstance(x, Value) else 0 for x in inputs]


def _dependence(inputs: Sequence[Number]) -> Callable[[Number], bool]:
    """A test of whether a number moves smoothly with any of the inputs."""
    known = {x: True for x in inputs if isinstance(x, Value)}

    def depends(number: Number) -> bool:
        path = [number] if isinstance(number, Value) else []
        while path:  # a long sum is too deep for recursion
            y = path[-1]
            is_smooth = (
                y.kind == REAL and y.origin and (callable(y.origin[0]) or y.origin[0] in _RULES)
            )
            operands = [x for x in y.origin[1:] if isinstance(x, Value)] if is_smooth else []
            if y not in known and (open_ := [x for x in operands if x not in known]):
                path += open_
            else:
                known.setdefault(path.pop(), any(known.get(x) for x in operands))
        return isinstance(number, Value) and known[number]

    return depends


def _slope(function: Callable[..., Number], arguments: Sequence[Number], k: int) -> Number:
    step = _DIFFERENCE * (abs(arguments[k]) + _DIFFERENCE)
    low, high = ([*arguments[:k], arguments[k] + s, *arguments[k + 1 :]] for s in (-step, step))
    return (function(*high) - function(*low)) / (2 * step)
