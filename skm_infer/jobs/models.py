"""Models as users hold them, and the step from one to the network that a job works on."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from skm_infer.dynamics.registry import DYNAMICS
from skm_infer.errors import InputError
from skm_infer.formats.text import is_markup, read_bytes
from skm_infer.jobs import copies
from skm_infer.jobs.advice import followable_errors, followable_notes
from skm_infer.jobs.notices import warn
from skm_infer.jobs.resolve import resolve
from skm_infer.jobs.settings import Settings

if TYPE_CHECKING:
    from skm_infer.network.model import Network
    from skm_infer.study.binding import Study

_ARROWS = ("->", "=>", "→", "⇌", "\n")


class Model:
    """A model that has been read and checked. `load_model` and `parse_model` make one."""

    def __init__(
        self, network: "Network", files: dict[str, bytes], count_scale: float | None
    ) -> None:
        self._network = network
        self._files = files
        self._count_scale = count_scale

    @property
    def species(self) -> tuple[str, ...]:
        """The species' names."""
        return tuple(species.name for species in self._network.species)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, fixed and estimated."""
        from skm_infer.network.dates import named_parameters

        return tuple(parameter.name for parameter in named_parameters(self._network))

    @property
    def reactions(self) -> tuple[str, ...]:
        """The reactions' names."""
        return tuple(reaction.name for reaction in self._network.reactions)

    def __repr__(self) -> str:
        return f"<Model of {len(self.species)} species and {len(self.reactions)} reactions>"

    def __str__(self) -> str:
        from skm_infer.formats.description import describe_with_assumptions

        return describe_with_assumptions(self._network)


ModelLike = Model | str | os.PathLike  # a model, its file's path, or the text of a reaction file


def load_model(path: str | os.PathLike, *, count_scale: float | str | None = None) -> Model:
    """Read a reaction file or an SBML file.

    `count_scale` is, for SBML, the number of molecules in one unit of substance.
    """
    from skm_infer.formats.model_file import read_model

    scale, content = _read_scale(count_scale), read_bytes(path)
    return Model(read_model(path, scale, content), copies.of_model_file(Path(path), content), scale)


def parse_model(text: str, *, count_scale: float | str | None = None) -> Model:
    """Read the text of a reaction file. An `import` is looked for from the working directory."""
    from skm_infer.formats.reactions.reader import parse_reactions

    if not isinstance(text, str) or is_markup(text):
        cause = "parse_model takes the text of a reaction file"
        raise InputError(cause, "Give the path of a reaction file or of SBML to load_model.")
    scale = _read_scale(count_scale)
    network = parse_reactions(text, folder=Path.cwd(), count_scale=scale)
    return Model(network, copies.of_model_text(text, Path.cwd()), scale)


def model_or_path(model: ModelLike, settings: Settings) -> Model | Path:
    """Tell a path from the text of a model, and leave the file unread unless it is a pipe."""
    if isinstance(model, Model):
        if settings.count_scale not in (None, model._count_scale):
            raise InputError(
                "count_scale cannot change a model that has already been read",
                "Give it to load_model or parse_model.",
            )
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"a {type(model).__name__} is not a model",
            "Give the path of a reaction or SBML file, or what load_model or parse_model made.",
        )
    if isinstance(model, str) and any(a in model for a in _ARROWS) and not os.path.exists(model):
        return parse_model(model, count_scale=settings.count_scale)
    if not os.path.isfile(model):
        return load_model(model, count_scale=settings.count_scale)
    return Path(model)


def prepare_network(model: ModelLike, settings: Settings) -> "Network":
    """The model's network after --count-scale, --set and --estimate. Logs its warnings."""
    network = _read_network(model, settings)
    with followable_errors(network):
        network = followable_notes(_edited(network, settings.set, settings.estimate))
    warn(network.warnings)
    return network


def prepare_study(model: ModelLike, data: Any, settings: Settings) -> "Study":
    """The edited network, completed from the data and bound to them. Logs nothing.

    --set and --estimate may name the sd of a default observation, which only binding brings in.
    """
    from skm_infer.network.algebra import require_stochastic
    from skm_infer.study.binding import bind
    from skm_infer.study.defaults import expect_noise, require_noise

    values, estimated = settings.set or {}, settings.estimate
    network, noise = expect_noise(_read_network(model, settings), values, estimated or ())
    if estimated is not None:
        estimated = [name for name in estimated if name in values or name not in noise]
    with followable_errors(network):
        network = _edited(network, values, estimated)
        if settings.dynamics is None or DYNAMICS[settings.dynamics].is_stochastic:
            require_stochastic(network)
        else:
            network = network.noting(_of_the_ode(network))
        study = bind(network, data, settings.table_options(), settings.column or ())
        require_noise(study.network, noise)
    return replace(study, network=followable_notes(study.network))


def left_out_by_ode(network: "Network") -> list[str]:
    """A line for each random assignment that the ODE replaces, and one for the noise it drops."""
    from skm_infer.formats.reactions.printing import Printer
    from skm_infer.network.algebra import names_with_noise

    printer = Printer(network)
    lines = (
        f"the ODE has {name} = {printer.expression(dict(event.assignments)[name])} in place of "
        f"{name} ~ {printer.distribution(law)}"
        for event in network.events
        for name, law in event.draws
    )
    noisy = ", ".join(names_with_noise(network))
    return [*dict.fromkeys(lines), *[f"the ODE leaves out the noise of {noisy}"] * bool(noisy)]


def _of_the_ode(network: "Network") -> Iterator[str]:
    """Where the rate equations may not be what a user of concentrations expects."""
    yield from left_out_by_ode(network)
    for reaction in network.reactions:
        for name in (name for name, n in reaction.reactants if n > 1 and reaction.mass_action):
            yield (
                f"reaction '{reaction.name}' takes {name} for a count, with the factor {name} - 1; "
                "for a concentration, write its whole rate after @"
            )


def _read_network(model: ModelLike, settings: Settings) -> "Network":
    from skm_infer.formats.model_file import read_model

    found = model_or_path(model, settings)
    return read_model(found, settings.count_scale) if isinstance(found, Path) else found._network


def _edited(
    network: "Network", values: Mapping[str, float | str] | None, estimated: Sequence[str] | None
) -> "Network":
    from skm_infer.network import edits

    network = edits.set_values(network, values or {})
    return network if estimated is None else edits.estimate_only(network, estimated)


def _read_scale(count_scale: float | str | None) -> float | None:
    return resolve("show", {"count_scale": count_scale}).count_scale
