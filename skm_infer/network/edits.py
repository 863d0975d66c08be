"""Changes to a network that has been read: --set, --estimate, and what they leave stale."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import sympy

from skm_infer.errors import InputError, listed, suggest
from skm_infer.network.checks import check, check_initial_count
from skm_infer.network.dates import day_number, named_parameters
from skm_infer.network.hierarchy import direct_names, prior_parents
from skm_infer.network.indices import meant_by
from skm_infer.network.model import Law, Network, Parameter, Species, Variable, number
from skm_infer.network.usage import used_names

Value = TypeVar("Value")
State = TypeVar("State", Species, Variable)

_LOG_SD_ABOUT_A_VALUE = 2
_ANY_VALUE = Law("normal", (sympy.S.Zero, sympy.S.One))
_STATEMENT = re.compile(r"(?<!\w)(?:param|species) (\w+(?:\[[^]]*\])?)")


def set_values(network: Network, given: Mapping[str, float | str]) -> Network:
    """Give parameters and initial states new values. A text is a date, for a parameter.

    A parameter keeps its prior. One that has none, declared or not, is then fixed.
    """
    if not given:
        return network
    given, parameters = by_member(network, given), [p.name for p in named_parameters(network)]
    settable = parameters + [state.name for state in network.states]
    values = {name: day_number(x) if isinstance(x, str) else x for name, x in given.items()}
    for name, value in values.items():
        if isinstance(given[name], str) and name not in parameters:
            raise _unknown(network, name, parameters, "a parameter", "give a date to")
        if name not in settable:
            raise _unknown(network, name, settable, "a parameter or a species", "set")
        if not math.isfinite(value):
            raise InputError(f"cannot set '{name}' to {value}", "Give a finite number.")
    edited = replace(
        network,
        parameters=tuple(
            replace(
                p, value=float(values[p.name]), is_date=isinstance(given[p.name], str), source=None
            )
            if p.name in values
            else p
            for p in network.parameters
        ),
        species=_with_initials(network.species, values),
        variables=_with_initials(network.variables, values),
        assumed=without_assumptions(network.assumed, {s.name for s in network.states} & {*values}),
    )
    for species in edited.species:
        if species.name in values:
            check_initial_count(species)
    check(edited)
    return edited


def by_member(network: Network, values: Mapping[str, Value]) -> dict[str, Value]:
    """The values under the model's own names. A family's goes to the members that have none."""
    known = [*(item.name for item in (*network.parameters, *network.states)), *network.inputs]
    families_first = sorted(values, key=lambda name: "[" in name)
    return {each: values[n] for n in families_first for each in meant_by(n, known) or [n]}


def estimate_only(network: Network, names: Iterable[str]) -> Network:
    """Estimate the named parameters, and fix every other at its value."""
    known = [parameter.name for parameter in named_parameters(network)]
    wanted = [each for name in names for each in meant_by(name, known) or [name]]
    for name in wanted:
        if name not in known:
            raise _unknown(network, name, known, "a parameter", "estimate")
    assumed = list(without_assumptions(network.assumed, set(known) - set(wanted)))
    parameters = []
    for parameter in network.parameters:
        if parameter.name not in wanted:
            parameter = _fixed(parameter)
        elif parameter.prior is None and parameter.value is not None:
            parameter, line = estimated_about_its_value(parameter)
            assumed.append(line)
        parameters.append(parameter)
    edited = replace(network, parameters=tuple(parameters), assumed=tuple(assumed))
    check(edited)
    return edited


def estimated_about_its_value(parameter: Parameter) -> tuple[Parameter, str]:
    """A fixed parameter with the default prior about its value, and the line for `assumed`."""
    name, value = parameter.name, parameter.value
    if parameter.is_date or value is None or not 0 < value < math.inf:
        raise InputError(
            f"'{name}' is {'a date' if parameter.is_date else value}, so there is no default "
            "log-normal prior about its value",
            f"State a prior in a reaction file: param {name} ~ normal(0, 1)",
            parameter.source,
        )
    centre = math.log(value)
    prior = Law("lognormal", (sympy.Float(centre), sympy.Integer(_LOG_SD_ABOUT_A_VALUE)))
    line = (
        f"{name} is estimated, log-normal about its value "
        f"(to change this: param {name} ~ lognormal({centre:.4g}, {_LOG_SD_ABOUT_A_VALUE}))"
    )
    return replace(parameter, prior=prior), line


def at_one_point(network: Network) -> Network:
    """The network for `loglik`: one value for all groups, and no populations above them."""
    parents, direct = prior_parents(network), direct_names(network)
    above = {name for names in parents.values() for name in names} - direct
    parameters, assumed = [], list(network.assumed)
    for parameter in network.parameters:
        name, value, group = parameter.name, parameter.value, parameter.group
        if name in above:
            parameter = replace(parameter, value=0.0, prior=None)
        elif parameter.prior and group and value is None:
            raise InputError(
                f"'{name}' has a value for each {group}, and loglik does not average over them",
                f"Give all of them one value with --set {name}=VALUE. `skm-infer fit` averages "
                "over every parameter, and reports that as the log evidence.",
                parameter.source,
            )
        elif parameter.prior and (group or parents[name]):
            parameter = replace(parameter, prior=_ANY_VALUE)
            assumed += [f"every {group} has {name} = {value:g}"] if group else []
        parameters.append(replace(parameter, group=None))
    return replace(network, parameters=tuple(parameters), assumed=tuple(assumed))


def excuse_idle_parameters(network: Network, part: Network) -> Network:
    """Give NaN to the valueless parameters that this part of the network does not use.

    Nobody is then asked for, say, an observation's noise in order to simulate the states.
    """
    used = used_names(part)
    parameters = (
        replace(p, value=math.nan) if p.value is None and p.name not in used else p
        for p in network.parameters
    )
    return replace(network, parameters=tuple(parameters))


def without_assumptions(assumed: Iterable[str], names: Collection[str]) -> tuple[str, ...]:
    """The lines less those that offer a `param` or `species` statement for one of `names`."""
    return tuple(
        line for line in assumed if not any(name in names for name in _STATEMENT.findall(line))
    )


def _with_initials(states: tuple[State, ...], values: Mapping[str, float]) -> tuple[State, ...]:
    return tuple(
        replace(state, initial=number(values[state.name]), source=None)
        if state.name in values
        else state
        for state in states
    )


def _fixed(parameter: Parameter) -> Parameter:
    if parameter.value is None:
        raise InputError(
            f"'{parameter.name}' is not to be estimated, but has no value to be fixed at",
            f"Add it to --estimate, or give --set {parameter.name}=VALUE.",
            parameter.source,
        )
    return replace(parameter, prior=None)


def _unknown(network: Network, name: str, known: list[str], kind: str, verb: str) -> InputError:
    if whole := [p for p in network.parameters if p.group and name.startswith(f"{p.name}[")]:
        hint = (
            f"To {verb} every {whole[0].group}'s, write {whole[0].name} alone. Only predict can "
            "set single ones instead, by the names that the fit's summary gives them. "
        )
    elif any(definition.name == name for definition in network.definitions):
        hint = f"It is defined by an expression, so {verb} the parameters in that. "
    elif name in network.inputs:
        hint = "It is an input, which the data give. "
    else:
        hint = suggest(name, [*known, *network.inputs])
    return InputError(
        f"cannot {verb} '{name}': it is not {kind} of the model",
        f"{hint}The model has: {listed(known, 20) or 'none'}.",
    )
