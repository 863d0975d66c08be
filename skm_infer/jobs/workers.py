"""Where a job's tasks run: on local threads, or on a cluster."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from skm_infer.jobs.settings import Settings
from skm_infer.samplers.interface import Workers


def thread_count(settings: Settings) -> int:
    """--jobs, or else the cores that this process may use, which a batch system may limit."""
    if settings.jobs is not None:
        return settings.jobs
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def open_workers(settings: Settings) -> Iterator[Workers]:
    """The cluster that --scheduler names, or else local threads."""
    if settings.scheduler is None:
        from skm_infer.samplers.workers import Threads

        yield Threads(thread_count(settings))
    else:
        from skm_infer.jobs.cluster import connected

        with connected(settings.scheduler) as cluster:
            yield cluster
