"""Priors whose arguments are estimated, and parameters that have a value for each group."""

from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from skm_infer.errors import InputError
from skm_infer.network.model import Network, Parameter
from skm_infer.network.usage import parts, point_at, used_names

EXPERIMENT = "experiment"  # the group that needs no column of its own


def is_estimated(parameter: Parameter) -> bool:
    """Whether it has a prior, or has no value and so will get the default one."""
    return parameter.prior is not None or parameter.value is None


def groups(network: Network) -> tuple[str, ...]:
    """The groups that the estimated parameters name. A fixed value is the same in every group."""
    named = (p.group for p in network.parameters if is_estimated(p))
    return tuple(dict.fromkeys(group for group in named if group is not None))


def prior_parents(network: Network) -> dict[str, tuple[str, ...]]:
    """For each parameter, the estimated ones in the arguments of its prior."""
    estimated = {p.name for p in network.parameters if is_estimated(p)}

    def parents(parameter: Parameter) -> tuple[str, ...]:
        used = {x.name for a in parts(parameter.prior) for x in network.inline(a).free_symbols}
        return tuple(sorted(used & estimated))

    return {parameter.name: parents(parameter) for parameter in network.parameters}


def direct_names(network: Network) -> set[str]:
    """The names on which the likelihood depends, as against priors and reported quantities."""
    definitions = tuple(replace(each, reported=False) for each in network.definitions)
    return used_names(replace(network, parameters=(), definitions=definitions))


def parents_first(network: Network) -> list[Parameter]:
    """The parameters, each after those that its prior names. A cycle is refused."""
    named = {parameter.name: parameter for parameter in network.parameters}
    try:
        return [named[name] for name in TopologicalSorter(prior_parents(network)).static_order()]
    except CycleError as error:
        circle = error.args[1][::-1]
        names = " needs ".join(f"'{name}'" for name in circle[:8]) + " ..." * (len(circle) > 8)
        raise InputError(
            f"the prior of '{circle[0]}' depends on itself: {names}",
            "Break the circle: give one of them a prior whose arguments are numbers.",
            named[circle[0]].source,
        ) from None


def check_hierarchy(network: Network) -> None:
    """Refuse a cycle, and a shared parameter whose prior has no one meaning."""
    group_of, parents = {p.name: p.group for p in network.parameters}, prior_parents(network)
    for parameter in parents_first(network):
        for parent in parents[parameter.name] if parameter.group is None else ():
            if (group := group_of[parent]) is not None:
                raise InputError(
                    f"the prior of '{parameter.name}' uses '{parent}', which has a value for each "
                    f"{group}",
                    f"Give '{parameter.name}' one for each too: param {parameter.name}[{group}] ~ "
                    "...",
                    point_at(parameter.source, parent),
                )
