"""A model from a file of either kind. The content decides which, not the file's name."""

import os
from dataclasses import replace
from pathlib import Path

from skm_infer.formats.archives import unpacked
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.syntax import lines
from skm_infer.formats.text import decode, is_markup, read_bytes
from skm_infer.network.model import Network


def read_model(
    path: str | os.PathLike, count_scale: float | None = None, content: bytes | None = None
) -> Network:
    """Read a reaction file or an SBML file. `count_scale` is the molecules in one SBML unit.

    A pipe can be read only once, so a caller that has the file's `content` passes it on.
    """
    file = str(path)
    decoded = decode(unpacked(read_bytes(path) if content is None else content, file), file)
    if is_markup(decoded.text):
        from skm_infer.formats.sbml.reader import parse_sbml

        return replace(parse_sbml(decoded.text, file, count_scale), sbml_file=file)
    network = parse_reactions(decoded.text, file, Path(path).parent, count_scale)
    if decoded.guess and not all(line.uncommented.isascii() for line in lines(decoded.text, file)):
        guess = f"{file} is not UTF-8, and its names are read as {decoded.guess}; save it as UTF-8"
        return network.noting(warnings=[guess])
    return network
