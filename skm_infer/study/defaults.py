"""The priors and observations that a model gets where it states none."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from skm_infer.dataset import with_limits
from skm_infer.errors import InputError, listed, suggest
from skm_infer.formats.reactions.near_misses import unused_notice
from skm_infer.formats.reactions.printing import Printer
from skm_infer.formats.reactions.reader import parse_column
from skm_infer.formats.reactions.syntax import spell
from skm_infer.formats.reactions.writer import declared
from skm_infer.formats.tables.reader import Measurements
from skm_infer.network.model import Law, Network, Observation, Parameter, number, symbol
from skm_infer.network.usage import used_names
from skm_infer.study.concentrations import concentrations

_NOISE_PREFIX = "sd_"
_LEAST_COUNT_NOISE = 0.5  # an sd at which a normal density still sums to 1 over the whole numbers
_VAGUE_PRIOR = Law("lognormal", (sympy.Integer(0), sympy.Integer(10)))


def with_priors(network: Network) -> Network:
    """The network with a vague prior on each parameter that was never declared."""
    undeclared = [p.name for p in network.parameters if p.value is None and p.prior is None]
    parameters = tuple(
        replace(p, prior=_VAGUE_PRIOR) if p.name in undeclared else p for p in network.parameters
    )
    assumed = [
        f"{spell(p.name)} is estimated, with a vague prior: param {declared(p)} ~ lognormal(0, 10)"
        for p in network.parameters
        if p.name in undeclared
    ]
    return replace(network, parameters=parameters).noting(assumed)


def given_means(network: Network, columns: Sequence[str]) -> dict[str, sympy.Expr]:
    """What each --column NAME=EXPRESSION says that its column measures."""
    means: dict[str, sympy.Expr] = {}
    for text in columns:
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


def observable_by_name(network: Network) -> dict[str, sympy.Expr]:
    """What a column observes just by its heading: a state, an SBML rule's result, or [S]."""
    if network.observations:
        return {}
    states = {symbol(state.name) for state in network.states}
    derived = [
        definition.name
        for definition in network.definitions
        if definition.reported and network.inline(symbol(definition.name)).free_symbols & states
    ]
    amounts = {name: symbol(name) for name in (*(s.name for s in network.states), *derived)}
    return amounts | concentrations(network, amounts)


def with_observations(
    network: Network, means: Mapping[str, sympy.Expr], table: Measurements
) -> Network:
    """The network with each of these columns normal about its mean.

    The sd is the spare parameter `sd_COLUMN` if the model has one, and else a new one to estimate.
    """
    parameters: list[Parameter] = []
    observations, assumed, printer = [], [], Printer(network)
    spare = {parameter.name for parameter in network.parameters} - used_names(network)
    for column, mean in means.items():
        name = _NOISE_PREFIX + re.sub(r"\W+", "_", re.sub(r"^\[(.*)\]$", r"\1", column))
        size = declaration = ""
        if name not in spare:
            name = fresh_name(network, name, [parameter.name for parameter in parameters])
            value, prior = _noise_prior(table, column)
            parameters.append(Parameter(name, value, prior))
            size = " of unknown size"
            declaration = f" with param {spell(name)} = {value:g} ~ {printer.distribution(prior)}"
        noise = Law("normal", (mean, symbol(name)))
        observations.append(Observation((column,), noise))
        assumed.append(
            f"column {spell(column)} has normal noise{size}: "
            f"observe {spell(column)} ~ {printer.distribution(noise)}{declaration}"
        )
    network = replace(
        network,
        parameters=(*network.parameters, *parameters),
        observations=(*network.observations, *observations),
        assumed=(*network.assumed, *assumed),
    )
    outdated = [unused_notice(name) for name in spare & used_names(network)]
    kept = (warning for warning in network.warnings if not any(o in warning for o in outdated))
    return replace(network, warnings=tuple(kept))


def expect_noise(
    network: Network, values: Collection[str], estimated: Collection[str]
) -> tuple[Network, list[str]]:
    """The network with a spare parameter for each new `sd_` name that is to get a value.

    Also gives all the new `sd_` names, for `require_noise` to check after binding.
    """
    asked = dict.fromkeys((*values, *estimated))
    new = [n for n in asked if n.startswith(_NOISE_PREFIX) and fresh_name(network, n) == n]
    spare = (Parameter(name) for name in new if name in values)
    return replace(network, parameters=(*network.parameters, *spare)), new


def require_noise(network: Network, names: Collection[str]) -> None:
    """Refuse names that no default observation of the bound network has taken up."""
    used = sorted(used_names(network) & {p.name for p in network.parameters}) if names else []
    for name in names:
        if name not in used:
            raise InputError(
                f"'{name}' is neither a parameter of the model nor the noise of a column",
                f"{suggest(name, used)}The parameters are {listed(used, 20) or 'none'}.",
            )


def fresh_name(network: Network, stem: str, others: Collection[str] = ()) -> str:
    """The stem, numbered if the network or `others` already have that name."""
    name, suffix, taken = stem, 1, {*others, *network.names}
    while name in taken:
        suffix += 1
        name = f"{stem}_{suffix}"
    return name


def _noise_prior(table: Measurements, column: str) -> tuple[float, Law]:
    """A value and a prior for a column's sd.

    A path can pass exactly through whole numbers, so their density has no bound as the sd falls.
    """
    position = table.names.index(column)
    values = np.concatenate([with_limits(s.values, s.censored)[:, position] for s in table.series])
    present = values[~np.isnan(values)]
    scale = _scale(present)
    if (present % 1).any():
        return scale / 4, Law("halfnormal", (number(scale),))
    bounds = number(_LEAST_COUNT_NOISE), sympy.oo
    return max(scale / 4, 1), Law("truncated halfnormal", (number(scale), *bounds))


def _scale(present: np.ndarray) -> float:
    """A generous size for a column's noise, to two digits: noise is at most all of its spread.

    A few values may lie close by chance, so a tenth of their level is the least.
    """
    size = np.abs(present).max(initial=0)
    if size == 0:
        return 1.0
    relative = present / size  # whose squares cannot overflow
    return float(f"{size * max(relative.std(), np.abs(relative).mean() / 10):.2g}")
