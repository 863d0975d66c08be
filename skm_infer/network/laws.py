"""A network's laws as distributions with symbolic arguments."""

import sympy

from skm_infer.distributions.base import Distribution
from skm_infer.distributions.families import distribution
from skm_infer.network.algebra import Positive
from skm_infer.network.model import Law, Network, symbol


def symbolic(law: Law) -> Distribution | None:
    """The distribution with sympy's arguments; None for an "exact" or "mvnormal" observation."""
    return None if law.family in ("exact", "mvnormal") else distribution(law.family, law.arguments)


def centres(law: Law, columns: int = 1) -> tuple[sympy.Expr, ...]:
    """Each column's `Distribution.centre`, which may be that of its logarithm."""
    found = symbolic(law)
    return law.arguments[:columns] if found is None else (found.centre,)


def typical_value(law: Law) -> sympy.Expr:
    """The mean, or the median where tails are long."""
    found, (centre,) = symbolic(law), centres(law)
    return sympy.exp(centre) if found is not None and found.centre_is_log else centre


def draw_variance(law: Law) -> sympy.Expr:
    """Roughly the variance of a draw about its `typical_value`."""
    found = distribution(law.family, law.arguments)
    return sympy.S(found.variance) * (typical_value(law) ** 2 if found.centre_is_log else 1)


def observed_arguments(network: Network, law: Law) -> tuple[sympy.Expr, ...]:
    """An observation's arguments, written out. A family that is never negative sees counts so."""
    arguments = tuple(map(network.inline, law.arguments))
    if (found := symbolic(law)) is None or found.support.low < 0:
        return arguments
    counts = {symbol(s.name) for s in network.species} | network.counters.keys()
    return tuple(a.xreplace({x: Positive(x) for x in a.free_symbols & counts}) for a in arguments)
