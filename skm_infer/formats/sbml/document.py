"""An SBML file as a libsbml document, and the reader's notes on it."""

import re
from dataclasses import dataclass, field

import libsbml

from skm_infer.errors import InputError, Source, listed
from skm_infer.formats.sbml.screening import screen

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_HARMFUL_CATEGORIES = {libsbml.LIBSBML_CAT_XML, libsbml.LIBSBML_CAT_MATHML_CONSISTENCY}
_HARMFUL = {libsbml.UnrecognizedElement, libsbml.InvalidIdSyntax}
_ONLY_DECORATION = {  # MathML attributes that carry no value
    libsbml.DisallowedMathMLEncodingUse,
    libsbml.DisallowedDefinitionURLUse,
    libsbml.DisallowedMathUnitsUse,
    libsbml.InvalidUnitsValue,
}
_NEWER_OPERATOR = re.compile("<(max|min|rem|quotient|implies)>")  # libsbml reads them in any level
_NOT_ABOUT_MEANING = re.compile("annotation|notes|xhtml|rdf|metaid|sbo|unit|empty", re.I)
_ABOUT_DRAWING = re.compile(
    r"'\w*(layout|render|glyph)\w*'", re.I
)  # libsbml checks these even in annotations


@dataclass
class Document:
    """A parsed file. `assumed` and `warnings` grow as it is read."""

    file: str
    sbml: libsbml.SBMLDocument  # owns the memory of every element
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def model(self) -> libsbml.Model:
        return self.sbml.getModel()

    def source(self, element: libsbml.SBase) -> Source:
        """The element's line and id, or the id of the nearest element around it that has one."""
        named = element
        while not named.getId() and named.getElementName() in ("kineticLaw", "speciesReference"):
            named = named.getParentSBMLObject()
            if named.getElementName().startswith("listOf"):
                named = named.getParentSBMLObject()
        identifier = named.getId() or named.getName() or named.getMetaId()
        label = f"{named.getElementName()} '{identifier}'" if identifier else named.getElementName()
        return Source(self.file, element.getLine() or None, element=label)

    def refusal(self, element: libsbml.SBase, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, self.source(element))


def open_document(text: str, file: str) -> Document:
    """Parse SBML of Level 2 or 3. Faults that leave its meaning clear are let through."""
    # The text is decoded already, so the declared encoding must go. Line numbers stay.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)
    screen(text, file)
    sbml = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    document = Document(file, sbml)
    if sbml.getLevel() == 1:
        raise InputError(
            "SBML Level 1 is not supported", "Convert the file to Level 2 or 3.", Source(file)
        )
    _review_faults(document)
    if document.model is None:
        raise InputError("the file holds no <model>", "Export the model again.", Source(file))
    return document


def _review_faults(document: Document) -> None:
    """Refuse the faults that made libsbml drop or change something, and mention the others."""
    missing: dict[str, None] = {}
    others = []
    for fault in map(document.sbml.getError, range(document.sbml.getNumErrors())):
        if not (fault.isError() or fault.isFatal()) or fault.getErrorId() in _ONLY_DECORATION:
            continue
        detail = fault.getMessage().strip().rpartition("\n")[2].strip()[:300]
        if fault.getPackage() not in ("core", "") or _ABOUT_DRAWING.search(detail):
            continue  # required packages were refused, and the others cannot change the maths
        attribute = re.search(r"attribute '(\w+)' is missing", detail)
        if _is_harmful(fault, detail):
            raise InputError(
                f"the SBML is invalid: {detail}",
                "Mend it there, or export the model again.",
                Source(document.file, fault.getLine() or None),
            )
        if attribute:
            missing[attribute[1]] = None
        elif not _NOT_ABOUT_MEANING.search(fault.getShortMessage()):
            others.append(f"line {fault.getLine()}: {detail}")
    if missing:
        document.assumed.append(
            f"SBML Level 2's defaults for the missing attributes {listed(missing)} "
            "(write them into the file to change this)"
        )
    if others:
        document.warnings.append(f"passed over invalid SBML ({listed(others, most=3)})")


def _is_harmful(fault: libsbml.SBMLError, detail: str) -> bool:
    if fault.getErrorId() == libsbml.DisallowedMathMLSymbol and _NEWER_OPERATOR.search(detail):
        return False
    repeated = fault.getShortMessage().startswith(("Only one", "No more than one"))
    harmful = fault.getCategory() in _HARMFUL_CATEGORIES or fault.getErrorId() in _HARMFUL
    return fault.isFatal() or harmful or repeated
