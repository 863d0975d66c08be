"""sympy expressions in the reaction language's own spelling, with every digit of every number."""

import math
from decimal import Decimal
from enum import IntEnum

import sympy

from skm_infer.errors import InputError
from skm_infer.formats.reactions.functions import ONE_ARGUMENT
from skm_infer.formats.reactions.syntax import spell
from skm_infer.network.algebra import Positive, UnitStep
from skm_infer.network.dates import written_date
from skm_infer.network.laws import symbolic
from skm_infer.network.model import FIRST, TIME, FiringCount, Law, Network, Reaction

_FUNCTION_NAMES = {
    **{function: name for name, function in ONE_ARGUMENT.items()},
    **{sympy.Min: "min", sympy.Max: "max", sympy.Mod: "mod", sympy.Xor: "xor", sympy.ITE: "ifelse"},
}
_CONSTANTS = {sympy.E: "exp(1)", sympy.true: "(1 > 0)", sympy.false: "(0 > 1)"}


class _Binding(IntEnum):
    """How tightly a piece of text holds together."""

    OR, AND, NOT, COMPARISON, SUM, PRODUCT, POWER, ATOM = range(8)


Piece = tuple[str, _Binding]


def number(value: float) -> str:
    """The shortest text that reads back as the same double."""
    if not math.isfinite(value):
        return f"{value}()"
    return repr(float(value)).removesuffix(".0")


class Printer:
    """Prints in a network's names, which decide whether `t` and `pi` are free to use."""

    def __init__(self, network: Network, power: str = "^") -> None:
        self.power = power
        named = (*network.parameters, *network.states, *network.definitions)
        self.order = {name: i for i, name in enumerate([*(n.name for n in named), *network.inputs])}
        self.special = {
            **_CONSTANTS,
            TIME: "time()" if "t" in self.order else "t",
            FIRST: "first()" if "first" in self.order else "first",
            sympy.pi: "pi()" if "pi" in self.order else "pi",
        }

    def expression(self, expression: sympy.Basic) -> str:
        """A number-valued expression or a condition."""
        return self._piece(expression)[0]

    def distribution(self, law: Law) -> str:
        """Such as "normal(X, 2)"."""
        if (found := symbolic(law)) is not None:
            return found.text(self.expression)
        entries, size = list(map(self.expression, law.arguments)), math.isqrt(len(law.arguments))
        means, *rows = (
            f"[{', '.join(entries[i : i + size])}]" for i in range(0, len(entries), size)
        )
        return f"mvnormal({means}, [{', '.join(rows)}])"

    def value_or_distribution(self, value: sympy.Expr | Law) -> str:
        """What follows a name: "= 3" or "~ poisson(3)"."""
        if not isinstance(value, Law):
            return f"= {self.expression(value)}"
        if value.family == "exact":
            return f"= {self.expression(value.arguments[0])}"
        return f"~ {self.distribution(value)}"

    def equation(self, reaction: Reaction) -> str:
        """Such as "S + I -> 2 I"."""
        bursts = (f"geometric({self.expression(b)}) {spell(name)}" for name, b in reaction.bursts)
        return f"{_side(reaction.reactants)} -> {_side(reaction.products, *bursts)}"

    def _at_least(self, binding: _Binding, expression: sympy.Basic) -> str:
        text, own = self._piece(expression)
        return text if own >= binding else f"({text})"

    def _piece(self, expression: sympy.Basic) -> Piece:
        if not expression.args:
            return self._atom(expression)
        match expression:
            case sympy.Add():
                return self._sum(expression)
            case sympy.Mul():
                return self._product(expression)
            case sympy.Pow():
                return self._power(expression)
            case sympy.Rel():
                left, right = (self._at_least(_Binding.SUM, side) for side in expression.args)
                return f"{left} {expression.rel_op} {right}", _Binding.COMPARISON
            case sympy.And() | sympy.Or():
                word = type(expression).__name__.lower()
                tests = (self._at_least(_Binding.NOT, test) for test in expression.args)
                return f" {word} ".join(tests), _Binding[word.upper()]
            case sympy.Not():
                return f"not ({self.expression(expression.args[0])})", _Binding.NOT
            case sympy.Piecewise():
                return self._choice(expression)
            case Positive():
                return self._call("max", *expression.args, sympy.S.Zero)
            case UnitStep():
                return self._piece(sympy.Piecewise((1, expression.args[0] >= 0), (0, True)))
        if expression.func not in _FUNCTION_NAMES:
            raise _unwritable(expression)
        return self._call(_FUNCTION_NAMES[expression.func], *expression.args)

    def _atom(self, atom: sympy.Basic) -> Piece:
        if atom in self.special:
            return self.special[atom], _Binding.ATOM
        if isinstance(atom, FiringCount):
            return atom.text(spell), _Binding.ATOM
        if atom.is_Symbol:
            return written_date(atom.name) or spell(atom.name), _Binding.ATOM
        if atom.is_Rational:
            text = str(atom.p) if atom.q == 1 else f"{atom.p}/{atom.q}"
        elif atom.is_Number:  # 2.0 keeps its point: sympy holds it to differ from 2
            text = repr(float(atom)) if atom.is_Float else number(float(atom))
        else:
            raise _unwritable(atom)
        return text, _Binding.PRODUCT if text[0] == "-" or "/" in text else _Binding.ATOM

    def _call(self, name: str, *arguments: sympy.Basic) -> Piece:
        return f"{name}({', '.join(map(self.expression, arguments))})", _Binding.ATOM

    def _choice(self, choice: sympy.Piecewise) -> Piece:
        arguments = [part for value, test in choice.args for part in (test, value)]
        if arguments[-2] is sympy.true:
            return self._call("ifelse", *arguments[:-2], arguments[-1])
        return self._call("ifelse", *arguments, sympy.nan)

    def _sum(self, total: sympy.Add) -> Piece:
        terms = sorted(total.args, key=lambda term: (term.is_number, self._rank(term)))
        texts = [self._at_least(_Binding.SUM, term) for term in terms]
        texts.sort(key=lambda text: text[0] == "-")
        signed = (f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in texts[1:])
        return texts[0] + "".join(signed), _Binding.SUM

    def _product(self, product: sympy.Expr) -> Piece:
        coefficient, factors = product.as_coeff_mul(rational=False)
        top, bottom = abs(coefficient).as_numer_denom()
        above, below = [top] * (top != 1), [bottom] * (bottom != 1)
        for factor in sorted(factors, key=self._rank):
            if _is_divisor(factor):
                below.append(factor.base if factor.exp == -1 else _inverse(factor))
            else:
                above.append(factor)
        text = " * ".join(self._at_least(_Binding.POWER, factor) for factor in above) or "1"
        text += "".join(f" / {self._at_least(_Binding.POWER, factor)}" for factor in below)
        return ("-" if coefficient.is_extended_negative else "") + text, _Binding.PRODUCT

    def _power(self, power: sympy.Pow) -> Piece:
        if _is_divisor(power):
            return self._product(power)
        if power.exp is sympy.S.Half:
            return self._call("sqrt", power.base)
        base, exponent = (self._at_least(_Binding.ATOM, part) for part in power.args)
        return f"{base}{self.power}{exponent}", _Binding.POWER

    def _rank(self, part: sympy.Basic) -> tuple[list[int], bool]:
        """Parameters before species, and each in the network's order, as people write them."""
        positions = (self.order.get(s.name, len(self.order)) for s in part.free_symbols)
        return sorted(positions, reverse=True), not part.is_Symbol


def _is_divisor(factor: sympy.Basic) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Rational and factor.exp.is_negative)


def _inverse(power: sympy.Pow) -> sympy.Pow:
    return sympy.Pow(power.base, -power.exp, evaluate=False)


def _side(terms: tuple[tuple[str, float], ...], *bursts: str) -> str:
    return " + ".join([*(_term(name, number) for name, number in terms), *bursts]) or "0"


def _term(name: str, coefficient: float) -> str:
    # No exponent here: 1e-05 X would begin with one of the species e.
    return spell(name) if coefficient == 1 else f"{Decimal(number(coefficient)):f} {spell(name)}"


def _unwritable(part: sympy.Basic) -> InputError:
    return InputError(
        f"the reaction language has no way to write {type(part).__name__}",
        "Keep this model in the form that it came in.",
    )
