"""The annotation in which an exported file keeps what SBML cannot say.

It is a flat list of entries, each about one id. No entry holds a value or a formula that the
SBML proper also holds, unless to tell whether that has been edited since; so an edit wins.

    <name id text>               a name that is no valid SBML id
    <index id>                   each <label text> of the index so named
    <compartment id>             the compartment that was made up to hold the species
    <parameter id group>         fixed, or estimated if it holds a <distribution>
    <input id>
    <definition id>              an assignment rule that simulations do not print
    <initial id>                 a <distribution>, and the <math> that stands in for it
    <noise id>                   the <math> of a variable's noise
    <rateNoise id>               the <math> of the noise on a reaction's rate
    <reaction id massAction onlyOde>   the <math> of a law that is a hazard as it stands
    <burst id species flow>      the <math> of a burst's mean; the reaction `flow` stands in for it
    <draw id event>              the <distribution> of what the event at that position assigns
    <event id kind>              "timed" or "condition"
    <count id reaction span>     the id by which observations name a reaction's firings
    <observation>                each <column name>, and a <distribution>
    <start time first steady>    a time, or <math> in which `first` is an id for the first row's;
                                 neither if the data settle it, as under `start steady`
    <date id origin>             a parameter that counts days from `origin`, itself days from 1970
    <repeat id>                  an event's next time: the <math> of its first, its period, any end
"""

from collections import defaultdict
from dataclasses import dataclass

import libsbml
import sympy

from skm_infer.errors import InputError, Source
from skm_infer.formats.sbml.arithmetic import same
from skm_infer.formats.sbml.document import Document
from skm_infer.formats.sbml.markup import ANNOTATION_NAMESPACE
from skm_infer.formats.sbml.operators import as_number
from skm_infer.formats.sbml.quantities import Running
from skm_infer.limits import MAX_NAME_LENGTH
from skm_infer.network.model import INTERNAL_NAME


@dataclass(frozen=True)
class Entry:
    """One element of the annotation."""

    node: libsbml.XMLNode
    file: str

    @property
    def source(self) -> Source:
        element = f"the annotation's <{self.node.getName()}>"
        return Source(self.file, self.node.getLine() or None, element=element)

    def get(self, attribute: str) -> str | None:
        return self.node.getAttrValue(attribute) or None

    @property
    def id(self) -> str:
        return self.get("id") or ""

    def children(self, tag: str | None = None) -> list["Entry"]:
        nodes = map(self.node.getChild, range(self.node.getNumChildren()))
        return [Entry(node, self.file) for node in nodes if tag in (None, node.getName())]

    def formulas(
        self, meanings: Running, bound: dict[str, sympy.Expr] | None = None
    ) -> list[sympy.Expr]:
        """Each <math> inside the entry."""
        namespaces = libsbml.SBMLNamespaces(3, 2)
        formulas = []
        for child in self.children("math"):
            text = child.node.toXMLString()
            math = libsbml.readMathMLFromStringWithNamespaces(text, namespaces.getNamespaces())
            if math is None:
                raise self.damaged("a formula cannot be read")
            model = meanings.index.document.model
            formulas.append(as_number(meanings.translator.translate(math, model, meanings, bound)))
        return formulas

    def damaged(self, cause: str) -> InputError:
        remedy = "Convert the reaction file again, or delete the entry."
        return InputError(cause, remedy, self.source)


class Annotation:
    """The entries of one document. A file from elsewhere has none."""

    def __init__(self, document: Document) -> None:
        self._entries: dict[str, list[Entry]] = defaultdict(list)
        whole = document.model.getAnnotation()
        for part in Entry(whole, document.file).children() if whole is not None else []:
            if part.node.getURI() == ANNOTATION_NAMESPACE:
                for entry in part.children():
                    self._entries[entry.node.getName()].append(entry)
        self._reactions = {entry.id: entry for entry in self.entries("reaction")}
        self._events = {entry.id: entry.get("kind") for entry in self.entries("event")}

    def entries(self, tag: str) -> list[Entry]:
        return self._entries[tag]

    def names(self) -> dict[str, str]:
        """The network's name for each id that differs from it."""
        names = {entry.id: entry.get("text") or "" for entry in self.entries("name")}
        for entry in self.entries("name"):
            name = names[entry.id]
            if not 0 < len(name) <= MAX_NAME_LENGTH or INTERNAL_NAME.fullmatch(name):
                raise entry.damaged(f"'{name[:60]}' cannot be a name")
        return names

    def named(self, tag: str) -> set[str]:
        """The names of whatever has an entry of this kind."""
        names = self.names()
        return {names.get(entry.id, entry.id) for entry in self.entries(tag)}

    def event_kind(self, event: libsbml.Event) -> str | None:
        return self._events.get(event.getId())

    def unedited_reaction(self, reaction: libsbml.Reaction, running: Running) -> Entry | None:
        """The reaction's entry, if its law and reversibility are still as they were exported."""
        entry = self._reactions.get(reaction.getId())
        if entry is None or reaction.getReversible() != bool(entry.get("onlyOde")):
            return None
        try:
            laws = entry.formulas(running)
        except InputError:  # it names an id that has been removed since
            return None
        return entry if laws and same(laws[0], running.value(reaction.getId())) else None
