"""Simulating a model, to a stream, a file or a DataFrame."""

import os
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from skm_infer import limits
from skm_infer.errors import InputError, Source
from skm_infer.formats.tables.writer import write_csv
from skm_infer.jobs.models import ModelLike
from skm_infer.jobs.progress import showing_progress
from skm_infer.jobs.resolve import resolve
from skm_infer.jobs.settings import Settings
from skm_infer.jobs.simulation_plan import is_random, plan_simulation
from skm_infer.jobs.simulation_table import Block, Table, Totals, csv_rows, make_block
from skm_infer.jobs.workers import open_workers, thread_count
from skm_infer.results import figures, files
from skm_infer.simulation.run import blocks, on_threads

if TYPE_CHECKING:
    import pandas

_BLOCKS_ON_A_CLUSTER = 256  # at one time
_SECONDS_BEFORE_PROGRESS = 2.0


def simulate(model: ModelLike, *, inputs: Any = None, **keywords: Any) -> "pandas.DataFrame":
    """The table that `skm-infer simulate` prints. The keywords are its flags; `until` is needed.

    `inputs` maps each of the model's inputs to a number. To let them change, give a mapping or
    DataFrame with a column "time" as well: each row holds until the next.
    """
    return run_simulation(model, resolve("simulate", keywords), inputs)


def run_simulation(model: ModelLike, settings: Settings, inputs: Any = None) -> "pandas.DataFrame":
    """`simulate`, from validated settings."""
    import pandas

    table = _table(model, settings, inputs, wants_values=True)
    plan = table.plan
    if not table.summary:
        _check_size(plan.runs * len(plan.times) * len(table.header))
    totals = _run(table, settings, None)
    if table.summary:
        values, leading = totals.summary(is_random(plan, table.observe)), [table.times]
    else:
        values = np.concatenate(totals.values).reshape(plan.runs * len(plan.times), -1)
        runs = [np.arange(1, plan.runs + 1).repeat(len(plan.times))] if table.numbers_runs else []
        leading = [*runs, np.tile(table.times, plan.runs)]
    return pandas.DataFrame(dict(zip(table.header, [*leading, *values.T], strict=True)))


def write_simulation(model: ModelLike, settings: Settings, stream: IO[str]) -> None:
    """Write the table as it is made, to --out or else to `stream`."""
    _run(_table(model, settings, None, wants_values=False), settings, stream)


def _table(model: ModelLike, settings: Settings, inputs: Any, wants_values: bool) -> Table:
    if settings.plot is not None:
        figures.image_format(settings.plot)
    if settings.out is not None and _is_same_file(model, settings.out):
        remedy = "Give --out another name."
        raise InputError("the table would replace the model", remedy, Source(settings.out))
    return Table(
        plan_simulation(model, settings, inputs),
        observe=settings.observe,
        summary=settings.summary,
        wants_text=not wants_values or settings.out is not None,
        wants_values=wants_values,
        wants_plot=settings.plot is not None,
    )


def _run(table: Table, settings: Settings, stream: Any) -> Totals:
    totals, plan = Totals(table), table.plan
    with ExitStack() as stack:
        if settings.out is not None:
            stream = stack.enter_context(_whole_or_absent(Path(settings.out)))
        # A bar would be drawn among the rows of a table that goes to the same terminal.
        is_in_view = stream is not None and stream.isatty() and not table.summary
        quiet = settings.replace(quiet=settings.quiet or is_in_view)
        with showing_progress(quiet) as monitor, closing(_blocks(table, settings)) as made:
            due = time.monotonic() + _SECONDS_BEFORE_PROGRESS
            for block in made:
                totals.add(block)
                if block.text:
                    if block.runs.start == 0:
                        write_csv(stream, table.header, ())
                    stream.write(block.text)
                if time.monotonic() > due and block.runs.stop < plan.runs:
                    monitor.progress("simulating", block.runs.stop / plan.runs)
        if table.summary and table.wants_text:
            summary = totals.summary(is_random(plan, table.observe))
            write_csv(stream, table.header, ())
            stream.write(csv_rows([""], table.times, summary[None]))
    totals.warn()
    if settings.plot is not None:
        figures.save_figure(totals.panels(), settings.plot)
    return totals


def _blocks(table: Table, settings: Settings) -> Generator[Block, None, None]:
    if settings.scheduler is None:
        yield from on_threads(partial(make_block, table), table.plan, thread_count(settings))
        return
    waiting = blocks(table.plan)
    with open_workers(settings) as workers:
        while batch := list(islice(waiting, _BLOCKS_ON_A_CLUSTER)):
            yield from workers.map(make_block, table, batch)


@contextmanager
def _whole_or_absent(path: Path) -> Iterator[IO[str]]:
    """A stream that becomes the file only once complete, so no part passes for the whole."""
    if path.is_symlink() or (path.exists() and not path.is_file()):  # a pipe or a device
        with files.open_text(path) as stream:
            yield stream
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}{files.PARTIAL}")
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(draft, "w", encoding="utf-8", newline="") as stream:
                yield stream
            files.retried(draft.replace, path)
        finally:
            draft.unlink(missing_ok=True)


def _is_same_file(model: Any, out: str) -> bool:
    try:
        return os.path.samefile(model, out)
    except (OSError, TypeError, ValueError):  # one of them is no file
        return False


def _check_size(values: int) -> None:
    if values > limits.MAX_RETURNED_VALUES:
        raise InputError(
            f"the table would hold {values:.3g} numbers, "
            f"and the limit in memory is {limits.MAX_RETURNED_VALUES:,}",
            "Ask for the summary, or for fewer runs or rows. The command's CSV has no limit.",
        )
