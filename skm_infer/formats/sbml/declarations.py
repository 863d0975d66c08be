"""A model's species, compartments and parameters, as the network's declarations."""

import math
from graphlib import CycleError, TopologicalSorter

import libsbml
import sympy

from skm_infer.errors import InputError, Source
from skm_infer.formats.sbml.arithmetic import number
from skm_infer.formats.sbml.index import local_parameters
from skm_infer.formats.sbml.operators import ONE
from skm_infer.formats.sbml.quantities import AtStart, Running
from skm_infer.network.model import Definition, Network, Parameter, Species, Variable, symbol

Declaration = Species | Variable | Parameter | Definition


def declare(running: Running, start: AtStart) -> Network:
    """A network that has everything but reactions and events."""
    index = running.index
    ruled = _in_order([_ruled(running, id_) for id_ in index.assignment_rules])
    declared = [
        _declaration(running, start, identifier)
        for identifier in index.elements
        if identifier not in index.assignment_rules and _needs_name(running, identifier)
    ]
    for reaction in index.document.model.getListOfReactions():
        for local in local_parameters(reaction):
            name = index.local_names[reaction.getId(), local.getId()]
            value = number(local.getValue()) if local.isSetValue() else None
            declared.append(_constant(name, value, index.document.source(local)))
    return Network(
        species=tuple(item for item in declared if isinstance(item, Species)),
        reactions=(),
        parameters=tuple(item for item in declared if isinstance(item, Parameter)),
        variables=tuple(item for item in declared if isinstance(item, Variable)),
        definitions=(*(item for item in declared if isinstance(item, Definition)), *ruled),
        start=0.0,
    )


def _needs_name(running: Running, identifier: str) -> bool:
    """Reactions and plain stoichiometries are written out wherever a formula names them."""
    element = running.index.elements[identifier]
    if isinstance(element, libsbml.SpeciesReference):
        return running.index.is_set_by_formula(identifier)
    return not isinstance(element, libsbml.Reaction)


def _declaration(running: Running, start: AtStart, identifier: str) -> Declaration:
    index = running.index
    element = index.elements[identifier]
    name, source = index.name(identifier), index.document.source(element)
    if isinstance(element, libsbml.Species) and identifier not in index.rate_rules:
        return Species(name, start.initial(identifier), source=source)
    if index.is_state(identifier):
        return Variable(name, start.held(identifier), running.drift(identifier), source=source)
    value = start.initial(identifier)
    if value is None and isinstance(element, libsbml.Compartment):
        value = ONE  # reported later, if the size turns out to matter
    return _constant(name, value, source)


def _constant(name: str, value: sympy.Expr | None, source: Source) -> Parameter | Definition:
    if value is None:
        return Parameter(name, source=source)
    if value.is_Number and math.isfinite(value):
        return Parameter(name, float(value), source=source)
    return Definition(name, value, source=source)


def _ruled(running: Running, identifier: str) -> Definition:
    index = running.index
    rule = index.assignment_rules[identifier]
    expression = running.assigned(rule)
    return Definition(index.name(identifier), expression, True, source=index.document.source(rule))


def _in_order(definitions: list[Definition]) -> list[Definition]:
    """SBML's rules may stand in any order. The file's is kept if it will do."""
    by_symbol = {symbol(definition.name): definition for definition in definitions}
    position = {x: i for i, x in enumerate(by_symbol)}
    needs = {
        x: sorted(definition.expression.free_symbols & by_symbol.keys(), key=position.__getitem__)
        for x, definition in by_symbol.items()
    }
    if all(position[earlier] < position[x] for x in needs for earlier in needs[x]):
        return definitions
    try:
        return [by_symbol[x] for x in TopologicalSorter(needs).static_order()]
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"assignment rules go round in a circle: {' needs '.join(map(str, circle))}",
            "Break the circle.",
            by_symbol[circle[0]].source,
        ) from None
