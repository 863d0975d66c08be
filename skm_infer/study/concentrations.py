"""Columns that hold an SBML species' concentration, which the heading `[S]` asks for."""

from collections.abc import Collection

import sympy

from skm_infer.errors import listed
from skm_infer.formats.tables.cells import quoted
from skm_infer.network.model import Location, Network, number, symbol
from skm_infer.study.observables import fixed_values, value_of


def concentrations(network: Network, species: Collection[str]) -> dict[str, sympy.Expr]:
    """By heading, the concentration of each of these species, in the SBML file's own units."""
    named = set(network.names)
    return {
        f"[{each.species}]": symbol(each.species) / (number(each.count_scale) * _size(each, named))
        for each in network.locations
        if each.species in species
    }


def amount_warnings(network: Network, amounts: Collection[str]) -> list[str]:
    """A warning of columns read as `amounts` whose names stand for concentrations in the file."""
    named, fixed = set(network.names), fixed_values(network)
    sizes = {
        each: value_of(network.inline(_size(each, named)), fixed)
        for each in network.locations
        if each.species in amounts and each.id_is_concentration
    }
    doubtful = {each: size for each, size in sizes.items() if size != 1}
    if not doubtful:
        return []
    names = [each.species for each in doubtful]
    places = dict.fromkeys(
        f"{quoted(each.compartment)} " + ("varies" if size is None else f"is {size:.6g}")
        for each, size in doubtful.items()
    )
    return [
        f"the values of {listed(map(quoted, names), 4)} are taken as amounts, but in the SBML file "
        f"such a name stands for a concentration, and the size of the compartment "
        f"{listed(places, 4)}. For concentrations, head the column [{names[0]}]; for amounts, "
        f"--column {names[0]}={names[0]} says so"
    ]


def _size(location: Location, named: Collection[str]) -> sympy.Expr:
    """A compartment without a size is left out of the network, if nothing needs one."""
    return symbol(location.compartment) if location.compartment in named else sympy.S.One
