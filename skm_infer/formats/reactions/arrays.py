"""The vectors and matrices that give a family its values: in brackets, or in a file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from lark import Token, Tree

from skm_infer.errors import InputError, listed
from skm_infer.formats.reactions.imports import named_path
from skm_infer.formats.reactions.syntax import Line, branches, unquote
from skm_infer.formats.tables.cells import Notes, as_text
from skm_infer.network.indices import Indices

_TABLE = re.compile(r".*\.(csv|tsv|tab|txt|dat|xls[xm]?|ods)['\"]", re.IGNORECASE)


def is_array(item: Tree) -> bool:
    """Whether a declaration's value is a vector, a matrix or the name of a table."""
    value = item.children[1] if len(item.children) > 1 else None
    return isinstance(value, Tree) and (value.data == "vector" or _table(item) is not None)


def _table(item: Tree) -> Token | None:
    """The file that a declaration names. Outside `param`, its ending tells it from a name."""
    match item.children:
        case [Tree(data="subscripted"), Tree(data="reference", children=[Token() as token]), *_]:
            is_file = item.data == "parameter" or _TABLE.fullmatch(token)
            return token if token.type == "QUOTED" and is_file else None
    return None


class Arrays:
    """Looks up entries, reading each table once. `notes` gathers what the user is to be told."""

    def __init__(self, indices: Indices, folder: Path | None) -> None:
        self._indices, self._folder, self.notes = indices, folder or Path(), Notes()
        self._tables: dict[tuple, dict[tuple[str, ...], float]] = {}

    def entry(
        self, line: Line, family: str, array: Tree, chosen: Sequence[tuple[str, str]]
    ) -> Tree | str:
        """The expression or the number at a label of each of some indices."""
        if not chosen:
            remedy = f"Declare it over an index: {family}[age] = [1, 2, 3]"
            raise InputError(f"'{family}' takes one value here", remedy, line.at(array))
        if array.data != "vector":
            return self._from_table(line, family, branches(array)[0], chosen)
        for index, label in chosen:
            labels = self._indices[index]
            count = len(array.children) if array.data == "vector" else "a single value"
            if count != len(labels):
                raise InputError(
                    f"'{family}' needs a list of {len(labels)} here, one for each label of "
                    f"'{index}', and has {count}",
                    f"The labels are {listed(labels)}. A matrix is a list of its rows: "
                    "[[1, 2], [3, 4]]",
                    line.at(array),
                )
            array = branches(array)[labels.index(label)]
        return array

    def _from_table(
        self, line: Line, family: str, token: Token, chosen: Sequence[tuple[str, str]]
    ) -> str:
        from skm_infer.formats.tables.arrays import read_array

        indices, labels = zip(*chosen, strict=True)
        if (key := (family, token, indices)) not in self._tables:
            path = named_path(line, unquote(token), self._folder)
            if not os.path.isfile(path):
                remedy = "Check the path. It is taken from the folder of the reaction file."
                raise InputError(f"there is no file '{path}'", remedy, line.at(token))
            axes = [(index, self._indices[index]) for index in indices]
            self._tables[key] = read_array(path, family, axes, self.notes)
        return as_text(self._tables[key][labels])
