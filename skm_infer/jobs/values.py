"""Readers of one setting's value, whether it was typed, written in YAML or passed in Python.

Each returns the plain value, or raises `ValueError` with a phrase that completes "Give ...".
"""

import math
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from numbers import Integral, Real
from typing import Any

from skm_infer.formats.text import plain_characters

Reader = Callable[[Any], Any]

_AVOGADRO = 6.02214076e23
_SWITCH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def number(expected: str = "a number", holds: Callable[[float], bool] = math.isfinite) -> Reader:
    """Finite numbers for which `holds` is true."""

    def read(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, str | Real):
            raise ValueError(expected)
        try:
            result = float(plain_characters(value) if isinstance(value, str) else value)
        except (ValueError, OverflowError):
            raise ValueError(expected) from None
        if not (math.isfinite(result) and holds(result)):
            raise ValueError(expected)
        return result

    return read


positive = number("a number above 0", lambda value: value > 0)


def whole(least: int, most: int) -> Reader:
    """Whole numbers in a range. 1e4 is one."""
    expected = f"a whole number from {least} to {most:,}"

    def read(value: Any) -> int:
        # Digits bypass float, which would round a long seed.
        is_digits = isinstance(value, str) and value.strip().isdecimal() and len(value) < 100
        if is_digits or (isinstance(value, Integral) and not isinstance(value, bool)):
            result = int(value)
        else:
            result = int(number(expected, float.is_integer)(value))
        if not least <= result <= most:
            raise ValueError(expected)
        return result

    return read


def moment(value: Any, expected: str = "a number, or a date such as 2020-01-31") -> float | str:
    """A time on the model's scale, or a date in ISO 8601."""
    try:
        return number(expected)(value)
    except ValueError:
        with suppress(ValueError):
            return datetime.fromisoformat(plain_characters(str(value)).strip()).isoformat()
        raise


def choice(*options: str) -> Reader:
    """One of some words, in any letter case."""

    def read(value: Any) -> str:
        word = str(value).strip().lower()
        if word not in options:
            raise ValueError(f"{', '.join(options[:-1])} or {options[-1]}")
        return word

    return read


def switch(value: Any) -> bool:
    """On or off."""
    if (word := str(value).lower()) not in _SWITCH:
        raise ValueError("true or false")
    return _SWITCH[word]


def text(value: Any) -> str:
    """A name. YAML turns some names into numbers, so those are names too."""
    if isinstance(value, bool) or not isinstance(value, str | Real) or value == "":
        raise ValueError("a name, in quotes if need be")
    return str(value)


def path(value: Any) -> str:
    """The path of a file or folder."""
    written = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(written, bool) or not isinstance(written, str | int):
        raise ValueError("a path")
    if written == "" or "\0" in str(written):
        raise ValueError("a path")
    return os.path.expanduser(str(written))


def names(value: Any) -> list[str]:
    """Names in a list, or with commas between them."""
    found = [_unquoted(name.strip()) for item in _items(value) for name in _pieces(text(item))]
    if not found or not all(found):
        raise ValueError("names with commas between them")
    return list(dict.fromkeys(found))


def name_or_names(value: Any) -> str | list[str]:
    """Column names, left as they were written: a column's name may hold a comma."""
    found = [text(item) for item in _items(value)]
    return found[0] if len(found) == 1 else found


def assignments(value: Any) -> dict[str, float | str]:
    """Numbers or dates by name, from a mapping or from NAME=VALUE texts, which commas may join.

    A name may stand between quotation marks, as it does in a reaction file.
    """
    expected = "NAME=VALUE with a number for VALUE, such as beta=0.5"
    if not _is_mapping(value):
        value = [piece for item in _items(value) for piece in _split_assignments(item)]
    pairs = _pairs(value, expected)
    return {_unquoted(plain_characters(name)): moment(given, expected) for name, given in pairs}


def formulas(value: Any) -> list[str]:
    """NAME=EXPRESSION texts, from those or from a mapping. The model's reader parses them."""
    if _is_mapping(value):
        return [f"{name}={expression}" for name, expression in value.items()]
    _pairs(value, "NAME=EXPRESSION, such as total=M+2*D")
    return list(_items(value))


def count_scale(value: Any) -> float:
    """Molecules per unit of substance."""
    if isinstance(value, str) and value.strip().lower() == "avogadro":
        return _AVOGADRO
    return number("a number above 0, or avogadro", lambda scale: scale > 0)(value)


def scheduler(value: Any) -> Any:
    """A scheduler's address, or a dask client."""
    if not (isinstance(value, str) and value.strip()) and not hasattr(value, "submit"):
        raise ValueError("an address such as tcp://127.0.0.1:8786")
    return value


def _is_mapping(value: Any) -> bool:
    """A pandas Series counts as one, as it does for `dict`."""
    return hasattr(value, "keys")


def _items(value: Any) -> list:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _pieces(written: str) -> list[str]:
    """What commas separate, other than those between a name's labels."""
    return re.split(r",(?![^][=]*\])", written)


def _split_assignments(item: Any) -> list:
    """A comma that does not stand between two whole assignments belongs to a name."""
    pieces = _pieces(item) if isinstance(item, str) else [item]
    return pieces if len(pieces) > 1 and all("=" in piece for piece in pieces) else [item]


def _unquoted(name: str) -> str:
    is_quoted = len(name) > 2 and name[0] == name[-1] == '"'
    return name[1:-1].replace('""', '"') if is_quoted else name


def _pairs(value: Any, expected: str) -> list[tuple[str, Any]]:
    if _is_mapping(value):
        return [(str(name), given) for name, given in value.items()]
    pairs = []
    for item in _items(value):
        name, sign, given = item.rpartition("=") if isinstance(item, str) else ("", "", "")
        if not (name.strip() and sign and given.strip()):
            raise ValueError(expected)
        pairs.append((name.strip(), given))
    return pairs
