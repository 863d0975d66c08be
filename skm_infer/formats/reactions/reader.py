"""Reaction files to networks: import, parse, write out, read the statements, assemble, check."""

import re
from dataclasses import replace
from pathlib import Path

import sympy
from lark import Tree

from skm_infer import limits
from skm_infer.errors import InputError, Source, suggest
from skm_infer.formats.reactions.arrays import Arrays
from skm_infer.formats.reactions.assembly import assemble
from skm_infer.formats.reactions.expansion import Expansion
from skm_infer.formats.reactions.expressions import Expressions
from skm_infer.formats.reactions.imports import find_import
from skm_infer.formats.reactions.indices import read_indices
from skm_infer.formats.reactions.mass_action import check_constants
from skm_infer.formats.reactions.near_misses import check_names
from skm_infer.formats.reactions.statements import (
    MISSPELT_DATE,
    Statements,
    declared_names,
    one_way,
)
from skm_infer.formats.reactions.syntax import Line, lines, unquote
from skm_infer.formats.text import plain_characters
from skm_infer.network.checks import check
from skm_infer.network.dates import with_written_dates
from skm_infer.network.hazard_warnings import missing_reactant_warnings
from skm_infer.network.indices import Indices, meant_by
from skm_infer.network.model import Law, Network, Observation, Statement

# The name runs to the last '=' that is not part of a comparison, so it may hold one itself.
_COLUMN = re.compile(r"""\s*(?:("(?:[^"]|"")+")\s*=|(.*[^<>!=\s])\s*=(?!=))""")


def parse_reactions(
    text: str, file: str = "<model>", folder: Path | None = None, count_scale: float | None = None
) -> Network:
    """The checked network of a reaction file's text. `file` names it in messages.

    An import or a table is looked for in `folder`, by default the current one, and `count_scale`
    applies to the import alone. Defaults that depend on the data are left for binding to fill in.
    """
    found = list(lines(text, file))
    base = _imported(found, folder, count_scale, file)
    indices = read_indices((line for line in found if line.is_index), base.indices)
    arrays = Arrays(indices, folder)
    expansion, compact = Expansion(indices, arrays), _parse(found, indices)
    parsed = expansion.lines(compact)
    base = replace(base, indices=indices).noting(arrays.notes.assumed)
    imported = set(base.names)
    written = {name for line, tree in parsed for name in declared_names(line, tree)}
    statements, mentions, counted = _read(parsed, imported | written)
    undeclared = {n: at for n, at in mentions.items() if n not in imported and n not in written}
    expansion.check_names(imported | written, undeclared)

    network = with_written_dates(assemble(base, statements, mentions))
    _require_reactions(network, counted)
    check(network)
    if not network.states and not any(d.reported for d in network.definitions):
        raise InputError("the model has no species", "Add a reaction: X -> 0 : k", Source(file))

    own = [r for r in network.reactions if r.source is not None and r.source.file == file]
    warnings = (
        *check_constants(network, own),
        *check_names(network, undeclared, written | set(undeclared)),
        *missing_reactant_warnings(network, own),
        *(
            f"{line.at(found.start() + 1)}: {found[0]} is taken as arithmetic. "
            "A date is written as in 2021-03-09."
            for line, _ in compact
            for found in MISSPELT_DATE.finditer(line.code)
        ),
    )
    return network.noting(warnings=warnings)


def parse_column(network: Network, text: str) -> tuple[str, sympy.Expr]:
    """The column and the quantity of "NAME=EXPRESSION", which uses only the network's names."""
    text = plain_characters(text).replace("\n", " ")
    found = _COLUMN.match(text) if len(text) <= limits.MAX_LINE_LENGTH else None
    if found is None:
        raise InputError(
            "this is not NAME=EXPRESSION",
            "Say what a data column measures, as in: --column 'total=M + 2 * D'",
            Source("--column", text=text),
        )
    name = unquote(found[1]) if found[1] else found[2]
    line = Line("--column", None, text[found.end() :])
    known = network.names
    reader = Expressions(line, known)
    expansion = Expansion(network.indices, Arrays(network.indices, None))
    ((_, tree),) = expansion.lines([(line, line.parse("column", _subscripts(network.indices)))])
    expression = reader.number(tree.children[0])
    for used, source in reader.mentions.items():
        if used not in known:
            raise InputError(
                f"the model has nothing called '{used}'",
                f"{suggest(used, known)}For a new parameter, write an 'observe' line instead.",
                source,
            )
    _require_reactions(network, reader.counted)
    observation = Observation((name,), Law("exact", (expression,)), source=line.at(1))
    check(replace(network, observations=(observation,)))
    return name, expression


def _subscripts(indices: Indices) -> set[str]:
    return {*indices, *(label for labels in indices.values() for label in labels)}


def _parse(found: list[Line], indices: Indices) -> list[tuple[Line, Tree]]:
    parsed, reactions, subscripts = [], 0, _subscripts(indices)
    for line in (line for line in found if not line.is_index):
        parsed.append((line, tree := line.parse(None, subscripts)))
        reactions += tree.data == "reaction"
        if reactions > limits.MAX_REACTIONS:
            cause = f"the model has more reactions than the limit of {limits.MAX_REACTIONS:,}"
            raise InputError(cause, "Reduce the model.", line.at(1))
    return parsed


def _imported(
    read: list[Line], folder: Path | None, count_scale: float | None, file: str
) -> Network:
    if (found := find_import(read, folder)) is not None:
        return found.read(count_scale)
    if count_scale is not None and count_scale != 1:
        raise InputError(
            "--count-scale applies to SBML, and this reaction file imports none",
            "Leave the flag out: the amounts in a reaction file are counts already.",
            Source(file),
        )
    return Network(species=(), reactions=())


def _read(
    parsed: list[tuple[Line, Tree]], declared: set[str]
) -> tuple[list[Statement], dict[str, Source], dict[str, Source]]:
    """The statements, then the first place of each name used and of each reaction counted."""
    statements: list[Statement] = []
    mentions: dict[str, Source] = {}
    counted: dict[str, Source] = {}
    for line, tree in parsed:
        reader = Statements(line, declared)
        statements += reader.read(tree)
        for name, source in reader.expressions.mentions.items():
            mentions.setdefault(name, source)
        for name, source in reader.expressions.counted.items():
            counted.setdefault(name, source)
    return statements, mentions, counted


def _require_reactions(network: Network, counted: dict[str, Source]) -> None:
    names = dict.fromkeys(reaction.name for reaction in network.reactions)
    for name, source in counted.items():
        if name in names:
            continue
        if (forward := one_way(name, "forward")) in names:
            remedy = f"Count one direction: {forward} or {one_way(name, 'reverse')}."
        elif members := meant_by(name, list(names)):
            remedy = f"Count one member, such as {members[0]}, or take a sum(...) of them."
        else:
            remedy = (
                f"{suggest(name, names)}count() takes a reaction, named by a label at the start "
                "of its line: infection: S + I -> 2 I : beta"
            )
        raise InputError(f"there is no reaction called '{name}'", remedy, source)
