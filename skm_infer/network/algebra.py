"""Stoichiometry, hazards, drift, diffusion and conservation laws, derived from a network."""

from dataclasses import replace
from math import factorial

import sympy

from skm_infer.errors import InputError
from skm_infer.network.model import Network, Reaction, symbol


class Positive(sympy.Function):
    """max(x, 0). sympy's own `Max` is some hundred times slower to build and differentiate."""

    is_real = True

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        if x.is_Number:
            return x if x > 0 else sympy.S.Zero
        return x if isinstance(x, Positive) else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return UnitStep(self.args[0])


class UnitStep(sympy.Function):
    """1 where x >= 0, else 0: the slope of `Positive`, taken from the right."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


def with_burst_flows(network: Network) -> Network:
    """The network with the same drift and no bursts.

    After the reactions comes a flow for each burst in turn, which makes its molecules singly.
    """
    flows = [burst_flow(r, *burst) for r in network.reactions for burst in r.bursts]
    plain = (replace(reaction, bursts=()) for reaction in network.reactions)
    return replace(network, reactions=(*plain, *flows)) if flows else network


def burst_flow(reaction: Reaction, species: str, mean: sympy.Expr) -> Reaction:
    """The reaction that makes a burst's molecules at their mean rate, and changes nothing else."""
    made = dict(reaction.reactants)
    made[species] = made.get(species, 0) + 1
    name, rate = f"{reaction.name} bursts {species}", reaction.rate * mean
    sides = reaction.reactants, tuple(made.items())
    return Reaction(name, *sides, rate, reaction.mass_action, source=reaction.source)


def stoichiometry(network: Network) -> sympy.Matrix:
    """S, species by reactions: the change that one firing makes, on average if it has bursts."""
    row = {species.name: i for i, species in enumerate(network.species)}
    matrix = sympy.zeros(len(network.species), len(network.reactions))
    for j, reaction in enumerate(network.reactions):
        for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
            for name, coefficient in side:
                matrix[row[name], j] += sign * sympy.Rational(repr(float(coefficient)))
        for name, mean in reaction.bursts:
            matrix[row[name], j] += network.inline(mean)
    return matrix


def rates(network: Network) -> list[sympy.Expr]:
    """The hazards as written, without floors: what `show` prints and the ODE integrates."""
    return [
        network.inline(reaction.rate) * sympy.Mul(*_factors(reaction)) / _orderings(reaction)
        for reaction in network.reactions
    ]


def hazards(network: Network) -> list[sympy.Expr]:
    """The hazards of the stochastic dynamics, which are never negative.

    Species count as max(x, 0), each mass-action factor x - k as max(x - k, 0), and whatever
    else a rate holds is floored at 0. The state itself is never clipped.
    """
    return [
        Positive(floor_species(network, network.inline(reaction.rate)))
        * sympy.Mul(*map(Positive, _factors(reaction)))
        / _orderings(reaction)
        for reaction in network.reactions
    ]


def floor_species(network: Network, expression: sympy.Basic) -> sympy.Basic:
    """The expression with each species x replaced by max(x, 0)."""
    present = expression.free_symbols & {symbol(species.name) for species in network.species}
    return expression.xreplace({x: Positive(x) for x in present})


def drift(network: Network, hazard: list[sympy.Expr]) -> sympy.Matrix:
    """The CLE's drift over `network.states`: S h, then each variable's own."""
    own = [network.inline(variable.drift) for variable in network.variables]
    return sympy.Matrix([*(stoichiometry(network) * sympy.Matrix(len(hazard), 1, hazard)), *own])


def diffusion(network: Network, hazard: list[sympy.Expr]) -> sympy.Matrix:
    """The CLE's diffusion matrix over `network.states`: S diag(h) S', then each noise squared.

    A noisy rate adds (s h)^2 to its reaction's h. A burst of mean b adds its variance, b (1 + b) h.
    """
    changes = stoichiometry(network)
    matrix = sympy.zeros(len(network.states))
    for j, h in enumerate(hazard):
        changed = [(i, change) for i, change in enumerate(changes[:, j]) if change != 0]
        variance = h + (network.inline(network.reactions[j].noise) * h) ** 2
        for i, first in changed:
            for k, second in changed:
                matrix[i, k] += first * second * variance
        for name, mean in network.reactions[j].bursts:
            i = [species.name for species in network.species].index(name)
            matrix[i, i] += network.inline(mean * (1 + mean)) * h
    for i, variable in enumerate(network.variables, len(network.species)):
        matrix[i, i] = network.inline(variable.noise) ** 2
    return matrix


def conservation_laws(network: Network) -> list[sympy.Expr]:
    """A basis of the sums of species that no reaction changes, with whole coefficients."""
    amounts = [symbol(species.name) for species in network.species]
    laws = []
    for weights in (
        stoichiometry(with_burst_flows(network)).T.to_DM().nullspace().to_Matrix().tolist()
    ):
        law = sympy.Add(*(w * x for w, x in zip(weights, amounts, strict=True))).primitive()[1]
        laws.append(-law if sum(weights) < 0 else law)
    return laws


def require_stochastic(network: Network) -> None:
    """Refuse a network that has a meaning only as an ODE."""
    for reaction in network.reactions:
        if reaction.only_ode is not None:
            raise InputError(
                f"reaction '{reaction.name}' has no stochastic meaning: {reaction.only_ode}",
                "Write each direction as a reaction of its own, with whole-number coefficients "
                "and a rate that is never negative, or give --dynamics ode.",
                reaction.source,
            )


def noisy_reactions(network: Network) -> list[int]:
    """The positions of the reactions whose rates have noise that is not fixed at 0."""
    off = {symbol(p.name): 0 for p in network.parameters if p.prior is None and p.value == 0}
    noises = (network.inline(reaction.noise).xreplace(off) for reaction in network.reactions)
    return [j for j, noise in enumerate(noises) if not sympy.S(noise).is_zero]


def names_with_noise(network: Network) -> list[str]:
    """The variables and reactions whose noise an ODE would leave out."""
    variables = [variable.name for variable in network.variables if not variable.noise.is_zero]
    return variables + [network.reactions[j].name for j in noisy_reactions(network)]


def require_steady_rates(network: Network) -> None:
    """Refuse noisy rates, which are defined step by step."""
    for j in noisy_reactions(network):
        raise InputError(
            f"the rate of '{network.reactions[j].name}' has noise, which neither the exact "
            "dynamics nor the master equation can follow",
            "Use --dynamics binomial or leap, or leave the choice open.",
            network.reactions[j].source,
        )


def require_single_exits(network: Network) -> None:
    """Refuse a reaction that lowers the counts by more than one individual."""
    for reaction in network.reactions:
        made = dict(reaction.products)
        taken = sum(max(count - made.get(name, 0), 0) for name, count in reaction.reactants)
        if taken > 1:
            raise InputError(
                f"reaction '{reaction.name}' uses up {taken:g} individuals, and under the "
                "binomial dynamics a reaction can use up only one",
                "Use --dynamics leap. An individual that stands on both sides, as I does in "
                "S + I -> E + I, is not used up.",
                reaction.source,
            )


def _factors(reaction: Reaction) -> list[sympy.Expr]:
    if not reaction.mass_action:
        return []
    return [symbol(name) - k for name, order in reaction.reactants for k in range(int(order))]


def _orderings(reaction: Reaction) -> int:
    if not reaction.mass_action:
        return 1
    return sympy.prod(factorial(int(order)) for _, order in reaction.reactants)
