"""Networks to reaction files that read back with the same meaning."""

import math
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

from skm_infer.errors import InputError
from skm_infer.formats.reactions.printing import Printer, number
from skm_infer.formats.reactions.reader import parse_reactions
from skm_infer.formats.reactions.statements import EVENT_OPTIONS, FRACTIONAL
from skm_infer.formats.reactions.syntax import quote, spell
from skm_infer.formats.text import plain_characters
from skm_infer.network.dates import date_text, named_parameters, written_date
from skm_infer.network.indices import split_member
from skm_infer.network.model import (
    Definition,
    Event,
    Network,
    Observation,
    Parameter,
    Reaction,
    Species,
    Variable,
)


def write_reactions(network: Network) -> str:
    """The text of a reaction file. A network that it could not give back is refused."""
    text = "\n\n".join("\n".join(lines) for lines in sections(network).values() if lines) + "\n"
    try:
        read_back = parse_reactions(text, "the converted file")
    except InputError as error:
        cause = f"the model cannot be written as a reaction file: {error.cause}"
        raise InputError(cause, error.remedy, error.source) from None
    for name, read in zip(_names(network), _names(read_back), strict=True):
        if name != read:
            raise InputError(
                f"the name {name!r} cannot be written in a reaction file",
                "Rename it, without line breaks or typographic signs.",
            )
    return text


def sections(network: Network) -> dict[str, list[str]]:
    """The statements under headings. Declarations come first, as they settle the order."""
    printer = Printer(network)
    labels = {label for own in network.indices.values() for label in own}
    return {
        "Indices": [_index(name, own) for name, own in network.indices.items()],
        "Parameters": [_parameter(each, printer, labels) for each in named_parameters(network)],
        "Initial state": [
            *(_species(species, printer) for species in network.species),
            *(_variable(variable, printer) for variable in network.variables),
            *([] if network.start is None else [_start(network, printer)]),
            *(["start steady"] if network.is_steady else []),
        ],
        "Inputs": [f"input {spell(name)}" for name in network.inputs],
        "Definitions": [_definition(definition, printer) for definition in network.definitions],
        "Reactions": [_reaction(reaction, printer) for reaction in network.reactions],
        "Events": [_event(event, printer) for event in network.events if event.assignments],
        "Observations": [_observation(one, printer) for one in network.observations],
    }


def _names(network: Network) -> list[str]:
    names = (name for name in network.names if not written_date(name))
    return [*names, *(reaction.name for reaction in network.reactions), *network.columns]


def _options(*chosen: str) -> str:
    return f" [{', '.join(chosen)}]" if chosen else ""


def _start(network: Network, printer: Printer) -> str:
    start = network.start
    return f"start {number(start) if isinstance(start, float | int) else printer.expression(start)}"


def _date(day: float) -> str:
    return date_text(math.floor(day)) + (f" + {number(day % 1)}" if day % 1 else "")


def _index(name: str, labels: tuple[str, ...]) -> str:
    first = int(labels[0]) if labels[0].isdecimal() else 0
    if len(labels) > 2 and labels == tuple(map(str, range(first, first + len(labels)))):
        return f"index {spell(name)} = {first}..{labels[-1]}"
    written = (label if re.fullmatch(r"[\w+-]+", label) else quote(label) for label in labels)
    return f"index {spell(name)} = {', '.join(written)}"


def declared(parameter: Parameter, labels: Collection[str] | None = None) -> str:
    """The name as a `param` line has it, quoted if its bracket would pass for a group."""
    is_plain = labels is None or all(label in labels for label in split_member(parameter.name)[1])
    group = "" if parameter.group is None else f"[{spell(parameter.group)}]"
    return (spell if is_plain else quote)(parameter.name) + group


def _parameter(parameter: Parameter, printer: Printer, labels: set[str]) -> str:
    text = _date if parameter.is_date else number
    value = "" if parameter.value is None else f" = {text(parameter.value)}"
    prior = "" if parameter.prior is None else f" ~ {printer.distribution(parameter.prior)}"
    return f"param {declared(parameter, labels)}{value}{prior}"


def _species(species: Species, printer: Printer) -> str:
    initial = "" if species.initial is None else printer.value_or_distribution(species.initial)
    return f"species {spell(species.name)} {initial}".rstrip()


def _variable(variable: Variable, printer: Printer) -> str:
    terms = (("drift", variable.drift), ("noise", variable.noise))
    motion = ", ".join(f"{word} {printer.expression(term)}" for word, term in terms if term != 0)
    initial = printer.value_or_distribution(variable.initial)
    return f"sde {spell(variable.name)} {initial}{motion and ' : '}{motion}"


def _definition(definition: Definition, printer: Printer) -> str:
    options = _options("reported") if definition.reported else ""
    return f"let {spell(definition.name)} = {printer.expression(definition.expression)}{options}"


def _reaction(reaction: Reaction, printer: Printer) -> str:
    law = f"{':' if reaction.mass_action else '@'} {printer.expression(reaction.rate)}"
    line = f"{spell(reaction.name)}: {printer.equation(_with_positive_sides(reaction))} {law}"
    chosen = [] if reaction.noise == 0 else [f"noise {printer.expression(reaction.noise)}"]
    if reaction.only_ode not in (None, FRACTIONAL):
        reason = " ".join(plain_characters(str(reaction.only_ode)).split())
        chosen.append(f"only_ode {quote(reason)}")
    return line + _options(*chosen)


def _with_positive_sides(reaction: Reaction) -> Reaction:
    """SBML allows a coefficient of 0, and a negative one, which belongs on the other side."""
    sides: list[dict[str, float]] = [defaultdict(int), defaultdict(int)]
    for is_product, side in enumerate((reaction.reactants, reaction.products)):
        for name, coefficient in side:
            if coefficient != 0:
                sides[is_product != (coefficient < 0)][name] += abs(coefficient)
    return replace(reaction, reactants=tuple(sides[0].items()), products=tuple(sides[1].items()))


def _event(event: Event, printer: Printer) -> str:
    words = {"when": event.condition, "at": event.time, "every": event.every, "until": event.until}
    head = (
        f"{word} {printer.expression(part)}" for word, part in words.items() if part is not None
    )
    given = dict(event.assignments) | dict(event.draws)
    assignments = (f"{spell(n)} {printer.value_or_distribution(to)}" for n, to in given.items())
    flags = (event.fires_at_start, event.uses_trigger_values, not event.persistent)
    options = _options(*(name for name, flag in zip(EVENT_OPTIONS, flags, strict=True) if flag))
    return f"{' '.join(head)}: {', '.join(assignments)}{options}"


def _observation(observation: Observation, printer: Printer) -> str:
    columns = ", ".join(map(spell, observation.columns))
    if observation.distribution.family == "mvnormal":
        columns = f"({columns})"
    return f"observe {columns} {printer.value_or_distribution(observation.distribution)}"
