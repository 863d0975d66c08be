"""Advice in the reaction language, made usable for someone whose model is an SBML file.

Messages are written once, for reaction files. An SBML file has no lines to add to, but a
reaction file that imports it does, so any message that quotes a statement is told how.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from skm_infer.errors import InputError

if TYPE_CHECKING:
    from skm_infer.network.model import Network

_KEYWORDS = "species|param|let|sde|input|start|at|when|observe"
_STATEMENT = re.compile(rf"`(?:{_KEYWORDS})[ `]|(?:: |write |')(?:{_KEYWORDS}) \S+(?: [=~]|\)?$)")
_WHERE = 'go in a reaction file that begins with import "{}" and is given in place of the SBML'


def followable_notes(network: "Network") -> "Network":
    """The network with notes that say where the statements they offer must go.

    They do not name the file, so that they are the same when a run's own copy is resumed.
    """
    if network.sbml_file is None:
        return network
    assumed = network.assumed
    if any(map(_STATEMENT.search, assumed)):
        assumed += (f"the lines offered here {_WHERE.format('FILE.xml')}",)
    warnings = tuple(_followable(text, "FILE.xml") for text in network.warnings)
    return replace(network, assumed=assumed, warnings=warnings)


@contextmanager
def followable_errors(network: "Network") -> Iterator[None]:
    """Add to any refusal's remedy where the statements that it offers must go."""
    try:
        yield
    except InputError as error:
        if network.sbml_file is None:
            raise
        remedy = _followable(error.remedy, Path(network.sbml_file).name)
        raise InputError(error.cause, remedy, error.source) from None


def _followable(message: str, file: str) -> str:
    if not _STATEMENT.search(message):
        return message
    return f"{message.rstrip('.')}. Such lines {_WHERE.format(file)}."
