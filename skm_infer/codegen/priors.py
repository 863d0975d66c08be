"""A network's priors as numbers, or as functions of the parameters in their arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from skm_infer.codegen.expressions import evaluate
from skm_infer.distributions.base import Distribution, quiet
from skm_infer.distributions.families import distribution
from skm_infer.distributions.prior import Conditional, Prior
from skm_infer.errors import InputError, listed
from skm_infer.formats.reactions.printing import Printer
from skm_infer.network.hierarchy import direct_names, parents_first, prior_parents
from skm_infer.network.model import Law, Network, Parameter, symbol
from skm_infer.tracing.values import Number

_TRIALS = 1000  # draws of a prior's arguments, which show whether its bounds move
_MOST_INVALID = 0.005  # the share of them that may be out of range, and is then simply cut off


@dataclass(frozen=True)
class _Member:
    """A law whose arguments are in estimated parameters alone."""

    law: Law

    @quiet
    def __call__(self, values: Mapping[str, Number]) -> Distribution:
        names = {x for argument in self.law.arguments for x in argument.free_symbols}
        arguments = evaluate(self.law.arguments, {x: values[x.name] for x in names})
        return distribution(self.law.family, arguments)


def priors(network: Network) -> tuple[Prior, ...]:
    """Those of the estimated parameters, in order."""
    parents, direct = prior_parents(network), direct_names(network)
    fixed = {symbol(p.name): p.value for p in network.parameters if p.prior is None}
    wanted = {name for names in parents.values() for name in names}
    rng, found, trials = np.random.default_rng(0), dict[str, Prior](), dict[str, np.ndarray]()
    for parameter in parents_first(network):
        if (law := parameter.prior) is None:
            continue
        name, given = parameter.name, None
        arguments = [network.inline(argument).xreplace(fixed) for argument in law.arguments]
        if parents[name]:
            member = _Member(replace(law, arguments=tuple(arguments)))
            depth = 1 + max(found[parent].depth for parent in parents[name])
            bounds = _fixed_bounds(parameter, parents[name], drawn := member(trials))
            text = Printer(network).distribution(law)
            given = Conditional(parents[name], depth, bounds, text, member)
            typical = member({k: found[k].distribution.quantile(0.5) for k in parents[name]})
            typical = typical.changed(lambda _, x: float(x))
        else:
            typical = drawn = distribution(law.family, list(map(float, arguments)))
        found[name] = Prior(name, typical, parameter.value, parameter.group, given, name in direct)
        if name in wanted:
            trials[name] = drawn.from_normal(rng.standard_normal(_TRIALS))
    return tuple(found[p.name] for p in network.parameters if p.name in found)


def _fixed_bounds(
    parameter: Parameter, parents: tuple[str, ...], drawn: Distribution
) -> tuple[float, float]:
    """The ends of its support, or of its family's where they move with the parents."""
    if (invalid := 1 - np.mean(drawn.can_draw())) > _MOST_INVALID:
        ranges = (pair for layer in drawn.layers for pair in layer.ranges().items())
        raise InputError(
            f"the priors of {listed(f'{name!r}' for name in parents)} give that of "
            f"'{parameter.name}' impossible arguments in {invalid:.0%} of their draws",
            " ".join(f"Its {name} must be {allowed.words}." for name, allowed in ranges)
            + " A spread wants a prior such as halfnormal.",
            parameter.source,
        )
    widest = drawn.support.low, drawn.support.high
    low, high = (
        float(np.min(end)) if np.min(end) == np.max(end) else limit
        for end, limit in zip(drawn.bounds, widest, strict=True)
    )
    return low, high
