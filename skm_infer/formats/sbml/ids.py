"""SBML ids for a network's names, which may be Greek or shared by a species and a reaction."""

import re
import unicodedata
from collections.abc import Iterable

import sympy

from skm_infer.network.model import FIRST, Network, symbol

_VALID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class Ids:
    """A name that is a valid id keeps it. `symbols` covers all that an expression can name."""

    def __init__(self, network: Network) -> None:
        self._taken: set[str] = set()
        self.quantities = self._assign(network.names)
        self.reactions = self._assign([reaction.name for reaction in network.reactions])
        self.counts = {
            x: claim(f"count_{self.reactions[x.reaction]}", self._taken) for x in network.counters
        }
        self.compartment = claim("system", self._taken)
        self.events = [claim(f"event_{i + 1}", self._taken) for i in range(len(network.events))]
        self.symbols: dict[sympy.Symbol, str] = {
            FIRST: claim("first", self._taken),
            **{symbol(name): id_ for name, id_ in self.quantities.items()},
            **self.counts,
        }

    def _assign(self, names: Iterable[str]) -> dict[str, str]:
        valid_first = sorted(names, key=lambda name: not _VALID.fullmatch(name))
        return {name: claim(_spelt_out(name), self._taken) for name in valid_first}


def claim(name: str, taken: set[str]) -> str:
    """The name, numbered if it is taken already. The result is added to `taken`."""
    candidate, copies = name, 1
    while candidate in taken:
        copies += 1
        candidate = f"{name}_{copies}"
    taken.add(candidate)
    return candidate


def _spelt_out(name: str) -> str:
    """β_é becomes beta_e."""
    letters = "".join(map(_in_ascii, unicodedata.normalize("NFKD", name)))
    return letters if _VALID.fullmatch(letters) else f"_{letters}"


def _in_ascii(character: str) -> str:
    if character.isascii() and character.isalnum():
        return character
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek:
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return "" if unicodedata.combining(character) else "_"
