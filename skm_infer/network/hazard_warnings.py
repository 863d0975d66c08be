"""Rate laws that do not vanish when their reactants run out."""

from collections.abc import Iterable, Iterator, Mapping
from math import ceil

import sympy

from skm_infer.network.arithmetic import BadExpression, substitute
from skm_infer.network.model import Network, Reaction, symbol

_TRIAL_SCALES = (0.37, 13.0, 4100.0)  # spread out, to reach both sides of a threshold
_MOST_LISTED = 5


def missing_reactant_warnings(
    network: Network, reactions: Iterable[Reaction] | None = None
) -> tuple[str, ...]:
    """Warn of those among `reactions` (all by default) that can fire without their reactants.

    Each law is tried at a few states, so every warning is true but a rare case may be missed.
    The network has passed `check`.
    """
    values = {
        symbol(parameter.name): sympy.Float(parameter.value)
        for parameter in network.parameters
        if parameter.value is not None
    }
    found = [
        f"'{reaction.name}' when {name} is {count}"
        for reaction in (network.reactions if reactions is None else reactions)
        if not reaction.mass_action and reaction.only_ode is None
        for name, count in _shortages(reaction)
        if _fires(network.inline(reaction.rate), symbol(name), count, values)
    ]
    if not found:
        return ()
    more = f", and {len(found) - _MOST_LISTED} more" if len(found) > _MOST_LISTED else ""
    return (
        f"A reaction can fire without its reactants: {', '.join(found[:_MOST_LISTED])}{more}. "
        "Its law is the whole hazard, so a count that it uses up can go below 0. Make the law "
        "vanish there, or give a mass-action constant after ':'.",
    )


def _shortages(reaction: Reaction) -> Iterator[tuple[str, int]]:
    """Each reactant with the largest count at which it is lacking. A catalyst lacks at 0."""
    made = dict(reaction.products)
    for name, needed in reaction.reactants:
        yield name, max(ceil(needed - made.get(name, 0)) - 1, 0)


def _fires(
    law: sympy.Expr, reactant: sympy.Symbol, count: int, values: Mapping[sympy.Symbol, sympy.Float]
) -> bool:
    if reactant - count in sympy.Mul.make_args(law):
        return False
    others = sorted(law.free_symbols, key=lambda other: other.name)
    for scale in _TRIAL_SCALES:
        trial = {x: values.get(x, sympy.Float(scale * (1 + i / 7))) for i, x in enumerate(others)}
        try:
            if substitute(law, {**trial, reactant: sympy.Integer(count)}).is_positive:
                return True
        except BadExpression:
            continue
    return False
