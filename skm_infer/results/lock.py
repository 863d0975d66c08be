"""One process at a time in a run folder."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from skm_infer.errors import InputError, Source
from skm_infer.results.files import writing

LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the system's lock on the folder, which ends with the process however that dies."""
    with writing(folder):
        stream = open(folder / LOCK, "ab")  # noqa: SIM115
    with stream:
        try:
            _lock(stream)
        except OSError as error:
            # Any other error means a file system without locks, as on some clusters.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                remedy = "Wait for it to end, or stop it."
                cause = "another process is working on this run"
                raise InputError(cause, remedy, Source(str(folder))) from None
        yield


def _lock(stream: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
