"""Amounts as molecule counts: the count scale, and whether the result is plausible."""

import math
from dataclasses import replace

import libsbml
import sympy

from skm_infer.errors import InputError, listed
from skm_infer.formats.sbml.arithmetic import number
from skm_infer.formats.sbml.document import Document
from skm_infer.formats.sbml.survey import Survey
from skm_infer.network.model import Network

_MOST_MOLECULES = 2.0**53  # past this, adding one molecule changes nothing
_AVOGADRO = 6.022e23  # to the digits that a message shows


def checked_scale(count_scale: float | None) -> float:
    if count_scale is not None and not 0 < count_scale < math.inf:
        raise InputError(
            f"the count scale must be a positive number, not {count_scale:g}",
            "Give --count-scale the number of molecules in one unit of substance, or avogadro.",
        )
    return 1.0 if count_scale is None else count_scale


def review_counts(
    network: Network, survey: Survey, document: Document, count_scale: float | None
) -> Network:
    """Warn of amounts that cannot be counts. Under a count scale, round those that react."""
    reacting = {name for r in network.reactions for name, _ in r.reactants + r.products}
    counts = {
        species.name: survey.constant(species.initial)
        for species in network.species
        if species.name in reacting and isinstance(species.initial, sympy.Expr)
    }
    counts = {name: count for name, count in counts.items() if math.isfinite(count)}
    broken = {name: count for name, count in counts.items() if not _is_whole(count)}
    odd = {name: count for name, count in counts.items() if not 0 <= count <= _MOST_MOLECULES}
    if count_scale is None:
        odd |= broken
    else:
        odd |= {name: count for name, count in broken.items() if round(count) == 0}
        network = _rounded(network, {n: c for n, c in broken.items() if n not in odd}, document)
    if odd:
        document.warnings.append(
            f"the initial amounts {_shown(odd)} are not plausible molecule counts; for the "
            f"stochastic dynamics, give --count-scale K, the molecules in one unit{_hint(document)}"
        )
    return network


def _is_whole(count: float) -> bool:
    return math.isclose(count, round(count), rel_tol=1e-9)


def _rounded(network: Network, counts: dict[str, float], document: Document) -> Network:
    if counts:
        document.assumed.append(
            f"the scaled initial counts {_shown(counts)} are rounded to whole molecules "
            "(--set NAME=COUNT changes one)"
        )
    species = [
        replace(item, initial=_nearest_whole(item.initial)) if item.name in counts else item
        for item in network.species
    ]
    return replace(network, species=tuple(species))


def _nearest_whole(count: sympy.Expr) -> sympy.Expr:
    if count.is_Number:
        return number(math.floor(float(count) + 0.5))
    return sympy.floor(count + sympy.S.Half)


def _shown(counts: dict[str, float]) -> str:
    return listed((f"{name} = {count:.6g}" for name, count in counts.items()), most=3)


def _hint(document: Document) -> str:
    """The scale that the declared unit of substance implies, if it is a multiple of the mole."""
    model = document.model
    name = model.getSubstanceUnits() or "substance"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return " (avogadro, if it is the mole)"
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml.UNIT_KIND_MOLE or abs(unit.getScale()) > 100:
        return ""
    molecules = _AVOGADRO * unit.getMultiplier() * 10.0 ** unit.getScale()
    return f" ({molecules:.4g} for the unit that the file declares)"
