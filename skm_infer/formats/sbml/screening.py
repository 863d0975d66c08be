"""A first pass over an XML file, which refuses what libsbml would misread or choke on."""

import re
from collections import Counter
from xml.parsers import expat

from skm_infer import limits
from skm_infer.errors import InputError, Source

_HTML = re.compile(r"\s*(<!--.*?-->\s*)?<(!doctype\s+html|html|head|body)\b", re.I | re.S)
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.I | re.A)
_FREE_CONTENT = {"annotation", "annotation-xml", "notes", "message"}
_TRUE = {"true", "1"}
_MOST = {  # elements of each kind
    **dict.fromkeys(("species", "compartment", "rateRule"), limits.MAX_STATES),
    **dict.fromkeys(("parameter", "localParameter", "initialAssignment"), limits.MAX_PARAMETERS),
    **dict.fromkeys(("assignmentRule", "functionDefinition"), limits.MAX_DEFINITIONS),
    **{"reaction": limits.MAX_REACTIONS, "event": limits.MAX_EVENTS},
}


def screen(text: str, file: str) -> None:
    """Refuse all but well-formed, plain SBML of bounded size. No entity is ever expanded."""
    if _HTML.match(text[:2000]):
        raise _web_page(Source(file))
    try:
        _Screen(file).parser.Parse(text, True)
    except expat.ExpatError as error:
        line = text.split("\n", error.lineno)[error.lineno - 1]
        raise InputError(
            f"the file is not well-formed XML: {expat.ErrorString(error.code)}",
            "Mend it there, or download or export the model again.",
            Source(file, error.lineno, error.offset + 1, line),
        ) from None


def _web_page(source: Source) -> InputError:
    return InputError(
        "this is an HTML web page, not SBML",
        "A download has probably saved an error page. Fetch the model's SBML file again.",
        source,
    )


class _Screen:
    def __init__(self, file: str) -> None:
        self.file = file
        self.open: list[str] = []  # the tags of the elements around the parser's position
        self.children: list[int] = []  # how many each has so far
        self.elements = 0
        self.kinds: Counter[str] = Counter()
        self.free_content = 0  # how many open elements may hold anything at all
        self.digits: list[str] = []
        self.required: dict[str, str] = {}  # package namespaces, with the first use of each
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text

    def _here(self, element: str | None = None) -> Source:
        return Source(self.file, self.parser.CurrentLineNumber, element=element)

    def _doctype(self, name: str, *_: object) -> None:
        if name.lower() == "html":
            raise _web_page(Source(self.file))
        raise InputError(
            "the file has a DOCTYPE, whose entities could name other files or grow without bound",
            "SBML needs none. Delete the <!DOCTYPE ...> and write out any entity that it defines.",
            self._here(),
        )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if not self.open:
            self._root(tag, attributes)
        elif not self.free_content:
            self._element(namespace, tag, attributes)
        self.free_content += tag in _FREE_CONTENT
        self._count(tag)

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag.lower() == "html":
            raise _web_page(Source(self.file))
        if tag != "sbml":
            raise InputError(
                f"this XML file is not SBML: it opens with <{tag[:60]}>, not <sbml>",
                "Export the model as SBML Level 2 or 3.",
                self._here(),
            )
        for name, value in attributes.items():
            if name.endswith(" required") and value.strip() in _TRUE:
                self.required[name.removesuffix(" required")] = ""

    def _element(self, namespace: str, tag: str, attributes: dict[str, str]) -> None:
        self.kinds[tag] += 1
        if tag in _MOST and self.kinds[tag] > _MOST[tag]:
            raise self._too_large(f"the model has more than {_MOST[tag]:,} <{tag}> elements")
        if namespace in self.required:
            identifier = attributes.get(f"{namespace} id", attributes.get("id"))
            if identifier:
                raise self._package(namespace, f"{tag} '{identifier}'")
            self.required[namespace] = self.required[namespace] or f"<{tag}>"
        elif tag == "reaction" and attributes.get("fast", "").strip() in _TRUE:
            # Read here because libsbml discards the attribute in Level 3 Version 2.
            raise InputError(
                "fast reactions are not supported",
                'Remove fast="true" and give the reaction large rate constants.',
                self._here(f"reaction '{attributes.get('id', '')}'"),
            )
        elif tag == "speciesReference":
            self._check_number(attributes.get("stoichiometry", "1"))
        elif tag == "sep":
            self._check_digits()

    def _package(self, namespace: str, element: str) -> InputError:
        known = re.search(r"/level3/version\d+/(\w+)/", namespace)
        return InputError(
            f"the SBML package '{known[1] if known else namespace}' is required by this model, "
            "and is not supported",
            "Export the model as core SBML (flattened, if it is made of submodels).",
            Source(self.file, element=element or None),
        )

    def _count(self, tag: str) -> None:
        self.elements += 1
        if self.open:
            self.children[-1] += 1
            if (
                self.open[-1] in ("apply", "piecewise")
                and self.children[-1] > limits.MAX_XML_OPERANDS
            ):
                raise self._too_large(
                    f"an operator has more than {limits.MAX_XML_OPERANDS:,} operands"
                )
        self.open.append(tag)
        self.children.append(0)
        if len(self.open) > limits.MAX_XML_DEPTH:
            raise self._too_large(f"elements are nested more than {limits.MAX_XML_DEPTH:,} deep")
        if self.elements > limits.MAX_XML_ELEMENTS:
            raise self._too_large(f"the file has more than {limits.MAX_XML_ELEMENTS:,} elements")

    def _too_large(self, cause: str) -> InputError:
        return InputError(f"{cause}, which is the limit", "Use a smaller model.", self._here())

    def _text(self, text: str) -> None:
        if self.open[-1] == "cn" and not self.free_content:
            self.digits.append(text)

    def _end(self, _: str) -> None:
        tag = self.open.pop()
        self.children.pop()
        self.free_content -= tag in _FREE_CONTENT
        if tag == "cn" and not self.free_content:
            self._check_digits()
        if not self.open and self.required:
            raise self._package(*next(iter(self.required.items())))

    def _check_digits(self) -> None:
        self._check_number("".join(self.digits))
        self.digits.clear()

    def _check_number(self, text: str) -> None:
        """libsbml would read 1,5 as 1 and say nothing."""
        if len(text.strip()) > 400 or not _NUMBER.fullmatch(text.strip()):
            raise InputError(
                f"'{text.strip()[:60]}' is not a number",
                "Write it with a decimal point and no separators, as in 1500.5.",
                self._here(),
            )
