"""Writing files so that a crash, a full disk or another program never leaves half the work."""

import json
import math
import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TextIO, TypeVar

from skm_infer.errors import InputError, Source

PARTIAL = ".partial"
_PREVIOUS = ".previous"
# Seconds between tries. On Windows, a virus scanner or a sync client holds a new file briefly.
_WAITS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 1.0)

T = TypeVar("T")


@contextmanager
def writing(path: str | os.PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if isinstance(error, PermissionError) and os.path.isfile(path):
            raise InputError(
                "cannot replace this file: another program has it open, or it is protected",
                "Close it in Excel or whatever else is using it, and check that you may change it.",
                Source(str(path)),
            ) from None
        raise InputError(
            f"cannot write here: {error.strerror or error}",
            "Check that the folder exists, that you may write in it and that the disk has room.",
            Source(str(path)),
        ) from None


def retried(action: Callable[..., T], *arguments: Any) -> T:
    """`action(*arguments)`, tried for some seconds while the system says that a file is in use."""
    for wait in _WAITS:
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(wait)
    return action(*arguments)


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            remedy = "Choose another place, or add --overwrite to replace it."
            raise InputError("this already exists", remedy, Source(str(path)))


def check_writable(path: str | os.PathLike) -> None:
    """Refuse, ahead of long work and without making anything, a file that cannot be written."""
    target = Path(path).absolute()
    with writing(path):
        if target.is_dir():
            raise IsADirectoryError("it is a folder")
        if not target.exists():
            nearest = next(folder for folder in target.parents if os.path.lexists(folder))
            # On Windows, `tempfile` takes a refusal for a clash of names, and keeps on trying.
            probe = nearest / f".{secrets.token_hex(8)}{PARTIAL}"
            probe.touch(exist_ok=False)
            retried(probe.unlink)


def write_files(
    folder: Path,
    contents: Mapping[str, bytes],
    shown: Path | None = None,
    removing: Iterable[str] = (),
) -> None:
    """Write all these files and delete those in `removing`, or else leave the folder as it was.

    The old files are all moved aside before any new one takes its name, so even a kill leaves
    no mixture. The exception is the last of `contents`, which is replaced in one step, and so is
    never absent. Messages call the folder `shown`, if that is given.
    """
    spare = {name: folder / f".{name}{PARTIAL}" for name in contents}
    outgoing = (*removing, *reversed(list(contents)[:-1]))
    aside = {name: folder / f".{name}{_PREVIOUS}" for name in outgoing}
    moves = [(n, folder / n, to) for n, to in aside.items() if os.path.isfile(folder / n)]
    moves += [(name, draft, folder / name) for name, draft in spare.items()]
    done: list[tuple[Path, Path]] = []
    try:
        for name, content in contents.items():
            with writing((shown or folder) / name), open(spare[name], "wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for name, source, target in moves:
            with writing((shown or folder) / name):
                retried(os.replace, source, target)
            done.append((source, target))
    except BaseException:
        with suppress(OSError):  # what cannot be put back stays aside, and is not deleted
            for source, target in reversed(done):
                retried(os.replace, target, source)
        raise
    else:
        _delete(aside.values())
    finally:
        _delete(spare.values())


def _delete(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def write_file(path: str | os.PathLike, content: bytes) -> None:
    """Write one file whole. A link is followed; a pipe or a device is written as it is."""
    with writing(path):
        if os.path.exists(path) and not os.path.isfile(path):
            Path(path).write_bytes(content)
            return
        target = Path(path).resolve() if os.path.islink(path) else Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
    write_files(target.parent, {target.name: content})


@contextmanager
def open_text(path: str | os.PathLike) -> Iterator[TextIO]:
    """A UTF-8 stream, for output that is too long to be held in memory."""
    with writing(path):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        opening = partial(open, path, "w", encoding="utf-8", newline="")
        with retried(opening) if os.path.isfile(path) else opening() as stream:
            yield stream


def json_text(value: Any) -> str:
    """Strict JSON: NumPy's values become plain ones, and what is not finite becomes null."""
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """The value as JSON would give it back."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
