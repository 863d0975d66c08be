"""Starting a run and resuming one.

This module is light to import, so that the run folder exists, and can be resumed, a moment
after the command starts. The work itself is in `sampling`.
"""

import dataclasses
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from skm_infer.errors import InputError
from skm_infer.jobs import copies
from skm_infer.jobs.models import Model, ModelLike, model_or_path, prepare_study
from skm_infer.jobs.notices import log
from skm_infer.jobs.resolve import overlay, recorded_settings, resolve, seed_of
from skm_infer.jobs.settings import RECORDED, STOPPING, WORK, Settings
from skm_infer.jobs.signals import Interrupted
from skm_infer.results import folder as folders
from skm_infer.results.lock import locked
from skm_infer.results.record import Record, new_record, typed
from skm_infer.results.versions import versions

if TYPE_CHECKING:
    from skm_infer.jobs.run import Run
    from skm_infer.study.binding import Study


def fit(model: ModelLike, data: Any, **keywords: Any) -> "Run":
    """Sample the posterior until it has converged.

    `model` is a `Model`, a path or the text of a reaction file. `data` is a path, a DataFrame
    or a mapping of arrays. The keywords are the flags of `skm-infer fit`, as in
    `fit(model, data, seed=1, target_ess=4000, set={"K": 20})`. With `out`, the run is
    checkpointed and kept in that folder; without, nothing is written.
    """
    return run_fit(model, data, resolve("fit", keywords))


def resume(folder: str | os.PathLike, **keywords: Any) -> "Run":
    """Continue a run that was stopped, or extend it to a new `target_ess` or `iterations`."""
    return run_resume(Path(folder), resolve("resume", keywords))


def run_fit(model: ModelLike, data: Any, settings: Settings, default_out: str = "") -> "Run":
    """`fit`, from validated settings. `default_out` names a folder for want of `settings.out`."""
    began = time.perf_counter()
    model = model_or_path(model, settings)
    model_files = model._files if isinstance(model, Model) else copies.of_model_file(model)
    data_files = copies.of_data(data, settings.table_options())
    if isinstance(model, Model):
        settings = settings.replace(count_scale=model._count_scale)
    is_replacing = settings.out and folders.holds_run(Path(settings.out), settings.overwrite)
    settings = settings.replace(seed=seed_of(settings))
    title = f"{_name(model, 'A model')} fitted to {_name(data, 'a table')}"
    record = new_record(title, model_files, data_files, settings.given(RECORDED))
    files = model_files | data_files

    def sample(study: "Study", folder: Path | None) -> "Run":
        from skm_infer.jobs.sampling import sample_run

        return sample_run(study, record, files, settings, began, folder)

    if settings.out is None and not default_out:
        return sample(prepare_study(model, data, settings), None)
    if settings.out is not None and is_replacing:
        with locked(folder := Path(settings.out)):
            _refuse_pipe(data)
            study = prepare_study(model, data, settings)
            folders.replace(folder, record, files)  # only now: a slip must not cost the old run
            with _advising_resume(folder):
                return sample(study, folder)
    with _new_folder(settings.out, default_out, record, files) as folder:
        # The user's own files are read, so that messages name them; but a pipe is now empty.
        data = folder / record.data if _is_pipe(data) else data
        return sample(prepare_study(model, data, settings), folder)


def run_resume(folder: Path, given: Settings) -> "Run":
    """`resume`, from validated settings."""
    began = time.perf_counter()
    folders.read_record(folder)  # before a lock is left in what may be any folder
    with locked(folder), _advising_resume(folder):
        before = folders.read_record(folder)
        asked = overlay(before.settings, given.given(STOPPING))
        if before.finished and asked == before.settings and (folder / folders.SUMMARY).exists():
            from skm_infer.jobs.run import load_run

            log.info("this run has finished; --target-ess or --iterations extends it")
            return load_run(folder)
        files = folders.read_copies(folder, before)
        record = dataclasses.replace(before, settings=asked, finished=False)
        how = given.given((*WORK, "checkpoint_every"))
        settings = recorded_settings(folder, record).replace(**how)
        _warn_of_other_versions(record)
        folders.write_record(folder, record)
        checkpoint_time = _modified(folder / folders.CHECKPOINT)
        try:
            from skm_infer.jobs.sampling import sample_run

            study = prepare_study(folder / record.model, folder / record.data, settings)
            return sample_run(study, record, files, settings, began, folder)
        except InputError:
            if _modified(folder / folders.CHECKPOINT) == checkpoint_time:
                with suppress(InputError):  # a request that came to nothing is forgotten
                    folders.write_record(folder, before)
            raise


@contextmanager
def _new_folder(
    out: str | None, default_out: str, record: Record, files: dict[str, bytes]
) -> Iterator[Path]:
    """A locked run folder, which is taken away again if the inputs are refused."""
    existed = out is not None and os.path.isdir(out)
    folder = folders.create_unused(default_out, record, files) if out is None else Path(out)
    if out is not None and not existed:
        folders.create(folder, record, files)
    is_refused = False
    try:
        with locked(folder):
            if existed:
                folders.holds_run(folder, overwrite=False)  # another process may have been quicker
                folders.fill(folder, record, files)
            try:
                with _advising_resume(folder):
                    yield folder
            except InputError:
                is_refused = not (folder / folders.CHECKPOINT).exists()
                raise
    finally:
        if is_refused:
            folders.discard(folder, record, keep_folder=existed)


@contextmanager
def _advising_resume(folder: Path) -> Iterator[None]:
    try:
        yield
    except Interrupted as interruption:
        advice = f"`{typed('skm-infer', 'resume', folder)}` continues the run."
        raise Interrupted(interruption.number, advice) from None


def _is_pipe(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and not os.path.isfile(source)


def _refuse_pipe(source: Any) -> None:
    if _is_pipe(source):
        cause = f"'{source}' is a pipe, and cannot be checked before the old run is replaced"
        raise InputError(cause, "Save it as a file, or choose a new --out.")


def _name(source: Any, otherwise: str) -> str:
    if not isinstance(source, str | os.PathLike):
        return otherwise
    return Path(source).name.encode(errors="replace").decode()


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _warn_of_other_versions(record: Record) -> None:
    now = versions()
    changes = [f"{name} {then}" for name, then in record.versions.items() if now.get(name) != then]
    if changes:
        log.warning(
            "this run began under %s, so its draws may differ from an unbroken run's",
            ", ".join(changes),
        )
