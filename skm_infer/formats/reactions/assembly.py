"""From a file's statements, in any order, to one network."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import chain, count
from typing import TypeVar

from skm_infer.errors import InputError, Source
from skm_infer.formats.reactions.imports import KINDS, Quantity, override
from skm_infer.formats.reactions.statements import Input, Start
from skm_infer.network.model import (
    INTERNAL_NAME,
    Definition,
    Event,
    Network,
    Observation,
    Parameter,
    Reaction,
    Species,
    Statement,
    Variable,
)
from skm_infer.network.usage import point_at

Kind = TypeVar("Kind")


def assemble(base: Network, statements: list[Statement], mentions: Mapping[str, Source]) -> Network:
    """Add the statements to `base`, the imported network. Names not declared become parameters.

    `mentions` holds each name that an expression uses. Species and parameters keep the order
    in which they first appear, after the imported ones.
    """
    declared = _declarations(statements)
    named, base = override(base, declared.values())
    reacting = {name for reaction in _only(Reaction, statements) for name in reaction.participants}
    for name, source in _appearances(statements, mentions):
        implied = (Species if name in reacting else Parameter)(name, source=source)
        named.setdefault(name, declared.get(name, implied))
        if INTERNAL_NAME.fullmatch(name):
            raise InputError(f"'{name}' cannot be a name", "Leave out the brackets.", source)
    _require_species(named, _only(Reaction, statements))
    starts = _only(Start, statements)
    if len(starts) > 1:
        raise _repeated("the start", starts[0], starts[1], "Keep one of the two.")
    return replace(
        base,
        species=_only(Species, named.values()),
        variables=_only(Variable, named.values()),
        parameters=_only(Parameter, named.values()),
        definitions=_in_order_of_use(_only(Definition, named.values())),
        inputs=tuple(item.name for item in _only(Input, named.values())),
        reactions=_reactions(base.reactions, _only(Reaction, statements)),
        events=base.events + _only(Event, statements),
        observations=_observations(base.observations, _only(Observation, statements)),
        start=starts[0].time if starts else base.start,
        is_steady=starts[0].time is None if starts else base.is_steady,
        start_source=starts[0].source if starts else base.start_source,
        assumed=tuple(line for line in base.assumed if not (starts and "start 0" in line)),
    )


def _only(kind: type[Kind], items: Iterable[object]) -> tuple[Kind, ...]:
    return tuple(item for item in items if isinstance(item, kind))


def _repeated(subject: str, first: Statement, second: Statement, remedy: str) -> InputError:
    where = f", first on line {first.source.line}" if first.source else ""
    return InputError(f"{subject} is declared twice{where}", remedy, second.source)


def _declarations(statements: list[Statement]) -> dict[str, Quantity]:
    declared: dict[str, Quantity] = {}
    for new in statements:
        if not isinstance(new, Quantity):
            continue
        if (old := declared.setdefault(new.name, new)) is not new:
            if type(old) is not type(new):
                remedy = f"It cannot be both {KINDS[type(old)]} and {KINDS[type(new)]}: rename one."
            elif isinstance(new, Parameter):
                remedy = "Keep one line. It can hold a value and a prior: param k = 3 ~ gamma(2, 1)"
            else:
                remedy = "Keep one of the two."
            raise _repeated(f"'{new.name}'", old, new, remedy)
    return declared


def _appearances(
    statements: list[Statement], mentions: Mapping[str, Source]
) -> list[tuple[str, Source | None]]:
    """Each name with its place, in the file's order.

    A species is placed by reactions and declarations alone, so that `species` lines at the top
    settle the order of the states. So are variables, definitions and inputs.
    """
    placed: list[tuple[str, Source | None]] = []
    settled: set[str] = set()
    for statement in statements:
        if isinstance(statement, Reaction):
            names = statement.participants
        else:
            names = [statement.name] if isinstance(statement, Quantity) else []
        placed += [(name, statement.source) for name in names]
        settled.update(() if isinstance(statement, Parameter) else names)
    placed += [(name, source) for name, source in mentions.items() if name not in settled]
    return sorted(placed, key=lambda pair: (pair[1].line, pair[1].column) if pair[1] else ())


def _require_species(named: Mapping[str, Quantity], reactions: Iterable[Reaction]) -> None:
    for reaction in reactions:
        for name in reaction.participants:
            if not isinstance(other := named[name], Species):
                raise InputError(
                    f"'{name}' is a species in this reaction, but {KINDS[type(other)]} in "
                    f"{other.source or 'the imported model'}",
                    f"Rename one of the two. An initial count is given as: species {name} = 10",
                    point_at(reaction.source, name),
                )


def _reactions(imported: tuple[Reaction, ...], own: tuple[Reaction, ...]) -> tuple[Reaction, ...]:
    """A reaction replaces the imported one of its name. An unnamed one is R and its position."""
    taken = {reaction.name for reaction in imported + own}
    reactions = {reaction.name: reaction for reaction in imported}
    written: dict[str, Reaction] = {}
    for reaction in own:
        if not reaction.name:
            stem = f"R{len(reactions) + 1}"
            candidates = chain([stem], (f"{stem}_{n}" for n in count(2)))
            reaction = replace(reaction, name=next(c for c in candidates if c not in taken))
        if (first := written.setdefault(reaction.name, reaction)) is not reaction:
            raise _repeated(f"reaction '{reaction.name}'", first, reaction, "Rename one of them.")
        reactions[reaction.name] = reaction
    return tuple(reactions.values())


def _observations(
    imported: tuple[Observation, ...], own: tuple[Observation, ...]
) -> tuple[Observation, ...]:
    """An observation replaces the imported one of its columns."""
    columns = {name for observation in own for name in observation.columns}
    return (*(old for old in imported if not columns.issuperset(old.columns)), *own)


def _in_order_of_use(definitions: tuple[Definition, ...]) -> tuple[Definition, ...]:
    """Each after those that it names. An order that is already so is kept."""
    position = {definition.name: i for i, definition in enumerate(definitions)}
    needs = {
        i: sorted(position[s.name] for s in d.expression.free_symbols if s.name in position)
        for i, d in enumerate(definitions)
    }
    if all(needed < i for i in needs for needed in needs[i]):
        return definitions
    try:
        return tuple(definitions[i] for i in TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = [definitions[i] for i in reversed(error.args[1])]
        names = " needs ".join(f"'{definition.name}'" for definition in circle[:8])
        more = " ..." if len(circle) > 8 else ""
        raise InputError(
            f"'{circle[0].name}' is defined in terms of itself: {names}{more}",
            "Break the circle. A quantity that changes by its own value is an 'sde' variable.",
            circle[0].source,
        ) from None
