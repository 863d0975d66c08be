"""The run folder: making it, checking it and reading it. Light to import."""

import dataclasses
import itertools
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from skm_infer.errors import InputError, Source
from skm_infer.results.files import PARTIAL, json_text, retried, write_files, writing
from skm_infer.results.lock import LOCK
from skm_infer.results.record import FORMAT_VERSION, Record, digest, typed

RECORD = "run.json"
CHECKPOINT = "checkpoint.npz"
SUMMARY = "summary.json"
POSTERIOR = "posterior.nc"
DRAWS = "draws.csv"
REPORT = "report.html"
SETTINGS = "settings.yaml"
FORECAST_PLOT = "forecast.png"

# The summary marks a complete set of results, so it is the first to go.
_MADE_BY_A_RUN = (SUMMARY, CHECKPOINT, POSTERIOR, DRAWS, REPORT, SETTINGS, FORECAST_PLOT)


def unused_name(stem: str) -> str:
    """`stem`, or else the first of stem-2, stem-3, ... that nothing has taken."""
    names = itertools.chain([stem], (f"{stem}-{count}" for count in itertools.count(2)))
    return next(name for name in names if not os.path.lexists(name))


def holds_run(folder: Path, overwrite: bool) -> bool:
    """Whether a new run here would replace an old one. Refuses a place that will not do."""
    source = Source(str(folder))
    with writing(folder):
        try:
            folder.lstat()
        except FileNotFoundError:
            return False
        if not folder.is_dir():
            raise InputError("this is not a folder", "Give --out a new folder's name.", source)
        entries = [name for name in os.listdir(folder) if not name.startswith(".")]
    if not entries:
        return False
    if RECORD not in entries:
        remedy = "Give --out a new or an empty folder."
        raise InputError("this folder holds files, and is not a run folder", remedy, source)
    if not overwrite:
        raise InputError(
            "there is a run here already",
            f"Continue it with `{typed('skm-infer', 'resume', folder)}`, choose another --out, "
            "or add --overwrite to replace it.",
            source,
        )
    read_record(folder)
    return True


def create(folder: Path, record: Record, files: Mapping[str, bytes]) -> None:
    """Make a folder that can be resumed. It appears whole or not at all."""
    draft = folder.parent / f".run-{secrets.token_hex(4)}{PARTIAL}"
    try:
        with writing(folder):
            draft.mkdir(parents=True)
            write_files(draft, {**files, RECORD: _encoded(record)}, shown=folder)
            retried(draft.rename, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def create_unused(stem: str, record: Record, files: Mapping[str, bytes]) -> Path:
    """`create` under an unused name, which another process may take first."""
    while True:
        folder = Path(unused_name(stem))
        try:
            create(folder, record, files)
        except InputError:
            if not os.path.lexists(folder):
                raise
        else:
            return folder


def fill(folder: Path, record: Record, files: Mapping[str, bytes]) -> None:
    """Write into a folder that exists. The record, which marks it as a run, comes last."""
    write_files(folder, {**files, RECORD: _encoded(record)})


def replace(folder: Path, record: Record, files: Mapping[str, bytes]) -> None:
    """Put a new run in place of an old one. Files that are not the old run's are left alone."""
    old = read_record(folder)
    for name in files.keys() - old.sha256.keys():
        if (folder / name).exists() and (folder / name).read_bytes() != files[name]:
            cause = "the new run needs this name, and the file is not the old run's"
            raise InputError(cause, "Move it, or choose another --out.", Source(str(folder / name)))
    write_files(
        folder, {**files, RECORD: _encoded(record)}, removing=(*_MADE_BY_A_RUN, *old.sha256)
    )


def discard(folder: Path, record: Record, keep_folder: bool) -> None:
    """Take back what `create` made, when the inputs turn out to be unusable.

    The lock must have been released, since Windows cannot delete an open file.
    """
    with suppress(OSError):
        # The record goes last but for the lock: until then, no other fit will take the folder.
        for name in (*record.sha256, RECORD, LOCK):
            retried((folder / name).unlink, True)
        if not keep_folder:
            retried(folder.rmdir)


def write_record(folder: Path, record: Record) -> None:
    """Replace the record."""
    write_files(folder, {RECORD: _encoded(record)})


def read_record(folder: Path) -> Record:
    """The record of a run folder, whose format must be one that this version knows."""
    if not os.path.isfile(folder / RECORD):
        cause = f"it has no {RECORD}" if os.path.isdir(folder) else "there is no such folder"
        remedy = "Name a folder that `skm-infer fit` wrote."
        raise InputError(f"this is not a run folder: {cause}", remedy, Source(str(folder)))
    stored = read_json(folder / RECORD)
    with reading(folder / RECORD):
        record = Record(**{entry.name: stored[entry.name] for entry in dataclasses.fields(Record)})
        for name in (record.model, record.data, *record.sha256.keys()):
            # A folder from elsewhere must not make us read or remove files outside it.
            if name != Path(name).name or name not in record.sha256:
                raise ValueError(f"'{name}' is not one of the run's files")
        return dataclasses.replace(record, settings=dict(record.settings))


def read_json(path: Path) -> dict[str, Any]:
    """One of the folder's JSON files, unless its format is newer than this program."""
    with reading(path):
        stored = json.loads(path.read_bytes())
        is_newer = stored["format_version"] > FORMAT_VERSION
    if is_newer:
        raise InputError(
            f"the run has format version {stored['format_version']}, which is newer than "
            f"this skm-infer can read (version {FORMAT_VERSION})",
            "Upgrade skm-infer.",
            Source(str(path)),
        )
    return stored


def read_copies(folder: Path, record: Record) -> dict[str, bytes]:
    """The copies of the inputs, which must still be what the draws were made from."""
    copies = {}
    for name, expected in record.sha256.items():
        with reading(folder / name):
            copies[name] = (folder / name).read_bytes()
        if digest(copies[name]) != expected:
            raise InputError(
                "this copy has been changed since the run began",
                "Undo the change, or fit the changed files as a new run.",
                Source(str(folder / name)),
            )
    return copies


@contextmanager
def reading(path: Path, remedy: str = "Restore it from a copy, or fit again.") -> Iterator[None]:
    """Turn the ways in which a damaged file fails into an `InputError`."""
    damage = (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, RuntimeError)
    try:
        yield
    except InputError:
        raise
    except (*damage, zipfile.BadZipFile) as error:
        detail = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        cause = f"the file is missing or damaged ({detail})"
        raise InputError(cause, remedy, Source(str(path))) from None


def _encoded(record: Record) -> bytes:
    return json_text({"format_version": FORMAT_VERSION, **dataclasses.asdict(record)}).encode()
