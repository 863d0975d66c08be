"""Mass-action constants that were meant as something else."""

from collections.abc import Iterable, Iterator

import sympy

from skm_infer.errors import InputError
from skm_infer.formats.reactions.printing import Printer
from skm_infer.network.model import TIME, Network, Reaction, symbol
from skm_infer.network.usage import point_at


def check_constants(network: Network, reactions: Iterable[Reaction]) -> Iterator[str]:
    """Refuse a constant that counts a reactant twice, and warn of a doubtful one.

    A definition may hold a reactant, as N does in `beta / N`, unless it makes it a factor.
    """
    for reaction in reactions:
        if reaction.rate in (TIME, sympy.pi):
            name, meaning = ("t", "the time") if reaction.rate == TIME else ("pi", "3.14159...")
            yield (
                f"{reaction.source}: the rate '{name}' is {meaning}, since nothing declares it. "
                f"For a parameter of that name, add: param {name}"
            )
        if reaction.mass_action:
            factors = network.inline(reaction.rate).as_powers_dict()
            repeated = [
                name
                for name, _ in reaction.reactants
                if reaction.rate.has(symbol(name)) or sympy.S(factors[symbol(name)]).is_positive
            ]
            if repeated:
                raise _counted_twice(network, reaction, repeated)


def _counted_twice(network: Network, reaction: Reaction, repeated: list[str]) -> InputError:
    printer = Printer(network)
    reactants = {symbol(name) for name, _ in reaction.reactants}
    rate = reaction.rate if reaction.rate.has(*reactants) else network.inline(reaction.rate)
    constant = rate.as_independent(*reactants, as_Add=False)[0]
    sides, hazard = printer.equation(reaction), printer.expression(reaction.rate)
    return InputError(
        f"the constant after ':' is multiplied by the reactants, so "
        f"{' and '.join(repeated)} would count twice",
        f"Give either the constant alone or the whole hazard:\n"
        f"    {sides} : {printer.expression(constant)}\n"
        f"    {sides} @ {hazard}\n"
        "A total that includes a reactant can be named first, as in: let N = S + I + R",
        point_at(reaction.source, repeated[0], last=True),
    )
