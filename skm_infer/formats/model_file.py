"""A model from a file of either kind. The content decides which, not the file's name."""

import os
import re
from pathlib import Path

from skm_infer.formats.reactions.imports import find_import
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.syntax import lines
from skm_infer.formats.text import read_text
from skm_infer.network.model import Network

_MARKUP = re.compile(r"\s*<(?![-=])")  # a reaction may begin with a two-way arrow


def read_model(path: str | os.PathLike, count_scale: float | None = None) -> Network:
    """Read a reaction file or an SBML file. `count_scale` is the molecules in one SBML unit."""
    text = _reaction_text(path)
    if text is not None:
        return parse_reactions(text, str(path), Path(path).parent, count_scale)
    from skm_infer.formats.sbml.reader import read_sbml

    return read_sbml(Path(path), count_scale)


def imported_files(path: str | os.PathLike) -> list[Path]:
    """The other files that `read_model` would read."""
    parsed = [(line, line.parse()) for line in lines(_reaction_text(path) or "", str(path))]
    found = find_import(parsed, Path(path).parent)
    return [] if found is None else [found.path]


def _reaction_text(path: str | os.PathLike) -> str | None:
    """The file's text, or None if it is XML."""
    text = read_text(path)
    return None if _MARKUP.match(text) else text
