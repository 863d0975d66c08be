"""Progress on standard error: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from skm_infer.jobs.settings import Settings
from skm_infer.samplers.interface import Monitor

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 10.0


class _Lines(Monitor):
    """A line at each new stage and now and then within one, as suits a log file."""

    def __init__(self) -> None:
        self._stage = ""
        self._due = 0.0

    def progress(self, stage: str, fraction: float | None, detail: str = "") -> None:
        if stage == self._stage and time.monotonic() < self._due:
            return
        self._stage, self._due = stage, time.monotonic() + _SECONDS_BETWEEN_LINES
        done = "" if fraction is None else f" {fraction:.0%}"
        with suppress(OSError):  # nobody is watching, which is no reason to stop
            print(f"{stage}{done}{': ' if detail else ''}{detail}", file=sys.stderr, flush=True)


class _Bar(Monitor):
    def __init__(self, display: "Progress") -> None:
        self._display = display
        self._stage = ""

    def progress(self, stage: str, fraction: float | None, detail: str = "") -> None:
        if stage != self._stage:
            self._stage = stage
            for task in self._display.task_ids:
                self._display.remove_task(task)
            self._display.add_task(stage, total=None, detail=detail)
        total = None if fraction is None else 1.0
        task = self._display.task_ids[0]
        self._display.update(task, total=total, completed=fraction, detail=detail)


@contextmanager
def showing_progress(settings: Settings) -> Iterator[Monitor]:
    """A monitor that shows progress, unless the settings ask for quiet."""
    if settings.quiet:
        yield Monitor()
    elif not sys.stderr.isatty():
        yield _Lines()
    else:
        with _display() as display:
            yield _Bar(display)


def _display() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
