"""The functions of the reaction language, and what each is in sympy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import sympy
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import Boolean

from skm_infer.network.arithmetic import build
from skm_infer.network.model import FIRST, TIME

_TRIGONOMETRIC = [
    f"{inverse}{name}{hyperbolic}"
    for inverse in ("", "a")
    for hyperbolic in ("", "h")
    for name in ("sin", "cos", "tan", "sec", "csc", "cot")
]

# The functions of one argument that are sympy's own. The printer reads this backwards.
ONE_ARGUMENT: dict[str, type[sympy.Function]] = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "floor", "sign", *_TRIGONOMETRIC)},
    "abs": sympy.Abs,
    "ceil": sympy.ceiling,
    "gamma_function": sympy.gamma,  # gamma(2, 1) is a distribution
    "factorial": sympy.factorial,
}


@dataclass(frozen=True)
class Function:
    """`arguments` are for messages. If the last is "...", there may be any number more."""

    arguments: tuple[str, ...]
    make: Callable[..., sympy.Basic]
    takes_tests: bool = False

    def accepts(self, count: int) -> bool:
        """Whether a call may have so many arguments."""
        if self.arguments[-1:] == ("...",):
            return count >= len(self.arguments) - 1
        return count == len(self.arguments)


def as_number(value: sympy.Basic) -> sympy.Expr:
    """A test counts as 1 where it holds and 0 elsewhere."""
    return value if isinstance(value, sympy.Expr) else _ifelse(value, sympy.S.One, sympy.S.Zero)


def as_test(value: sympy.Basic) -> Boolean:
    """A number holds where it is not 0."""
    return build(sympy.Ne, value, sympy.S.Zero) if isinstance(value, sympy.Expr) else value


def reciprocal(value: sympy.Expr) -> sympy.Expr:
    """1 / value."""
    return build(sympy.Pow, value, sympy.S.NegativeOne)


def _ifelse(*arguments: sympy.Basic) -> sympy.Expr:
    tests = [*map(as_test, arguments[:-1:2]), sympy.true]
    values = map(as_number, (*arguments[1::2], arguments[-1]))
    return build(sympy.Piecewise, *map(partial(build, ExprCondPair), values, tests))


def _hill(x: sympy.Expr, top: sympy.Expr, half: sympy.Expr, n: sympy.Expr) -> sympy.Expr:
    return _saturating(build(sympy.Pow, x, n), top, build(sympy.Pow, half, n))


def _saturating(x: sympy.Expr, top: sympy.Expr, half: sympy.Expr) -> sympy.Expr:
    return build(sympy.Mul, top, x, reciprocal(build(sympy.Add, half, x)))


def _log10(x: sympy.Expr) -> sympy.Expr:
    if x.is_number:  # exact at powers of ten, which a quotient of rounded logarithms is not
        return build(lambda value: sympy.log(value, 10), x)
    return build(sympy.Mul, build(sympy.log, x), 1 / sympy.log(10))


def _unevaluated(function: Callable, *arguments: sympy.Expr) -> sympy.Expr:
    """sympy is slow to compare symbols, and rewrites abs() in terms of complex parts."""
    constant = all(argument.is_number for argument in arguments)
    return build(function if constant else partial(function, evaluate=False), *arguments)


FUNCTIONS: dict[str, Function] = {
    **{name: Function(("x",), partial(build, f)) for name, f in ONE_ARGUMENT.items()},
    "abs": Function(("x",), partial(_unevaluated, sympy.Abs)),
    "log10": Function(("x",), _log10),
    "sqrt": Function(("x",), lambda x: build(sympy.Pow, x, sympy.S.Half)),
    "min": Function(("a", "b", "..."), partial(_unevaluated, sympy.Min)),
    "max": Function(("a", "b", "..."), partial(_unevaluated, sympy.Max)),
    "mod": Function(("x", "period"), partial(_unevaluated, sympy.Mod)),
    "hill": Function(("x", "v", "K", "n"), _hill),
    "mm": Function(("x", "v", "K"), _saturating),
    "ifelse": Function(("test", "a", "b", "..."), _ifelse, takes_tests=True),
    "xor": Function(
        ("a", "b", "..."), lambda *tests: build(sympy.Xor, *map(as_test, tests)), takes_tests=True
    ),
    "time": Function((), lambda: TIME),
    "first": Function((), lambda: FIRST),
    "pi": Function((), lambda: sympy.pi),
    "inf": Function((), lambda: sympy.oo),
    "nan": Function((), lambda: sympy.nan),
}
