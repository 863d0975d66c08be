"""Notices when Numba compiles, which it does once after installing, and times it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

from skm_infer.adaptation.interface import Monitor


class CompileWatch(event.Listener):
    """Numba compiles under a lock, and one function's compiling may hold another's."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._depth, self._began, self.seconds = monitor, 0, 0.0, 0.0

    def on_start(self, _: event.Event) -> None:
        if not self._began:
            self._monitor.announce("compiling the shared loops, which later runs will reuse")
        self._began = self._began if self._depth else time.perf_counter()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self.seconds += time.perf_counter() - self._began if self._depth == 1 else 0
        self._depth = max(self._depth - 1, 0)


@contextmanager
def watching_compiler(monitor: Monitor) -> Iterator[CompileWatch]:
    with event.install_listener("numba:compile", watch := CompileWatch(monitor)):
        yield watch
