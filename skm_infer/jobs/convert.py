"""From a reaction file to SBML, and back."""

from pathlib import Path

from skm_infer.errors import InputError, Source
from skm_infer.jobs.models import prepare_network
from skm_infer.jobs.notices import mention_assumptions, warn
from skm_infer.jobs.settings import Settings
from skm_infer.results.files import refuse_existing, write_file


def convert_model(source: Path, target: Path, settings: Settings) -> None:
    """Write the model in the format that the ending of `target` names."""
    ending = target.suffix.lower()
    if ending not in (".rxn", ".xml", ".sbml"):
        raise InputError(
            "the name does not say which format to write",
            "End it in .rxn for a reaction file, or in .xml or .sbml for SBML.",
            Source(str(target)),
        )
    refuse_existing([target], settings.overwrite)
    network = prepare_network(source, settings)
    mention_assumptions(network.assumed)
    if ending == ".rxn":
        from skm_infer.formats.reactions.writer import write_reactions

        text = write_reactions(network)
    else:
        from skm_infer.formats.sbml.writer import export_warnings, write_sbml

        text = write_sbml(network)
        warn(export_warnings(network))
    write_file(target, text.encode())
