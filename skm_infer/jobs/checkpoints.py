"""Saving a run on a timer, and once more when a signal stops it."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from skm_infer.adaptation.interface import Checkpoint, Monitor
from skm_infer.jobs.signals import Interrupted, on_signals
from skm_infer.results.checkpoint import encode_checkpoint
from skm_infer.results.files import write_files
from skm_infer.results.folder import CHECKPOINT

_DEFAULT_SECONDS = 30.0
_GRACE_SECONDS = 15.0  # batch systems commonly follow SIGTERM with SIGKILL after 30


class Checkpointer(Monitor):
    """Passes progress on to `display`, and saves offered checkpoints when they are due."""

    def __init__(self, display: Monitor, folder: Path, seconds: float | None) -> None:
        self._display = display
        self._folder = folder
        self._seconds = _DEFAULT_SECONDS if seconds is None else seconds
        self._saved_at = time.monotonic()
        self._latest: Callable[[], Checkpoint] | None = None
        self._signal: int | None = None
        self._deadline: threading.Timer | None = None

    def progress(self, stage: str, fraction: float | None, detail: str = "") -> None:
        if self._signal is not None and self._latest is not None:
            self.save(self._latest())
        self._stop_if_signalled()  # a finaliser or a callback may have swallowed the exception
        self._display.progress(stage, fraction, detail)

    def announce(self, news: str) -> None:
        self._display.announce(news)

    def offer_checkpoint(self, make: Callable[[], Checkpoint]) -> None:
        self._latest = make
        if self._signal is not None or time.monotonic() - self._saved_at >= self._seconds:
            self.save(make())

    def save(self, checkpoint: Checkpoint) -> None:
        """Replace the stored checkpoint, then stop if a signal has come."""
        write_files(self._folder, {CHECKPOINT: encode_checkpoint(checkpoint)})
        self._saved_at = time.monotonic()
        self._stop_if_signalled()

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """While this lasts, a signal waits until the run is saved; a second one does not."""
        with on_signals(self._receive):
            try:
                yield
            finally:
                if self._deadline is not None:
                    self._deadline.cancel()

    def _receive(self, number: int) -> None:
        is_first, self._signal = self._signal is None, number
        if not (is_first and self._latest):
            self._stop_if_signalled()
        # The next checkpoint may never come, if a cluster has lost its workers.
        self._deadline = threading.Timer(_GRACE_SECONDS, signal.raise_signal, (number,))
        self._deadline.daemon = True
        self._deadline.start()

    def _stop_if_signalled(self) -> None:
        if self._signal is not None:
            raise Interrupted(self._signal)
