"""From what a user gave, in flags, keywords and a --config file, to validated `Settings`."""

import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from skm_infer.errors import InputError, Source, suggest
from skm_infer.jobs.notices import log
from skm_infer.jobs.settings import COMMANDS, FLAGS, RECORDED, STOPPING, Settings
from skm_infer.results.folder import RECORD, reading
from skm_infer.results.record import Record, flag_name


def resolve(command: str, given: Mapping[str, Any]) -> Settings:
    """Validate `given`, in which None stands for absent, and lay it over its --config file."""
    accepted = COMMANDS[command]
    for name in given:
        if name not in accepted:
            raise InputError(
                f"{command} has no setting called '{name}'",
                f"{suggest(name, accepted)}It takes {', '.join(accepted)}.",
            )
    chosen = {name: _read(name, value) for name, value in given.items() if value is not None}
    if "config" in chosen:
        chosen = overlay(_read_config(command, chosen["config"]), chosen)
    settings = Settings(**chosen)
    _check_together(settings)
    return settings


def overlay(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    """`top` wins: name by name for --set and --column, and as a whole for the stopping rule.

    A `rho` goes with the sampler that it was given for.
    """
    replaced: tuple[str, ...] = ()
    if "iterations" in top:
        replaced = STOPPING
    elif any(name in top for name in STOPPING):
        replaced = ("iterations",)
    if top.get("sampler") in ("pmmh", "mis"):
        replaced += ("rho",)
    merged = {name: value for name, value in base.items() if name not in replaced} | dict(top)
    if "set" in base and "set" in top:
        merged["set"] = base["set"] | top["set"]
    if "column" in base and "column" in top:
        redefined = {_column_name(formula) for formula in top["column"]}
        kept = [formula for formula in base["column"] if _column_name(formula) not in redefined]
        merged["column"] = kept + top["column"]
    return merged


def recorded_settings(folder: Path, record: Record) -> Settings:
    """The settings of a stored run, validated again because the file may have been edited."""
    with reading(folder / RECORD):
        source = Source(str(folder / RECORD))
        found = {name: _read(name, value, source) for name, value in record.settings.items()}
        if "seed" not in found or found.keys() - set(RECORDED):
            raise ValueError("its settings are not those of a run")
    return Settings(**found)


def seed_of(settings: Settings) -> int:
    """The given seed, or else a new one, which is reported so that the job can be repeated."""
    if settings.seed is not None:
        return settings.seed
    seed = secrets.randbelow(10**9)
    log.info("no seed was given; --seed %d repeats this", seed)
    return seed


def _read(name: str, value: Any, source: Source | None = None) -> Any:
    flag = FLAGS[name]
    try:
        return flag.read(value)
    except ValueError as expected:
        shown = " ".join(map(str, value)) if isinstance(value, list) else str(value)
        options = (flag.metavar or "").split("|")
        hint = suggest(shown, options) if len(options) > 1 else ""
        subject = flag_name(name) if source is None else f"'{name}'"
        cause = f"{subject} cannot be '{shown[:200]}'"
        raise InputError(cause, f"{hint}Give {expected}.", source) from None


def _read_config(command: str, path: str) -> dict[str, Any]:
    from skm_infer.formats.yaml_settings import read_settings

    found: dict[str, Any] = {}
    for name, value in read_settings(path).items():
        source = Source(path, element=f"key '{name}'")
        if name not in FLAGS or name == "config":
            remedy = f"The keys are the flags that `skm-infer {command} --help` lists."
            raise InputError("there is no such setting", suggest(name, FLAGS) + remedy, source)
        if value is not None:
            found[name] = _read(name, value, source)
    # One file may serve several commands, so another command's keys are no error.
    if foreign := [name for name in found if name not in COMMANDS[command]]:
        log.info("%s does not use these keys of %s: %s", command, path, ", ".join(foreign))
    return {name: value for name, value in found.items() if name not in foreign}


def _column_name(formula: str) -> str:
    return formula.partition("=")[0].strip()


def _check_together(settings: Settings) -> None:
    if settings.iterations is not None and settings.max_iterations is not None:
        raise InputError(
            "--iterations fixes the chains' length, so --max-iterations has nothing to cap",
            "Give only one of them.",
        )
    if settings.latex + settings.code + settings.json > 1:
        raise InputError("--latex, --code and --json exclude each other", "Give only one of them.")
    settings.table_options()
