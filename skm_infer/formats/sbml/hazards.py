"""The stochastic meaning of kinetic laws: which are hazards, and which are net rates."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from math import factorial

import sympy

from skm_infer.errors import listed
from skm_infer.formats.sbml.document import Document
from skm_infer.formats.sbml.signs import Signs
from skm_infer.formats.sbml.survey import Survey
from skm_infer.limits import MAX_ORDER
from skm_infer.network.model import Reaction, symbol

_UNSPLITTABLE = "its kinetic law may be negative, and is not of the form forward - reverse"


@dataclass(frozen=True)
class KineticLaw:
    """A reaction whose rate is its kinetic law as written, and what else SBML says of it."""

    reaction: Reaction
    reversible: bool
    left: Collection[str]  # the species on each side, boundary species among them
    right: Collection[str]


@dataclass
class Hazards:
    """Turns laws into reactions with hazards, and remembers what the user should be told."""

    survey: Survey
    signs: Signs
    split: list[str] = field(default_factory=list)
    mislabelled: list[str] = field(default_factory=list)
    floored: list[str] = field(default_factory=list)

    def directions(self, law: KineticLaw) -> list[Reaction]:
        """The reaction itself, or else its forward and reverse directions, still unnamed."""
        reaction = law.reaction
        if reaction.only_ode is not None or self.signs.never_negative(reaction.rate):
            return [reaction]
        parts = self.signs.parts(reaction.rate)
        forward, reverse = (sympy.Add(*side) for side in parts or ([], []))
        # reversible="false" promises a law that is never negative, but files break the promise.
        reversible = (
            law.reversible
            or self.survey.at_start(reaction.rate) < 0
            or self._is_net_law(law, forward, reverse)
        )
        if not reversible:
            self.floored.append(reaction.name)
            return [reaction]
        if forward == 0 or not self._needs_products(reaction, reverse):
            return [replace(reaction, only_ode=_UNSPLITTABLE)]
        (self.split if law.reversible else self.mislabelled).append(reaction.name)
        backwards = replace(reaction, reactants=reaction.products, products=reaction.reactants)
        return [replace(reaction, rate=forward), replace(backwards, rate=reverse)]

    def report(self, document: Document) -> None:
        if self.split:
            document.assumed.append(
                f"the net laws of {listed(self.split)} are split into a forward and a reverse "
                "reaction (write the two directions as reactions to change this)"
            )
        if self.mislabelled:
            document.warnings.append(
                f"{listed(self.mislabelled)}: marked irreversible, but the law is a net rate, "
                "so it is split into a forward and a reverse reaction"
            )
        if self.floored:
            document.warnings.append(
                f"{listed(self.floored)}: marked irreversible, but the law might turn negative; "
                "the stochastic dynamics then count it as 0, and the ODE does not"
            )

    def _is_net_law(self, law: KineticLaw, forward: sympy.Expr, reverse: sympy.Expr) -> bool:
        """Whether the reactants alone drive one part, and the products alone the other."""
        left, right = set(law.left) - set(law.right), set(law.right) - set(law.left)
        return (
            self._runs_without(reverse, left)
            and not self._runs_without(forward, left)
            and not self._runs_without(reverse, right)
        )

    def _needs_products(self, reaction: Reaction, reverse: sympy.Expr) -> bool:
        """A negative term that ignores the products, as in k A (total - X), is no reversal."""
        used = dict(reaction.reactants)
        made = [name for name, count in reaction.products if count > used.get(name, 0)]
        return not made or not self._runs_without(reverse, made)

    def _runs_without(self, rate: sympy.Expr, names: Iterable[str]) -> bool:
        return self.survey.can_be_positive(rate, dict.fromkeys(map(symbol, names), 0.0))


def as_mass_action(reaction: Reaction) -> Reaction:
    """The same reaction by its mass-action constant, if its hazard has that form."""
    if reaction.only_ode is not None or any(n > MAX_ORDER for _, n in reaction.reactants):
        return reaction
    factors, orderings = list(sympy.Mul.make_args(reaction.rate)), 1
    for name, order in reaction.reactants:
        orderings *= factorial(int(order))
        for k in range(int(order)):
            if symbol(name) - k not in factors:
                return reaction
            factors.remove(symbol(name) - k)
    constant = sympy.Mul(orderings, *factors)
    if constant.free_symbols & {symbol(name) for name, _ in reaction.reactants}:
        return reaction
    return replace(reaction, rate=constant, mass_action=True)
