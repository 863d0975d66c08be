"""Progress on standard error: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from skm_infer.adaptation.interface import Monitor
from skm_infer.jobs.notices import log
from skm_infer.jobs.settings import Settings

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_TO_JUDGE = 2.0  # of a stage, before its pace says how long is left


class _Display(Monitor):
    """Within a stage the share done never falls, though the time left may rise."""

    def __init__(self) -> None:
        self._stage = ""
        self._fraction: float | None = None
        self._first: tuple[float, float] | None = None  # the clock, and the share done then

    def progress(self, stage: str, fraction: float | None, detail: str = "") -> None:
        if is_new := stage != self._stage:
            self._stage, self._fraction, self._first = stage, None, None
        if fraction is not None:
            self._fraction = max(fraction, self._fraction or 0)
            detail = ", ".join(filter(None, [detail, self._time_left(fraction)]))
        self._show(is_new, detail)

    def announce(self, news: str) -> None:
        log.info("%s", news)

    def _time_left(self, fraction: float) -> str:
        began, first = self._first = self._first or (time.monotonic(), fraction)
        elapsed = time.monotonic() - began
        if elapsed < _SECONDS_TO_JUDGE or fraction <= first:
            return ""
        left = elapsed * (1 - fraction) / (fraction - first)
        return f"about {left:.0f} s left" if left < 100 else f"about {left / 60:,.0f} min left"

    def _show(self, is_new: bool, detail: str) -> None:
        raise NotImplementedError


class _Lines(_Display):
    """A line at each new stage and now and then within one, as suits a log file."""

    _due = 0.0

    def _show(self, is_new: bool, detail: str) -> None:
        if not is_new and time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
        done = "" if self._fraction is None else f" {self._fraction:.0%}"
        with suppress(OSError):  # nobody is watching, which is no reason to stop
            print(
                f"{self._stage}{done}{': ' if detail else ''}{detail}", file=sys.stderr, flush=True
            )


class _Bar(_Display):
    def __init__(self, display: "Progress") -> None:
        super().__init__()
        self._display = display

    def _show(self, is_new: bool, detail: str) -> None:
        if is_new:
            for task in self._display.task_ids:
                self._display.remove_task(task)
            self._display.add_task(self._stage, total=None, detail=detail)
        total, task = None if self._fraction is None else 1.0, self._display.task_ids[0]
        self._display.update(task, total=total, completed=self._fraction, detail=detail)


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
