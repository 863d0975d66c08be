"""Writing files so that a crash or a full disk never leaves half of one."""

import json
import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from skm_infer.errors import InputError, Source

PARTIAL = ".partial"


@contextmanager
def writing(path: str | os.PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"cannot write here: {error.strerror or error}",
            "Check that the folder exists, that you may write in it and that the disk has room.",
            Source(str(path)),
        ) from None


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
            tempfile.TemporaryFile(dir=nearest).close()


def write_files(folder: Path, contents: Mapping[str, bytes], shown: Path | None = None) -> None:
    """Put every file on the disk under a spare name, and only then rename them, in order.

    Messages call the folder `shown`, if that is given.
    """
    spare = {name: folder / f".{name}{PARTIAL}" for name in contents}
    try:
        for name, content in contents.items():
            with writing((shown or folder) / name), open(spare[name], "wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for name in contents:
            with writing((shown or folder) / name):
                os.replace(spare[name], folder / name)
    finally:
        for path in spare.values():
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
        with open(path, "w", encoding="utf-8", newline="") as stream:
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
