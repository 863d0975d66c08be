"""A model's ids, and what sets or changes each."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

import libsbml
import sympy

from skm_infer.errors import InputError, Source, suggest
from skm_infer.formats.sbml.document import Document
from skm_infer.formats.sbml.ids import claim
from skm_infer.network.model import symbol


class Index:
    """Rules and assignments that have no formula do nothing in SBML, and are left out.

    `names` gives the network's name for each id that is not itself that name.
    """

    def __init__(self, document: Document, names: Mapping[str, str]) -> None:
        self.document = document
        self.names = names
        model = document.model
        self.elements: dict[str, libsbml.SBase] = {}
        for element in _valued_elements(model):
            self._add(self.elements, element)
        self.assignment_rules: dict[str, libsbml.Rule] = {}
        self.rate_rules: dict[str, libsbml.Rule] = {}
        self._read_rules()
        self.initial_assignments: dict[str, libsbml.InitialAssignment] = {}
        for assignment in filter(self._sets, model.getListOfInitialAssignments()):
            self._add(self.initial_assignments, assignment)
        self.event_targets = set(self._event_targets())
        self.changes: dict[str, list[tuple[str, int, libsbml.SpeciesReference]]] = defaultdict(list)
        for reaction in model.getListOfReactions():
            for sign, reference in self.participants(reaction):
                self.changes[reference.getSpecies()].append((reaction.getId(), sign, reference))
        self.local_names = self._name_local_parameters()

    def element(self, identifier: str) -> libsbml.SBase:
        if identifier not in self.elements:
            remedy = f"{suggest(identifier, self.elements)}Declare it, or correct the id."
            raise InputError(f"'{identifier}' is not defined in the model", remedy)
        return self.elements[identifier]

    def name(self, identifier: str) -> str:
        return self.names.get(identifier, identifier)

    def symbol(self, identifier: str) -> sympy.Symbol:
        return symbol(self.name(identifier))

    def is_state(self, identifier: str) -> bool:
        """Whether the id becomes a species or a variable of the network."""
        if identifier in self.assignment_rules:
            return False
        changed = identifier in self.rate_rules or identifier in self.event_targets
        return changed or isinstance(self.elements[identifier], libsbml.Species)

    def is_set_by_formula(self, identifier: str) -> bool:
        setters = self.assignment_rules, self.rate_rules, self.initial_assignments
        return identifier in self.event_targets or any(identifier in found for found in setters)

    def is_concentration(self, species: libsbml.Species) -> bool:
        """Whether the species' id stands for its amount over its compartment's size."""
        return not species.getHasOnlySubstanceUnits() and self.has_size(species)

    def has_size(self, species: libsbml.Species) -> bool:
        """False for a species in a point: a compartment with no dimensions and no size."""
        compartment = self._referent(species, species.getCompartment(), libsbml.Compartment)
        if compartment.getSpatialDimensionsAsDouble() != 0:
            return True
        sized = compartment.isSetSize() or self.is_set_by_formula(compartment.getId())
        return sized and compartment.getLevel() == 3

    def participants(
        self, reaction: libsbml.Reaction
    ) -> Iterator[tuple[int, libsbml.SpeciesReference]]:
        """The references to species that a reaction changes: reactants -1, products +1."""
        for sign, side in (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()):
            for reference in side:
                species = self._referent(reference, reference.getSpecies(), libsbml.Species)
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                if species.getId() in self.assignment_rules or species.getId() in self.rate_rules:
                    raise self.document.refusal(
                        species,
                        f"both a rule and the reaction '{reaction.getId()}' change this species",
                        'Give it boundaryCondition="true" if the rule alone should hold.',
                    )
                yield sign, reference

    def _read_rules(self) -> None:
        rules: dict[str, libsbml.Rule] = {}
        for position, rule in enumerate(self.document.model.getListOfRules(), 1):
            if rule.isAlgebraic() and rule.isSetMath():
                raise self._algebraic(rule, position)
            if self._sets(rule):
                self._add(rules, rule)
                (self.rate_rules if rule.isRate() else self.assignment_rules)[rule.getId()] = rule

    def _algebraic(self, rule: libsbml.Rule, position: int) -> InputError:
        label = rule.getIdAttribute() or rule.getMetaId()
        element = f"algebraicRule '{label}'" if label else f"algebraicRule (rule {position})"
        return InputError(
            f"algebraic rules are not supported: 0 = {libsbml.formulaToL3String(rule.getMath())}",
            "Solve it for one of its variables, and write that as an assignment rule.",
            Source(self.document.file, rule.getLine(), element=element),
        )

    def _event_targets(self) -> Iterator[str]:
        for event in self.document.model.getListOfEvents():
            assignments: dict[str, libsbml.EventAssignment] = {}
            for assignment in filter(self._sets, event.getListOfEventAssignments()):
                self._add(assignments, assignment)
                if assignment.getId() in self.assignment_rules:
                    cause = (
                        f"'{assignment.getId()}' is set by both this event and an assignment rule"
                    )
                    raise self.document.refusal(event, cause, "Remove one of the two.")
            yield from assignments

    def _sets(self, setter: libsbml.SBase) -> bool:
        """Whether a rule or an assignment has a formula. libsbml gives its target as its id."""
        if setter.isSetMath():
            kinds = (
                libsbml.Species,
                libsbml.Compartment,
                libsbml.Parameter,
                libsbml.SpeciesReference,
            )
            self._referent(setter, setter.getId(), kinds)
        return setter.isSetMath()

    def _referent(
        self, owner: libsbml.SBase, identifier: str, kinds: type | tuple[type, ...]
    ) -> libsbml.SBase:
        found = self.elements.get(identifier)
        if not isinstance(found, kinds):
            known = [id_ for id_, element in self.elements.items() if isinstance(element, kinds)]
            raise self.document.refusal(
                owner,
                f"the model has no '{identifier}' that this could refer to",
                f"{suggest(identifier, known)}Declare it, or correct the id.",
            )
        return found

    def _add(self, table: dict[str, libsbml.SBase], element: libsbml.SBase) -> None:
        if not element.getId():
            raise self.document.refusal(element, "it has no id", "Give it one.")
        if element.getId() in table:
            cause = (
                f"'{element.getId()}' is already given on line {table[element.getId()].getLine()}"
            )
            raise self.document.refusal(element, cause, "Remove or rename one of the two.")
        table[element.getId()] = element

    def _name_local_parameters(self) -> dict[tuple[str, str], str]:
        """By reaction and id: the id itself where it is unique, else reaction_id."""
        pairs = []
        for reaction in self.document.model.getListOfReactions():
            local: dict[str, libsbml.SBase] = {}
            for parameter in local_parameters(reaction):
                self._add(local, parameter)
            pairs += [(reaction.getId(), identifier) for identifier in local]
        uses = Counter([*(identifier for _, identifier in pairs), *map(self.name, self.elements)])
        taken = set(uses)
        return {
            (reaction, id_): id_ if uses[id_] == 1 else claim(f"{reaction}_{id_}", taken)
            for reaction, id_ in pairs
        }


def local_parameters(reaction: libsbml.Reaction) -> list[libsbml.Parameter]:
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(i) for i in range(law.getNumParameters())]


def _valued_elements(model: libsbml.Model) -> Iterable[libsbml.SBase]:
    yield from model.getListOfSpecies()
    yield from model.getListOfCompartments()
    yield from model.getListOfParameters()
    for reaction in model.getListOfReactions():
        yield reaction
        for side in reaction.getListOfReactants(), reaction.getListOfProducts():
            yield from (reference for reference in side if reference.isSetId())
