"""A model's reactions, with their coefficients as numbers and their laws as hazards."""

import math
from collections import defaultdict
from dataclasses import replace

import libsbml
import sympy

from skm_infer.errors import listed
from skm_infer.formats.sbml.annotation import Annotation
from skm_infer.formats.sbml.arithmetic import call, number
from skm_infer.formats.sbml.hazards import Hazards, KineticLaw, as_mass_action
from skm_infer.formats.sbml.ids import claim
from skm_infer.formats.sbml.quantities import Running
from skm_infer.formats.sbml.signs import ANY, NON_NEGATIVE, Signs
from skm_infer.formats.sbml.survey import Survey
from skm_infer.network.model import TIME, Definition, Network, Reaction, symbol

Side = tuple[tuple[str, float], ...]


def add_reactions(
    network: Network, running: Running, survey: Survey, annotation: Annotation
) -> Network:
    """`network` has its declarations and events already."""
    reader = _Reader(running, survey, annotation, Hazards(survey, _signs(network, running, survey)))
    document = running.index.document
    reactions = [
        reaction
        for element in document.model.getListOfReactions()
        for reaction in reader.read(element)
    ]
    reader.hazards.report(document)
    if reader.unstated:
        document.assumed.append(
            f"a stoichiometry of 1 where {listed(reader.unstated)} state none "
            "(write it into the file to change this)"
        )
    return _freeze(replace(network, reactions=tuple(reactions)), survey.reach(reader.folded))


class _Reader:
    def __init__(
        self, running: Running, survey: Survey, annotation: Annotation, hazards: Hazards
    ) -> None:
        self.running = running
        self.index = running.index
        self.survey = survey
        self.annotation = annotation
        self.hazards = hazards
        self.taken = set(map(self.index.name, self.index.elements))
        self.folded: list[sympy.Expr] = []  # the coefficients that were turned into numbers
        self.unstated: dict[str, None] = {}

    def read(self, element: libsbml.Reaction) -> list[Reaction]:
        coefficients = self._coefficients(element)
        if not coefficients and not element.isSetKineticLaw():
            return []
        rate = call(sympy.Mul, self.running.scale, self.running.value(element.getId()))
        name, source = self.index.name(element.getId()), self.index.document.source(element)
        whole = Reaction(name, (), (), rate, mass_action=False, source=source)
        if not all(map(self.survey.is_constant, coefficients.values())):
            return self._by_species(whole, coefficients)
        reaction = self._with_sides(whole, coefficients, element)
        exported = self.annotation.unedited_reaction(element, self.running)
        if exported is not None and reaction.only_ode is None:
            reaction = replace(reaction, only_ode=exported.get("onlyOde"))
            return [as_mass_action(reaction) if exported.get("massAction") else reaction]
        sides = element.getListOfReactants(), element.getListOfProducts()
        left, right = ([self.index.name(item.getSpecies()) for item in side] for side in sides)
        reversible = element.getReversible() or (
            element.getLevel() == 3 and not element.isSetReversible()
        )
        directions = self.hazards.directions(KineticLaw(reaction, reversible, left, right))
        if len(directions) == 2:
            directions = [
                replace(direction, name=claim(f"{name}_{suffix}", self.taken))
                for direction, suffix in zip(directions, ("forward", "reverse"), strict=True)
            ]
        return list(map(self._simplest, directions))

    def _simplest(self, reaction: Reaction) -> Reaction:
        factored = as_mass_action(reaction)
        return factored if self.survey.is_constant(factored.rate) else reaction

    def _coefficients(self, element: libsbml.Reaction) -> dict[tuple[int, str], sympy.Expr]:
        """By side (-1 or +1) and species, with repeated references added up."""
        coefficients: dict[tuple[int, str], sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
        for sign, reference in self.index.participants(element):
            name = self.index.name(reference.getSpecies())
            coefficients[sign, name] += self.running.coefficient(reference)
            stated = reference.isSetStoichiometry() or reference.getLevel() == 2
            if not stated and not self.index.is_set_by_formula(reference.getId()):
                self.unstated[element.getId()] = None
        return coefficients

    def _with_sides(
        self,
        reaction: Reaction,
        coefficients: dict[tuple[int, str], sympy.Expr],
        element: libsbml.Reaction,
    ) -> Reaction:
        sides: dict[int, dict[str, float]] = {-1: defaultdict(float), 1: defaultdict(float)}
        for (sign, name), coefficient in coefficients.items():
            self.folded.append(coefficient)
            value = self.survey.constant(coefficient)
            if not math.isfinite(value):
                cause = f"the stoichiometry of '{name}' has no value"
                raise self.index.document.refusal(element, cause, "Give it one in the file.")
            if value:  # a negative coefficient belongs on the other side
                sides[sign if value > 0 else -sign][name] += abs(value)
        reactants, products = (tuple(sides[sign].items()) for sign in (-1, 1))
        only_ode = _fractional(reactants + products)
        return replace(reaction, reactants=reactants, products=products, only_ode=only_ode)

    def _by_species(
        self, whole: Reaction, coefficients: dict[tuple[int, str], sympy.Expr]
    ) -> list[Reaction]:
        """A varying stoichiometry as an ODE has it: one net flow into each species."""
        net: dict[str, sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
        for (sign, name), coefficient in coefficients.items():
            net[name] += sign * coefficient
        return [
            replace(
                whole,
                name=claim(f"{whole.name}_{name}", self.taken),
                products=((name, 1.0),),
                rate=change * whole.rate,
                only_ode=f"the stoichiometry of '{whole.name}' changes during a run",
            )
            for name, change in net.items()
        ]


def _fractional(side: Side) -> str | None:
    for name, coefficient in side:
        if not coefficient.is_integer():
            return f"the coefficient of '{name}' is {coefficient:g}, not a whole number"
    return None


def _signs(network: Network, running: Running, survey: Survey) -> Signs:
    """Amounts and sizes are never negative, nor is what events only ever set to such values."""
    index = running.index
    physical = {
        index.symbol(identifier)
        for identifier, element in index.elements.items()
        if isinstance(element, libsbml.Species | libsbml.Compartment)
    }
    ranges = dict.fromkeys([TIME, *(physical - survey.constants.keys())], NON_NEGATIVE)
    counts = {symbol(species.name) for species in network.species}
    settings = defaultdict(list)
    for event in network.events:
        for name, value in event.assignments:
            settings[name].append(value)
    switches = [v for v in network.variables if v.drift == 0 and symbol(v.name) not in physical]
    hopeful = {symbol(variable.name): NON_NEGATIVE for variable in switches}
    while True:  # drop the hopes that fail, until those left bear each other out
        signs = Signs(survey, counts, ranges | hopeful)
        failed = {
            symbol(v.name): ANY
            for v in switches
            if hopeful[symbol(v.name)] != ANY
            and not all(map(signs.never_negative, [v.initial, *settings[v.name]]))
        }
        if not failed:
            return signs
        hopeful |= failed


def _freeze(network: Network, folded: set[sympy.Symbol]) -> Network:
    """Make definitions of the parameters inside coefficients, which --set could not reach."""
    frozen = [
        Definition(item.name, number(item.value), source=item.source)
        for item in network.parameters
        if symbol(item.name) in folded and item.value is not None
    ]
    return replace(
        network,
        parameters=tuple(item for item in network.parameters if symbol(item.name) not in folded),
        definitions=(*frozen, *network.definitions),
    )
