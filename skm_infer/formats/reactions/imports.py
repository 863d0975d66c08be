"""The `import` line, and how the other lines override what it brings."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from skm_infer.errors import InputError, Source
from skm_infer.formats.reactions.statements import Input
from skm_infer.formats.reactions.syntax import Line, branches, unquote
from skm_infer.formats.text import plain_characters
from skm_infer.network.distribution_checks import as_far_as_known
from skm_infer.network.edits import estimated_about_its_value, without_assumptions
from skm_infer.network.hierarchy import is_estimated
from skm_infer.network.model import Definition, Network, Parameter, Species, Variable

Quantity = Species | Variable | Parameter | Definition | Input

KINDS = {
    Species: "a species",
    Variable: "a variable",
    Parameter: "a parameter",
    Definition: "a named expression",
    Input: "an input",
}


@dataclass(frozen=True)
class Import:
    """The file that an `import` line names."""

    path: Path
    source: Source

    def read(self, count_scale: float | None) -> Network:
        """The imported network."""
        from skm_infer.formats.sbml.reader import read_sbml

        if self.path.suffix.lower() == ".rxn":
            remedy = "Paste that file's lines in, or convert it to SBML."
            raise InputError("only an SBML file can be imported", remedy, self.source)
        if not os.path.isfile(self.path):
            remedy = "Check the path. It is taken from the folder of the reaction file."
            raise InputError(f"there is no file '{self.path}'", remedy, self.source)
        return read_sbml(self.path, count_scale)


def find_import(lines: Iterable[Line], folder: Path | None) -> Import | None:
    """The file's one import, if it has any. A relative path is taken from `folder`."""
    parsed = ((line, line.parse()) for line in lines if re.match(r"(?i)\s*import\b", line.code))
    found = [
        Import(named_path(line, unquote(branches(item)[0]), folder or Path()), line.at(item))
        for line, tree in parsed
        if tree.data == "statement" and (item := branches(tree)[0]).data == "import_"
    ]
    if len(found) > 1:
        raise InputError(
            f"a file can import only one model, and line {found[0].source.line} already does",
            "Convert the second model with 'skm-infer convert', and paste its lines in.",
            found[1].source,
        )
    return found[0] if found else None


def quantities(network: Network) -> dict[str, Quantity]:
    """Everything in a network that an expression can name."""
    items: list[Quantity] = [*network.states, *network.parameters, *network.definitions]
    return {item.name: item for item in [*items, *map(Input, network.inputs)]}


def override(base: Network, declared: Iterable[Quantity]) -> tuple[dict[str, Quantity], Network]:
    """The imported quantities after the file's declarations, and `base` with its notes updated."""
    merged, warnings, assumed, restated = quantities(base), [], [], set()
    for new in declared:
        old = merged.get(new.name)
        if old is None:
            continue
        if _says_nothing(new) and type(old) is type(new):
            if isinstance(new, Parameter) and isinstance(old, Parameter) and not is_estimated(old):
                merged[new.name], line = estimated_about_its_value(replace(old, group=new.group))
                assumed.append(line)
            elif isinstance(old, Parameter) and isinstance(new, Parameter) and new.group:
                merged[new.name] = replace(old, group=new.group)
            continue
        merged[new.name] = _combined(old, new)
        if isinstance(old, Parameter) and isinstance(new, Parameter) and _rules_out(new, old):
            merged[new.name] = new
            warnings.append(
                f"{new.source}: the imported value {old.value:g} of '{new.name}' lies outside "
                "this prior, and is not used."
            )
        restated.add(new.name)
        if type(merged[new.name]) is not type(old) and not isinstance(old, Parameter):
            warnings.append(
                f"{new.source}: '{new.name}' is {KINDS[type(old)]} in the imported model, and "
                f"this line replaces it with {KINDS[type(new)]}."
            )
    assumed = [*without_assumptions(base.assumed, restated), *assumed]
    return merged, replace(base, assumed=tuple(assumed), warnings=(*base.warnings, *warnings))


def _says_nothing(new: Quantity) -> bool:
    if isinstance(new, Parameter):
        return new.value is None and new.prior is None
    return isinstance(new, Species) and new.initial is None


def _rules_out(new: Parameter, old: Parameter) -> bool:
    """Whether a new prior excludes the value that it would inherit."""
    prior = new.prior
    if prior is None or new.value is not None or old.value is None or old.is_date:
        return False
    known = as_far_as_known(prior, lambda x: float(x) if x.is_number else None, new.source)
    lower, upper = known.bounds
    return bool(old.value < lower or old.value > upper)


def _combined(old: Quantity, new: Quantity) -> Quantity:
    """`new`, with what it leaves unsaid taken from `old`."""
    match old, new:
        case Parameter(), Parameter(value=None):
            return replace(new, value=old.value, is_date=old.is_date)
        case Variable(), Species() if new.initial is not None:
            return replace(old, initial=new.initial, source=new.source)
        case Variable(), Variable() if new.drift == 0:
            return replace(new, drift=old.drift, noise=old.noise if new.noise == 0 else new.noise)
        case Definition(), Definition():
            return replace(new, reported=old.reported or new.reported)
    return new


def named_path(line: Line, plain: str, folder: Path) -> Path:
    """The file that a line names, as typed or made plain, with either kind of slash."""
    quoted = re.findall(r"""["'“„‘](.*?)["'”“’](?=\s*(?:[#,~[]|for\b|$))""", line.typed)
    typed = next((text for text in quoted if plain_characters(text) == plain), plain)
    spellings = [typed, plain, plain.replace("\\", "/")]
    paths = [folder / os.path.expanduser(spelling.replace("\0", "")) for spelling in spellings]
    return next((path for path in paths if os.path.isfile(path)), paths[1])
