"""What an SBML file leaves out: priors, and the sizes and values that nothing gives."""

from collections.abc import Collection
from dataclasses import replace

import libsbml
import sympy

from skm_infer.errors import listed
from skm_infer.formats.sbml.index import Index
from skm_infer.formats.sbml.survey import Survey
from skm_infer.network.edits import estimated_about_its_value
from skm_infer.network.model import Network, symbol
from skm_infer.network.usage import expressions, start_symbols, statements


def add_default_priors(network: Network, index: Index, settled: Collection[str]) -> Network:
    """Estimate the constants of the rate laws, but for the `settled` ones."""
    survey = Survey(network)
    sizes = set(map(index.symbol, _compartments(index)))
    in_laws = survey.reach((reaction.rate for reaction in network.reactions), stop=sizes)
    in_times = survey.reach(event.time for event in network.events if event.time is not None)
    # A continuous prior would make `switch == 1` false in every draw.
    tests = (test for formula in _formulas(network) for test in formula.atoms(sympy.Eq, sympy.Ne))
    switches = survey.reach(test for test in tests if survey.is_constant(test))
    estimated, fixed = {}, []
    for parameter in network.parameters:
        x = symbol(parameter.name)
        if parameter.value is None or parameter.name in settled or x in sizes:
            continue
        if x not in in_laws:
            fixed.append(f"{parameter.name} (in no rate law)")
        elif x in in_times:
            fixed.append(f"{parameter.name} (the time of an event)")
        elif x in switches:
            fixed.append(f"{parameter.name} (a switch)")
        elif parameter.value <= 0:
            fixed.append(f"{parameter.name} (not positive)")
        else:
            estimated[parameter.name], line = estimated_about_its_value(parameter)
            index.document.assumed.append(line)
    if fixed:
        index.document.assumed.append(
            "without a default prior, like compartment sizes and conversion factors: "
            f"{listed(fixed)}; each is fixed unless --estimate names it or it is given a prior"
        )
    parameters = tuple(estimated.get(item.name, item) for item in network.parameters)
    return replace(network, parameters=parameters)


def drop_unused(network: Network, index: Index, placeholders: Collection[str]) -> Network:
    """Leave out valueless parameters, sizeless compartments and `placeholders`, if unused."""
    used = {x.name for formula in _formulas(network) for x in formula.free_symbols}
    used |= {x.name for x in start_symbols(network)}
    sizeless = [
        index.name(identifier)
        for identifier in _compartments(index)
        if not index.elements[identifier].isSetSize() and not index.is_set_by_formula(identifier)
    ]
    if needed := [name for name in sizeless if name in used]:
        index.document.warnings.append(
            f"the compartments {listed(needed)} have no size, but the model needs one; "
            "1 is used (--set NAME=SIZE changes it)"
        )
    spare = {*sizeless, *placeholders}
    spare |= {p.name for p in network.parameters if p.value is None and p.prior is None}
    kept = (item for item in network.parameters if item.name in used or item.name not in spare)
    return replace(network, parameters=tuple(kept))


def _formulas(network: Network) -> list[sympy.Basic]:
    return [formula for statement in statements(network) for formula in expressions(statement)]


def _compartments(index: Index) -> list[str]:
    return [id_ for id_, item in index.elements.items() if isinstance(item, libsbml.Compartment)]
