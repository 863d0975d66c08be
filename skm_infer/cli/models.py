"""The commands that handle a model alone: show, convert and library."""

from pathlib import Path
from typing import Annotated

import typer

from skm_infer.cli.command import ModelPath, argument
from skm_infer.cli.printing import print_json, print_result, print_text, say
from skm_infer.jobs.notices import mention_assumptions
from skm_infer.jobs.settings import Settings


def show(model: ModelPath, settings: Settings) -> None:
    """Print a model's reactions, hazards, drift, diffusion and conservation laws."""
    from skm_infer.formats import description
    from skm_infer.jobs.models import prepare_network

    network = prepare_network(model, settings)
    if settings.latex or settings.code:
        mention_assumptions(network.assumed)
    if settings.json:
        print_json(description.describe_json(network))
    elif settings.latex:
        print_text(description.describe_latex(network))
    elif settings.code:
        from skm_infer.codegen.numpy_functions import generated_source

        print_text(generated_source(network))
    else:
        print_text(description.describe_with_assumptions(network))


def convert(
    source: Annotated[Path, argument("IN", "A reaction file or an SBML file.")],
    target: Annotated[Path, argument("OUT", "The file to write: .rxn, or .xml for SBML.")],
    settings: Settings,
) -> None:
    """Turn a reaction file into SBML, or SBML into a reaction file."""
    from skm_infer.jobs.convert import convert_model

    convert_model(source, target, settings)
    say(f"wrote {target}")
    if settings.json:
        print_json({"files": [str(target)]})


def library(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The model to copy out.")
    ] = None,
    folder: Annotated[Path | None, argument("[FOLDER]", "Where to; NAME if not given.")] = None,
    *,
    settings: Settings,
) -> None:
    """List the ready-made models, or copy one out with its data."""
    from skm_infer.jobs.library import copy_entry, list_entries
    from skm_infer.results.text import aligned

    if name is None:
        entries = list_entries()
        table = aligned(list(entries.items()), text_columns=2)
        print_result(settings.json, {"models": entries}, table)
        return
    written = [str(path) for path in copy_entry(name, folder, settings.overwrite)]
    print_result(settings.json, {"files": written}, "\n".join(written))
