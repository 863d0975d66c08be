"""What `show` prints: a network and what follows from it, as text, LaTeX or JSON."""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy

from skm_infer.formats.abridging import abridged, with_arrays
from skm_infer.formats.latex import Latex
from skm_infer.formats.reactions.printing import Printer
from skm_infer.formats.reactions.syntax import spell
from skm_infer.formats.reactions.writer import sections
from skm_infer.network import algebra
from skm_infer.network.dates import named_parameters
from skm_infer.network.model import Network, Reaction, symbol

_LARGEST_MATRIX = 20  # reactions; beyond that the stoichiometry is listed, not laid out


@dataclass(frozen=True)
class _Derived:
    """Hazards are without their floors. Drift and diffusion run over `network.states`."""

    stoichiometry: list[list[sympy.Rational]]
    hazards: list[sympy.Expr]
    drift: list[sympy.Expr]
    diffusion: list[list[sympy.Expr]]
    conservation_laws: list[sympy.Expr]


def describe_json(network: Network) -> dict:
    """Names, numbers, and expressions as strings in the reaction language.

    The stoichiometry is species by reactions. Drift and diffusion run over the species and
    then the variables.
    """
    derived, printer = _derive(network), Printer(network, power="**")
    text = printer.expression
    return {
        "species": [species.name for species in network.species],
        "variables": [variable.name for variable in network.variables],
        "parameters": [parameter.name for parameter in named_parameters(network)],
        "groups": {p.name: p.group for p in network.parameters if p.group},
        "reactions": [f"{r.name}: {printer.equation(r)}" for r in network.reactions],
        "stoichiometry": [
            [_plain(change, printer) for change in row] for row in derived.stoichiometry
        ],
        "hazards": [text(hazard) for hazard in derived.hazards],
        "drift": [text(entry) for entry in derived.drift],
        "diffusion": [[text(entry) for entry in row] for row in derived.diffusion],
        "conservation_laws": [text(law) for law in derived.conservation_laws],
        "assumed": list(network.assumed),
        "warnings": list(network.warnings),
    }


def describe_text(network: Network) -> str:
    """The statements as they were understood, then everything derived from them."""
    derived, printer = _derive(network), Printer(network)
    text = printer.expression
    states = [spell(state.name) for state in network.states]
    stated = sections(network)
    stated["Parameters"] = with_arrays(network, stated["Parameters"])
    hazards = [(spell(r.name), text(h)) for r, h in _by_reaction(network, derived)]
    sizes = " + b (1 + b) h for bursts of mean b" * any(r.bursts for r in network.reactions)
    variance = "h + (noise h)^2" if any(r.noise != 0 for r in network.reactions) else "h"
    blocks = {
        "Indices": stated.pop("Indices"),
        "Reactions": stated.pop("Reactions"),
        **stated,
        "Stoichiometry S (species by reactions)": _stoichiometry(network, derived, printer),
        "Hazards h": [*_aligned(hazards), *_mass_action_note(network)],
        "Drift S h": _aligned(list(zip(states, map(text, derived.drift), strict=True))),
        f"Diffusion S diag({variance}) S'{sizes} (symmetric; entries not listed are 0)": _aligned(
            [(f"{states[i]}, {states[k]}", text(entry)) for i, k, entry in _upper(derived)]
        ),
        "Conservation laws (sums that no reaction changes)": [
            text(law) for law in derived.conservation_laws
        ]
        or ["none"],
    }
    if network.indices:
        blocks = {heading: abridged(lines) for heading, lines in blocks.items()}
    return "\n\n".join(
        "\n".join([heading, *(f"  {line}".rstrip() for line in lines)])
        for heading, lines in blocks.items()
        if lines
    )


def describe_with_assumptions(network: Network) -> str:
    """`describe_text`, after the defaults that reading the model has applied."""
    assumed = "\n".join(f"assumed: {assumption}" for assumption in network.assumed)
    return f"{assumed}\n\n{describe_text(network)}".lstrip()


def describe_latex(network: Network) -> str:
    """Displays to paste into a document that loads amsmath."""
    derived, latex = _derive(network), Latex(network)
    states = [latex.expression(symbol(state.name)) for state in network.states]
    blocks = {
        "Reactions and hazards": [
            rf"{latex.name(r.name)}\colon {latex.equation(r)} && h_{{{j}}} = {latex.expression(h)}"
            for j, (r, h) in enumerate(_by_reaction(network, derived), 1)
        ],
        "Stoichiometry, species by reactions": (
            [f"S &= {latex.matrix(derived.stoichiometry)}"] if any(derived.stoichiometry) else []
        ),
        "Drift": [
            rf"\alpha_{{{state}}} &= {latex.expression(entry)}"
            for state, entry in zip(states, derived.drift, strict=True)
        ],
        "Diffusion, which is symmetric; entries not listed are 0": [
            rf"B_{{{states[i]},\,{states[k]}}} &= {latex.expression(entry)}"
            for i, k, entry in _upper(derived)
        ],
        "Conservation laws": [
            rf"{latex.expression(law)} &= \text{{constant}}" for law in derived.conservation_laws
        ],
    }
    return "\n".join(
        "\n".join([f"% {heading}", r"\begin{align*}", " \\\\\n".join(rows), r"\end{align*}"])
        for heading, rows in blocks.items()
        if rows
    )


def _derive(network: Network) -> _Derived:
    hazards = algebra.rates(network)
    return _Derived(
        algebra.stoichiometry(network).tolist(),
        hazards,
        list(algebra.drift(network, hazards)),
        algebra.diffusion(network, hazards).tolist(),
        algebra.conservation_laws(network),
    )


def _by_reaction(network: Network, derived: _Derived) -> Iterator[tuple[Reaction, sympy.Expr]]:
    return zip(network.reactions, derived.hazards, strict=True)


def _upper(derived: _Derived) -> Iterator[tuple[int, int, sympy.Expr]]:
    """The diffusion's entries on and above the diagonal that are not 0."""
    for i, row in enumerate(derived.diffusion):
        yield from ((i, k, row[k]) for k in range(i, len(row)) if row[k] is not sympy.S.Zero)


def _plain(change: sympy.Expr, printer: Printer) -> float | str:
    if not change.is_number:  # the mean of a burst
        return printer.expression(change)
    return int(change) if change.is_Integer else float(change)


def _aligned(rows: list[tuple[str, str]]) -> list[str]:
    width = max((len(label) for label, _ in rows), default=0)
    return [f"{label:<{width}}  {text}" for label, text in rows]


def _stoichiometry(network: Network, derived: _Derived, printer: Printer) -> list[str]:
    if not network.reactions:
        return []
    names = [spell(reaction.name) for reaction in network.reactions]
    rows = {
        spell(species.name): [str(_plain(change, printer)) for change in row]
        for species, row in zip(network.species, derived.stoichiometry, strict=True)
    }
    if len(names) > _LARGEST_MATRIX:
        return _aligned([(species, _listed(names, row)) for species, row in rows.items()])
    table = {"": names, **rows}
    widths = [max(map(len, column)) for column in zip(*table.values(), strict=True)]
    return _aligned(
        [(label, "  ".join(map(str.rjust, row, widths))) for label, row in table.items()]
    )


def _listed(reactions: list[str], changes: list[str]) -> str:
    pairs = zip(reactions, changes, strict=True)
    return ", ".join(f"{change} in {name}" for name, change in pairs if change != "0") or "0"


def _mass_action_note(network: Network) -> list[str]:
    """Tools disagree on the half in a dimerisation, so say which way it goes here."""
    if any(r.mass_action and order > 1 for r in network.reactions for _, order in r.reactants):
        return [
            "",
            "Mass action counts the ways to choose the reactants: '2 X -> D : c' has the hazard",
            "c * X * (X - 1) / 2. For a law without the half, write the whole hazard after '@'.",
        ]
    return []
