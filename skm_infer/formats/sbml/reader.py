"""SBML Levels 2 and 3 into a `Network`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from skm_infer.errors import InputError, Source
from skm_infer.formats.archives import unpacked
from skm_infer.formats.sbml.annotation import Annotation
from skm_infer.formats.sbml.counts import checked_scale, review_counts
from skm_infer.formats.sbml.declarations import declare
from skm_infer.formats.sbml.defaults import add_default_priors, drop_unused
from skm_infer.formats.sbml.document import Document, open_document
from skm_infer.formats.sbml.events import read_events
from skm_infer.formats.sbml.index import Index
from skm_infer.formats.sbml.mathml import Translator
from skm_infer.formats.sbml.quantities import AtStart, Running
from skm_infer.formats.sbml.reactions import add_reactions
from skm_infer.formats.sbml.restoration import restore
from skm_infer.formats.sbml.survey import Survey
from skm_infer.formats.text import decode, read_bytes
from skm_infer.network.checks import check
from skm_infer.network.hazard_warnings import missing_reactant_warnings
from skm_infer.network.model import Location, Network


def read_sbml(path: str | Path, count_scale: float | None = None) -> Network:
    """The model in an SBML file, with `count_scale` molecules to each unit of substance."""
    file = str(path)
    return parse_sbml(decode(unpacked(read_bytes(path), file), file).text, file, count_scale)


def parse_sbml(text: str, file: str, count_scale: float | None = None) -> Network:
    """The same for a file's text. `file` names it in messages."""
    document = open_document(text, file)
    try:
        network = _network(document, count_scale)
    except RecursionError:
        raise InputError(
            "the model's formulas depend on each other in too long a chain",
            "Shorten the chains of rules and initial assignments.",
            Source(document.file),
        ) from None
    check(network)
    document.warnings += missing_reactant_warnings(network)
    if document.model.getNumConstraints():
        document.warnings.append("the model's constraints are not checked during a run")
    return replace(network, assumed=tuple(document.assumed), warnings=tuple(document.warnings))


def _network(document: Document, count_scale: float | None) -> Network:
    scale = checked_scale(count_scale)
    annotation = Annotation(document)
    index = Index(document, annotation.names())
    translator = Translator(document)
    running, start = Running(index, translator, scale), AtStart(index, translator, scale)
    network = declare(running, start)
    check(network)  # before anything follows definitions that might expand without bound
    survey = Survey(network)
    network = replace(network, events=read_events(running, survey, annotation))
    network = add_reactions(network, running, survey, annotation)
    network = restore(network, annotation, running, start)
    network = review_counts(network, survey, document, count_scale)
    if count_scale is None and not annotation.entries("compartment"):
        document.assumed.append("amounts are counts of molecules (--count-scale K changes this)")
    if not annotation.entries("start"):
        document.assumed.append("the initial state holds at time 0 (to change this: start 0)")
    network = drop_unused(network, index, annotation.named("compartment"))
    network = replace(network, locations=tuple(_locations(index, scale)))
    return add_default_priors(network, index, settled=annotation.named("parameter"))


def _locations(index: Index, scale: float) -> Iterator[Location]:
    for species in filter(index.has_size, index.document.model.getListOfSpecies()):
        name, compartment = index.name(species.getId()), index.name(species.getCompartment())
        yield Location(name, compartment, scale, index.is_concentration(species))
