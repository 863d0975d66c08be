"""Small SBML documents from short descriptions, and numbers from networks."""

import re

import libsbml
import sympy

from skm_infer.network.algebra import drift, rates
from skm_infer.network.model import TIME, symbol

_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "(assignment|rate|algebraic)Rule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def document(*parts):
    """Level 3 Version 2, with a compartment `cell` of size 1 besides any among `parts`."""
    parts = (compartment("cell", 1), *parts)
    lists = ""
    for tag, name in _LISTS.items():
        if items := [part for part in parts if re.match(f"<{tag}[ >]", part)]:
            lists += f"<listOf{name}>\n" + "\n".join(items) + f"\n</listOf{name}>\n"
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">\n'
        f'<model id="m">\n{lists}</model>\n</sbml>\n'
    )


def math(formula):
    """From libsbml's infix syntax, or from the MathML inside <math>. None gives nothing."""
    if formula is None:
        return ""
    if formula.startswith("<"):
        return MATH.format(formula)
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2].strip()


def tag(name, inside="", **attributes):
    written = "".join(
        f' {key}="{str(value).lower() if isinstance(value, bool) else value}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{name}{written}>{inside}</{name}>"


def compartment(id, size, constant=True, dimensions=3):
    return tag("compartment", id=id, size=size, constant=constant, spatialDimensions=dimensions)


def species(id, amount=None, inside="cell", **attributes):
    defaults = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    return tag("species", id=id, compartment=inside, initialAmount=amount, **defaults | attributes)


def parameter(id, value=None, constant=True):
    return tag("parameter", id=id, value=value, constant=constant)


def function(id, formula):
    return tag("functionDefinition", math(formula), id=id)


def initial(target, formula):
    return tag("initialAssignment", math(formula), symbol=target)


def rule(target, formula):
    return tag("assignmentRule", math(formula), variable=target)


def rate_rule(target, formula):
    return tag("rateRule", math(formula), variable=target)


def reaction(id, equation, law, reversible=False, **local):
    """`equation` is like "2 A + B -> n=3 C", where n is the id of a species reference."""
    inside = ""
    for name, side in zip(("Reactants", "Products"), equation.split("->"), strict=True):
        references = "".join(
            tag(
                "speciesReference",
                id=id_ or None,
                species=x,
                stoichiometry=n or 1,
                constant=not id_,
            )
            for id_, n, x in re.findall(r"(?:(\w+)=)?(?:(-?[\d.]+) )?(\w+)", side)
        )
        inside += tag(f"listOf{name}", references) if references else ""
    locals_ = "".join(tag("localParameter", id=name, value=value) for name, value in local.items())
    locals_ = locals_ and tag("listOfLocalParameters", locals_)
    inside += tag("kineticLaw", math(law) + locals_)
    return tag("reaction", inside, id=id, reversible=reversible)


def event(trigger, id="E", extra="", initially=True, persistent=True, early=True, **assignments):
    setters = "".join(tag("eventAssignment", math(f), variable=x) for x, f in assignments.items())
    inside = tag("trigger", math(trigger), initialValue=initially, persistent=persistent)
    inside += extra + tag("listOfEventAssignments", setters)
    return tag("event", inside, id=id, useValuesFromTriggerTime=early)


def validation_errors(text):
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    faults = map(document.getError, range(document.getNumErrors()))
    return [fault.getMessage() for fault in faults if fault.isError() or fault.isFatal()]


def value(network, expression, time=0.0, **given):
    """An expression at the network's values and initial state, but for those `given`."""
    known = {symbol(p.name): p.value for p in network.parameters if p.value is not None}
    known |= {symbol(name): number for name, number in given.items()} | {TIME: time}
    known = {x: sympy.Float(number) for x, number in known.items()}
    for state in network.states:
        if state.initial is not None:
            known.setdefault(symbol(state.name), network.inline(state.initial).xreplace(known))
    expression = symbol(expression) if isinstance(expression, str) else expression
    return float(network.inline(expression).xreplace(known))


def derivatives(network, **given):
    """The ODE's right-hand side, by state."""
    slopes = drift(network, rates(network))
    pairs = zip(network.states, slopes, strict=True)
    return {state.name: value(network, slope, **given) for state, slope in pairs}


def hazards(network, **given):
    pairs = zip(network.reactions, rates(network), strict=True)
    return {item.name: value(network, rate, **given) for item, rate in pairs}
