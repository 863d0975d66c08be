"""Expressions and reactions in LaTeX. A user's name is always text, never a command."""

import re
import unicodedata
from collections import Counter

import sympy

from skm_infer.network.dates import written_date
from skm_infer.network.indices import split_member
from skm_infer.network.model import TIME, Network, Reaction, symbol


def _command(letter: str) -> str:
    """The name of a Greek letter's command."""
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


_GREEK = {letter: _command(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"}
_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "#$%&_{}"},
        **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "},
        **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    }
)
_STEM_AND_SUBSCRIPT = re.compile(r"([^\W\d_]+)(?:_([A-Za-z0-9]+)|([0-9]+))?")


class Latex:
    """Typesets in a network's names: `beta` as a Greek letter, `c1` and `k_on` with subscripts."""

    def __init__(self, network: Network) -> None:
        typeset = {name: _typeset(written_date(name) or name) for name in network.names}
        uses = Counter([*typeset.values(), r"\pi"])  # c1 and c_1 must not come out alike
        self.symbols = {
            **{symbol(n): self.name(n) if uses[t] > 1 else t for n, t in typeset.items()},
            TIME: self.name(TIME.name) if "t" in typeset else "t",
        }

    @staticmethod
    def name(name: str) -> str:
        """The name letter for letter."""
        return rf"\text{{{name.translate(_ESCAPES)}}}"

    def expression(self, expression: sympy.Basic) -> str:
        """For use in mathematics mode."""
        return sympy.latex(expression, symbol_names=self.symbols, mul_symbol=r"\,")

    def equation(self, reaction: Reaction) -> str:
        """With an alignment mark before the arrow."""
        bursts = (
            rf"\mathrm{{Geometric}}({self.expression(mean)})\,{self.symbols[symbol(name)]}"
            for name, mean in reaction.bursts
        )
        return rf"{self._side(reaction.reactants)} &\to {self._side(reaction.products, *bursts)}"

    def matrix(self, rows: list[list[sympy.Rational]]) -> str:
        """An array, since amsmath's own matrices stop at ten columns."""
        body = r" \\ ".join(" & ".join(map(self.expression, row)) for row in rows)
        return rf"\left(\begin{{array}}{{{'r' * len(rows[0])}}} {body} \end{{array}}\right)"

    def _side(self, terms: tuple[tuple[str, float], ...], *bursts: str) -> str:
        written = (
            ("" if count == 1 else rf"{count:g}\,") + self.symbols[symbol(name)]
            for name, count in terms
        )
        return " + ".join([*written, *bursts]) or r"\emptyset"


def _typeset(name: str) -> str:
    family, labels = split_member(name)
    if labels:
        base = _typeset(family)
        return rf"{f'{{{base}}}' if '_' in base else base}_{{{Latex.name(','.join(labels))}}}"
    if (found := _STEM_AND_SUBSCRIPT.fullmatch(name)) is None:
        return Latex.name(name)
    stem, subscript = _GREEK.get(found[1], found[1]), found[2] or found[3]
    if not stem.isascii():
        return Latex.name(name)
    if stem in _GREEK.values():
        stem = f"\\{stem}"
    elif len(stem) > 1:
        stem = rf"\mathrm{{{stem}}}"
    if subscript is None:
        return stem
    plain = len(subscript) == 1 or subscript.isdigit()
    return f"{stem}_{{{subscript}}}" if plain else rf"{stem}_{{\mathrm{{{subscript}}}}}"
