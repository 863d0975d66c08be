"""What each id stands for in a formula: during a run, and at its start.

The network holds a species as a count: its amount times the count scale. In a formula its id
is the amount or the concentration in the file's own units, so every formula keeps its value
whatever the scale.
"""

from collections.abc import Callable, Mapping

import libsbml
import sympy

from skm_infer.errors import InputError
from skm_infer.formats.sbml.arithmetic import call, divide, number
from skm_infer.formats.sbml.index import Index, local_parameters
from skm_infer.formats.sbml.mathml import Translator
from skm_infer.formats.sbml.operators import ONE, ZERO, as_number
from skm_infer.network.model import TIME, symbol

_JUMPS = (sympy.Piecewise, sympy.floor, sympy.ceiling, sympy.factorial, sympy.Max, sympy.Min)


class Running:
    """The ids during a run, in the network's symbols."""

    time: sympy.Expr = TIME

    def __init__(self, index: Index, translator: Translator, scale: float) -> None:
        self.index = index
        self.translator = translator
        self.scale = number(scale)
        self._known: dict[tuple[str, str], sympy.Expr | None] = {}  # None while being worked out

    def formula(
        self, owner: libsbml.SBase, bound: Mapping[str, sympy.Basic] | None = None
    ) -> sympy.Expr:
        """The number that an element's <math> gives."""
        return as_number(self.translator.translate(owner.getMath(), owner, self, bound))

    def value(self, identifier: str) -> sympy.Expr:
        """What the id stands for in a formula."""
        element = self.index.element(identifier)
        if isinstance(element, libsbml.Reaction):
            return self._once("law", identifier, lambda: self._law(element))
        if isinstance(element, libsbml.SpeciesReference):
            return self.stoichiometry(element)
        return divide(self.held(identifier), self.unit(identifier))

    def held(self, identifier: str) -> sympy.Expr:
        """The quantity as the network holds it."""
        return self.index.symbol(identifier)

    def unit(self, identifier: str) -> sympy.Expr:
        """How much the network holds when the id stands for 1."""
        element = self.index.element(identifier)
        if not isinstance(element, libsbml.Species):
            return ONE
        if self.index.is_concentration(element):
            return self.scale * self.held(element.getCompartment())
        return self.scale

    def assigned(self, setter: libsbml.SBase) -> sympy.Expr:
        """What the network holds once a rule or an assignment has set its target."""
        return call(sympy.Mul, self.formula(setter), self.unit(setter.getId()))

    def stoichiometry(self, reference: libsbml.SpeciesReference) -> sympy.Expr:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            math = reference.getStoichiometryMath().getMath()
            return as_number(self.translator.translate(math, reference, self))
        if self.index.is_set_by_formula(reference.getId()):
            return self.held(reference.getId())
        return stated_stoichiometry(reference)

    def coefficient(self, reference: libsbml.SpeciesReference) -> sympy.Expr:
        """The stoichiometry times the species' conversion factor, or else the model's."""
        species = self.index.element(reference.getSpecies())
        factor = species.getConversionFactor() or self.index.document.model.getConversionFactor()
        if factor and factor not in self.index.elements:
            cause = f"the conversion factor '{factor}' is not defined in the model"
            raise self.index.document.refusal(species, cause, "Declare it as a parameter.")
        return self.stoichiometry(reference) * (self.value(factor) if factor else ONE)

    def rate(self, identifier: str) -> sympy.Expr:
        """rateOf: the time derivative of `value`."""
        return self._once("rate", identifier, lambda: self._rate(identifier))

    def drift(self, identifier: str) -> sympy.Expr:
        """The time derivative of `held`, for a quantity that no reaction changes."""
        if identifier not in self.index.rate_rules:
            return ZERO
        own = call(sympy.Mul, self.rate(identifier), self.unit(identifier))
        return own + self.held(identifier) * self._growth(identifier)

    def _law(self, reaction: libsbml.Reaction) -> sympy.Expr:
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            cause = "the reaction has no kinetic law, so its rate is undefined"
            raise self.index.document.refusal(reaction, cause, "Give it one, or remove it.")
        ids = [parameter.getId() for parameter in local_parameters(reaction)]
        names = self.index.local_names
        return self.formula(law, {id_: symbol(names[reaction.getId(), id_]) for id_ in ids})

    def _rate(self, identifier: str) -> sympy.Expr:
        element = self.index.element(identifier)
        if identifier in self.index.rate_rules:
            return self.formula(self.index.rate_rules[identifier])
        if identifier in self.index.assignment_rules:
            return self._derivative(self.index.assignment_rules[identifier])
        if isinstance(element, libsbml.Reaction):
            raise InputError(f"rateOf('{identifier}') names a reaction", "Name a species instead.")
        if not isinstance(element, libsbml.Species):
            return ZERO
        flows = [
            sign * self.coefficient(reference) * self.value(reaction)
            for reaction, sign, reference in self.index.changes.get(identifier, [])
        ]
        made = divide(self.scale * sympy.Add(*flows), self.unit(identifier))
        return made - self.value(identifier) * self._growth(identifier)

    def _growth(self, identifier: str) -> sympy.Expr:
        """The relative growth of the compartment, by which a concentration is diluted."""
        element = self.index.element(identifier)
        if not isinstance(element, libsbml.Species) or not self.index.is_concentration(element):
            return ZERO
        compartment = element.getCompartment()
        return divide(self.rate(compartment), self.value(compartment))

    def _derivative(self, rule: libsbml.Rule) -> sympy.Expr:
        """The time derivative of an assignment rule, by the chain rule."""
        stand_ins = _StandIns()
        formula = as_number(self.translator.translate(rule.getMath(), rule, stand_ins))
        rates = {x: self.rate(id_) for id_, x in stand_ins.symbols.items()} | {TIME: ONE}
        moving = {x for x in formula.free_symbols if rates[x] != 0}
        if any(jump.free_symbols & moving for jump in formula.atoms(*_JUMPS, sympy.Abs)):
            raise self.index.document.refusal(
                rule,
                "the model needs this rule's rate of change, but its formula is not smooth",
                "Write it as a rate rule, with an event for each jump.",
            )
        slope = sympy.Add(*(formula.diff(x) * rates[x] for x in moving))
        values = {x: self.value(id_) for id_, x in stand_ins.symbols.items()}
        return slope.xreplace(values | {TIME: self.time})

    def _once(self, what: str, identifier: str, make: Callable[[], sympy.Expr]) -> sympy.Expr:
        key = (what, identifier)
        if key not in self._known:
            self._known[key] = None
            self._known[key] = make()
        known = self._known[key]
        if known is None:
            raise circular(self.index, identifier)
        return known


class AtStart(Running):
    """The ids at time 0, in the network's parameters alone."""

    time = ZERO

    def held(self, identifier: str) -> sympy.Expr:
        initial = self.initial(identifier)
        changes = self.index.is_state(identifier) or identifier in self.index.assignment_rules
        if not changes and (initial is None or initial.is_Number):
            return self.index.symbol(identifier)  # a parameter
        if initial is None:
            element = self.index.element(identifier)
            cause = "it has no initial value"
            raise self.index.document.refusal(element, cause, "Give it one in the file.")
        return initial

    def initial(self, identifier: str) -> sympy.Expr | None:
        """What the network holds at first, if the file says."""
        index = self.index
        setter = index.assignment_rules.get(identifier, index.initial_assignments.get(identifier))
        if setter is not None:
            return self._once("initial", identifier, lambda: self.assigned(setter))
        element = index.element(identifier)
        if isinstance(element, libsbml.Species):
            return self._initial_count(element)
        if isinstance(element, libsbml.SpeciesReference):
            return stated_stoichiometry(element)
        if isinstance(element, libsbml.Compartment):
            return number(element.getSize()) if element.isSetSize() else None
        return number(element.getValue()) if element.isSetValue() else None

    def _initial_count(self, species: libsbml.Species) -> sympy.Expr | None:
        if species.isSetInitialAmount():
            return call(sympy.Mul, self.scale, number(species.getInitialAmount()))
        if not species.isSetInitialConcentration():
            return None
        size = self.held(species.getCompartment()) if self.index.has_size(species) else ONE
        return call(sympy.Mul, self.scale, number(species.getInitialConcentration()), size)


class _StandIns:
    """Gives each id a symbol of its own, to differentiate by."""

    time: sympy.Expr = TIME

    def __init__(self) -> None:
        self.symbols: dict[str, sympy.Symbol] = {}

    def value(self, identifier: str) -> sympy.Expr:
        return self.symbols.setdefault(identifier, symbol(f"{identifier}'"))

    def rate(self, identifier: str) -> sympy.Expr:
        raise InputError("second derivatives are not supported", "Write this as a rate rule.")


def stated_stoichiometry(reference: libsbml.SpeciesReference) -> sympy.Expr:
    if reference.getLevel() == 3 and not reference.isSetStoichiometry():
        return ONE
    return divide(number(reference.getStoichiometry()), number(reference.getDenominator()))


def circular(index: Index, identifier: str) -> InputError:
    return index.document.refusal(
        index.element(identifier),
        f"'{identifier}' is defined in terms of itself",
        "Break the circle of rules, initial assignments and kinetic laws.",
    )
