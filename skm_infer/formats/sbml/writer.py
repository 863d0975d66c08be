"""A `Network` as SBML Level 3 Version 2, with species as counts in one compartment of size 1."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element, indent, tostring

import sympy

from skm_infer.formats.reactions.printing import Printer
from skm_infer.formats.sbml.annotation_writer import annotation, central_value, laws
from skm_infer.formats.sbml.ids import Ids
from skm_infer.formats.sbml.markup import element, mathml
from skm_infer.formats.sbml.repeats import next_times, without_repeats
from skm_infer.network import dates
from skm_infer.network.algebra import with_burst_flows
from skm_infer.network.model import (
    TIME,
    Event,
    FiringCount,
    Law,
    Network,
    Observation,
    Reaction,
    symbol,
)
from skm_infer.network.usage import expressions

_CORE_NAMESPACE = "http://www.sbml.org/sbml/level3/version2/core"


def write_sbml(network: Network) -> str:
    """The file's text, in ASCII. Its notes repeat `export_warnings`."""
    notes, repeats = _notes(export_warnings(network)), next_times(network)
    origin, dated = _origin(network), [p.name for p in network.parameters if p.is_date]
    network = without_repeats(_counts_in_observations_only(network), repeats)
    bursting = [reaction for reaction in network.reactions if reaction.bursts]
    network = with_burst_flows(dates.on_calendar(network, origin))
    ids = Ids(network)
    size = {"spatialDimensions": "3", "size": "1", "constant": "true"}
    model = element(
        "model",
        *notes,
        annotation(network, ids, repeats, dict.fromkeys(dated, origin), bursting),
        *_list("Compartments", [element("compartment", id=ids.compartment, **size)]),
        *_list("Species", _species(network, ids)),
        *_list("Parameters", _parameters(network, ids)),
        *_list("InitialAssignments", _initial_assignments(network, ids)),
        *_list("Rules", _rules(network, ids)),
        *_list("Reactions", _reactions(network, ids)),
        *_list("Events", _events(network, ids)),
        substanceUnits="item",
        extentUnits="item",
    )
    root = element("sbml", model, xmlns=_CORE_NAMESPACE, level="3", version="2")
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root).decode()}\n'


def export_warnings(network: Network) -> list[str]:
    """Each way in which a tool that skips the annotation would read another model."""
    uncertain = [s.name for s in network.states if isinstance(s.initial, Law)]
    valueless = [p.name for p in network.parameters if p.value is None]
    valueless += [species.name for species in network.species if species.initial is None]
    affected = {
        "see only the drift, not the noise, of": [
            v.name for v in network.variables if v.noise != 0
        ],
        "see molecules made singly at the same mean rate, not the bursts of": [
            r.name for r in network.reactions if r.bursts
        ],
        "see one central value, not a random one, where an event sets": sorted(
            {name for event in network.events for name, _ in event.draws}
        ),
        "see no noise on the rate of": [r.name for r in network.reactions if r.noise != 0],
        "see one central value, not a distribution, as the initial value of": uncertain,
        "see a parameter without a value in place of the input": list(network.inputs),
        "see one value, not one for each group, of": [
            p.name for p in network.parameters if p.group
        ],
        "cannot simulate until they are given a value for": valueless,
        "may fire simultaneous events in any order, which matters for": _contested(network),
    }
    warnings = [
        f"other tools {what} {', '.join(names)}" for what, names in affected.items() if names
    ]
    if dates.first_date(network):
        warnings.append(f"other tools see dates as days from {dates.date_text(_origin(network))}")
    if network.is_steady:
        warnings.append("other tools start from the stated counts, not from the stationary law")
    start = network.start
    if start and dates.start_day(network) is None:
        text = Printer(network).expression(start) if isinstance(start, sympy.Expr) else f"{start:g}"
        warnings.append(f"other tools start at time 0, not {text}")
    return warnings


def _origin(network: Network) -> float:
    """The day number of time 0: the start's, or else that of the earliest date."""
    start, first = dates.start_day(network), dates.first_date(network)
    return start if start is not None else (first and first.value) or 0.0


def _contested(network: Network) -> list[str]:
    """The states that one event sets, and that another sets or reads, maybe at the same time."""
    found: set[str] = set()
    together: dict[sympy.Expr, list[Event]] = {}
    for event in network.events:
        if _is_once(event):
            together.setdefault(sympy.Float(event.time), []).append(event)
    any_time = [event for event in network.events if not _is_once(event)]
    for events in (any_time, *(group + any_time for group in together.values())):
        touched = Counter(name for event in events for name in _touched(network, event))
        found |= {name for event in events for name, _ in event.assignments if touched[name] > 1}
    return sorted(found)


def _is_once(event: Event) -> bool:
    return event.time is not None and event.time.is_Number and event.every is None


def _touched(network: Network, event: Event) -> set[str]:
    read = (x.name for _, value in event.assignments for x in network.inline(value).free_symbols)
    return {*read, *(name for name, _ in event.assignments)}


def _counts_in_observations_only(network: Network) -> Network:
    """Write out the definitions that count firings, which no assignment rule could."""
    written = {
        symbol(definition.name): whole
        for definition in network.definitions
        if (whole := network.inline(definition.expression)).atoms(FiringCount)
    }

    def rewritten(observation: Observation) -> Observation:
        arguments = tuple(argument.xreplace(written) for argument in expressions(observation))
        return replace(
            observation, distribution=replace(observation.distribution, arguments=arguments)
        )

    return replace(
        network,
        definitions=tuple(d for d in network.definitions if symbol(d.name) not in written),
        observations=tuple(map(rewritten, network.observations)),
    )


def _list(kind: str, items: Iterable[Element]) -> list[Element]:
    """A <listOf...>, or nothing in place of an empty one."""
    found = element(f"listOf{kind}", *items)
    return [found] if len(found) else []


def _notes(warnings: list[str]) -> list[Element]:
    body = element("body", xmlns="http://www.w3.org/1999/xhtml")
    for warning in warnings:
        body.append(element("p"))
        body[-1].text = f"Written by skm-infer; {warning}."
    return [element("notes", body)] if warnings else []


def _flag(value: bool) -> str:
    return "true" if value else "false"


def _literal(value: sympy.Expr | float | None) -> str | None:
    """The attribute for a plain, finite number. Anything else needs an initial assignment."""
    if value is None or (
        isinstance(value, sympy.Expr) and not (value.is_Number and value.is_finite)
    ):
        return None
    return repr(float(value)).removesuffix(".0")


def _named(tag: str, name: str, id_: str, *children: Element, **attributes: str | None) -> Element:
    return element(tag, *children, id=id_, name=None if name == id_ else name, **attributes)


def _species(network: Network, ids: Ids) -> Iterator[Element]:
    for species in network.species:
        yield _named(
            "species",
            species.name,
            ids.quantities[species.name],
            compartment=ids.compartment,
            initialAmount=None
            if species.initial is None
            else _literal(central_value(species.initial)),
            hasOnlySubstanceUnits="true",
            boundaryCondition="false",
            constant="false",
        )


def _parameters(network: Network, ids: Ids) -> Iterator[Element]:
    for name, value, constant in (
        *((parameter.name, parameter.value, True) for parameter in network.parameters),
        *((name, None, True) for name in network.inputs),
        *(
            (variable.name, central_value(variable.initial), False)
            for variable in network.variables
        ),
        *((definition.name, None, False) for definition in network.definitions),
    ):
        id_ = ids.quantities[name]
        yield _named("parameter", name, id_, value=_literal(value), constant=_flag(constant))


def _initial_assignments(network: Network, ids: Ids) -> Iterator[Element]:
    for state in network.states:
        if state.initial is not None and _literal(value := central_value(state.initial)) is None:
            math = mathml(value, ids.symbols)
            yield element("initialAssignment", math, symbol=ids.quantities[state.name])


def _rules(network: Network, ids: Ids) -> Iterator[Element]:
    for definition in network.definitions:
        math = mathml(definition.expression, ids.symbols)
        yield element("assignmentRule", math, variable=ids.quantities[definition.name])
    assigned = {name for event in network.events for name, _ in event.assignments}
    for variable in network.variables:
        if variable.drift != 0 or variable.name not in assigned:
            math = mathml(variable.drift, ids.symbols)
            yield element("rateRule", math, variable=ids.quantities[variable.name])


def _reactions(network: Network, ids: Ids) -> Iterator[Element]:
    species = {symbol(species.name) for species in network.species}
    for reaction, law in zip(network.reactions, laws(network), strict=True):
        sides = {symbol(name) for name, _ in reaction.reactants + reaction.products}
        modifiers = sorted(
            ids.symbols[x] for x in network.inline(law).free_symbols & species - sides
        )
        yield _named(
            "reaction",
            reaction.name,
            ids.reactions[reaction.name],
            *_sides(reaction, ids),
            *_list(
                "Modifiers", (element("modifierSpeciesReference", species=m) for m in modifiers)
            ),
            element("kineticLaw", mathml(law, ids.symbols)),
            reversible=_flag(reaction.only_ode is not None),
        )


def _sides(reaction: Reaction, ids: Ids) -> Iterator[Element]:
    for kind, side in ("Reactants", reaction.reactants), ("Products", reaction.products):
        references = (
            element(
                "speciesReference",
                species=ids.quantities[name],
                stoichiometry=_literal(coefficient),
                constant="true",
            )
            for name, coefficient in side
        )
        yield from _list(kind, references)


def _events(network: Network, ids: Ids) -> Iterator[Element]:
    for event, id_ in zip(network.events, ids.events, strict=True):
        assignments = (
            element("eventAssignment", mathml(value, ids.symbols), variable=ids.quantities[name])
            for name, value in event.assignments
        )
        yield element(
            "event",
            _trigger(event, network.start if isinstance(network.start, float) else 0.0, ids),
            *_list("EventAssignments", assignments),
            id=id_,
            useValuesFromTriggerTime=_flag(event.uses_trigger_values),
        )


def _trigger(event: Event, start: float, ids: Ids) -> Element:
    condition, fires_at_start = event.condition, event.fires_at_start
    if event.time is not None:
        condition = sympy.Ge(TIME, event.time)
        fires_at_start = not (event.time.is_Number and event.time < start)
    math = mathml(condition, ids.symbols)
    flags = {"initialValue": _flag(not fires_at_start), "persistent": _flag(event.persistent)}
    return element("trigger", math, **flags)
