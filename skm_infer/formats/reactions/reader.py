"""Reaction files to networks: parse, import, read the statements, assemble, check."""

import re
from dataclasses import replace
from pathlib import Path

import sympy
from lark import Tree

from skm_infer import limits
from skm_infer.errors import InputError, Source, suggest
from skm_infer.formats.reactions.assembly import assemble
from skm_infer.formats.reactions.expressions import Expressions
from skm_infer.formats.reactions.imports import find_import, quantities
from skm_infer.formats.reactions.mass_action import check_constants
from skm_infer.formats.reactions.near_misses import check_names
from skm_infer.formats.reactions.statements import MISSPELT_DATE, Statements, declared_names
from skm_infer.formats.reactions.syntax import Line, lines, unquote
from skm_infer.formats.text import plain_characters
from skm_infer.network.checks import check
from skm_infer.network.dates import with_written_dates
from skm_infer.network.hazard_warnings import missing_reactant_warnings
from skm_infer.network.model import Law, Network, Observation, Statement

# The name runs to the last '=' that is not part of a comparison, so it may hold one itself.
_COLUMN = re.compile(r"""\s*(?:("(?:[^"]|"")+")\s*=|(.*[^<>!=\s])\s*=(?!=))""")


def parse_reactions(
    text: str, file: str = "<model>", folder: Path | None = None, count_scale: float | None = None
) -> Network:
    """The checked network of a reaction file's text. `file` names it in messages.

    An import is looked for in `folder`, by default the current one, and `count_scale` applies
    to that import alone. Defaults that depend on the data are left for binding to fill in.
    """
    parsed = _parse(text, file)
    base = _imported(parsed, folder, count_scale, file)
    imported = set(quantities(base))
    written = {name for line, tree in parsed for name in declared_names(line, tree)}
    statements, mentions, counted = _read(parsed, imported | written)

    network = with_written_dates(assemble(base, statements, mentions))
    _require_reactions(network, counted)
    check(network)
    if not network.states and not any(d.reported for d in network.definitions):
        raise InputError("the model has no species", "Add a reaction: X -> 0 : k", Source(file))

    undeclared = {n: at for n, at in mentions.items() if n not in imported and n not in written}
    own = [r for r in network.reactions if r.source is not None and r.source.file == file]
    warnings = (
        *check_constants(network, own),
        *check_names(network, undeclared, written | set(undeclared)),
        *missing_reactant_warnings(network, own),
        *(
            f"{line.at(found.start() + 1)}: {found[0]} is taken as arithmetic. "
            "A date is written as in 2021-03-09."
            for line, _ in parsed
            for found in MISSPELT_DATE.finditer(line.code)
        ),
    )
    return replace(network, warnings=network.warnings + warnings)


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
    known = quantities(network)
    reader = Expressions(line, known)
    expression = reader.number(line.parse("column").children[0])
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


def _parse(text: str, file: str) -> list[tuple[Line, Tree]]:
    parsed, reactions = [], 0
    for line in lines(text, file):
        parsed.append((line, tree := line.parse()))
        reactions += tree.data == "reaction"
        if reactions > limits.MAX_REACTIONS:
            cause = f"the model has more reactions than the limit of {limits.MAX_REACTIONS:,}"
            raise InputError(cause, "Reduce the model.", line.at(1))
    return parsed


def _imported(
    parsed: list[tuple[Line, Tree]], folder: Path | None, count_scale: float | None, file: str
) -> Network:
    if (found := find_import(parsed, folder)) is not None:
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
        if f"{name}_forward" in names:
            remedy = f"Count one direction: {name}_forward or {name}_reverse."
        else:
            remedy = (
                f"{suggest(name, names)}count() takes a reaction, named by a label at the start "
                "of its line: infection: S + I -> 2 I : beta"
            )
        raise InputError(f"there is no reaction called '{name}'", remedy, source)
