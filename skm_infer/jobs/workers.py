"""Where a job's tasks run: on local threads, or on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from skm_infer.adaptation.interface import Threads, Workers
from skm_infer.jobs.settings import Settings


def thread_count(settings: Settings) -> int:
    """--jobs, or else the cores that this process may use, which a batch system may limit."""
    return Threads(settings.jobs).jobs


@contextmanager
def open_workers(settings: Settings) -> Iterator[Workers]:
    """The cluster that --scheduler names, or else local threads."""
    if settings.scheduler is None:
        yield Threads(settings.jobs)
    else:
        from skm_infer.jobs.cluster import connected

        with connected(settings.scheduler) as cluster:
            yield cluster
