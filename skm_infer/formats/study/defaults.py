"""The priors and observations that a model gets where it states none."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from skm_infer.errors import InputError
from skm_infer.formats.reactions.printing import Printer
from skm_infer.formats.reactions.reader import parse_column
from skm_infer.formats.reactions.syntax import spell
from skm_infer.formats.study.observables import number
from skm_infer.formats.tables.reader import Measurements
from skm_infer.network.model import Distribution, Network, Observation, Parameter, symbol

_VAGUE_PRIOR = Distribution("lognormal", (sympy.Integer(0), sympy.Integer(10)))


def with_priors(network: Network) -> Network:
    """The network with a vague prior on each parameter that was never declared."""
    undeclared = [p.name for p in network.parameters if p.value is None and p.prior is None]
    parameters = tuple(
        replace(p, prior=_VAGUE_PRIOR) if p.name in undeclared else p for p in network.parameters
    )
    assumed = [
        f"{name} is estimated, with a vague prior: param {name} ~ lognormal(0, 10)"
        for name in map(spell, undeclared)
    ]
    return replace(network, parameters=parameters, assumed=(*network.assumed, *assumed))


def given_means(network: Network, columns: Sequence[str]) -> dict[str, sympy.Expr]:
    """What each --column NAME=EXPRESSION says that its column measures."""
    means: dict[str, sympy.Expr] = {}
    for text in [columns] if isinstance(columns, str) else columns:
        name, mean = parse_column(network, text)
        for taken, clash in (
            (means, "another --column"),
            (network.columns, "an `observe` line of the model"),
            (network.inputs, "an `input` line of the model"),
        ):
            if name in taken:
                raise InputError(
                    f"--column describes '{name}', and so does {clash}", "Keep one of the two."
                )
        means[name] = mean
    return means


def observable_by_name(network: Network) -> list[str]:
    """What a column observes just by bearing its name: a state, or an SBML rule's result."""
    if network.observations:
        return []
    states = {symbol(state.name) for state in network.states}
    derived = [
        definition.name
        for definition in network.definitions
        if definition.reported and network.inline(symbol(definition.name)).free_symbols & states
    ]
    return [state.name for state in network.states] + derived


def with_observations(
    network: Network, means: Mapping[str, sympy.Expr], table: Measurements
) -> Network:
    """The network with each of these columns normal about its mean, with an sd to estimate."""
    parameters: list[Parameter] = []
    observations, assumed, printer = [], [], Printer(network)
    for column, mean in means.items():
        stem = "sd_" + re.sub(r"\W+", "_", column)
        name = fresh_name(network, stem, [parameter.name for parameter in parameters])
        position = table.names.index(column)
        scale = _scale(np.concatenate([series.values[:, position] for series in table.series]))
        prior = Distribution("halfnormal", (number(scale),))
        noise = Distribution("normal", (mean, symbol(name)))
        parameters.append(Parameter(name, scale / 4, prior))
        observations.append(Observation((column,), noise))
        assumed.append(
            f"column {spell(column)} has normal noise of unknown size: "
            f"observe {spell(column)} ~ {printer.distribution(noise)} "
            f"with param {spell(name)} = {scale / 4:g} ~ {printer.distribution(prior)}"
        )
    return replace(
        network,
        parameters=(*network.parameters, *parameters),
        observations=(*network.observations, *observations),
        assumed=(*network.assumed, *assumed),
    )


def fresh_name(network: Network, stem: str, others: Collection[str] = ()) -> str:
    """The stem, numbered if the network or `others` already have that name."""
    named = (*network.states, *network.parameters, *network.definitions)
    taken = {*others, *network.inputs, *(item.name for item in named)}
    name, suffix = stem, 1
    while name in taken:
        suffix += 1
        name = f"{stem}_{suffix}"
    return name


def _scale(values: np.ndarray) -> float:
    """A generous size for a column's noise, to two digits: noise is at most all of its spread.

    A few values may lie close by chance, so a tenth of their level is the least.
    """
    present = values[~np.isnan(values)]
    size = np.abs(present).max(initial=0)
    if size == 0:
        return 1.0
    relative = present / size  # whose squares cannot overflow
    return float(f"{size * max(relative.std(), np.abs(relative).mean() / 10):.2g}")
