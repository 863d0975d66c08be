"""Running tasks on this machine. The compiled loops release the GIL, so threads suffice."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any


class Threads:
    """`Workers` on up to `jobs` threads; by default, one for each core."""

    def __init__(self, jobs: int | None = None) -> None:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        self.jobs = jobs or len(usable) or os.cpu_count() or 1

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence) -> list:
        if self.jobs == 1 or len(items) <= 1:
            return [function(shared, item) for item in items]
        pool = ThreadPoolExecutor(min(self.jobs, len(items)))
        try:
            return list(pool.map(lambda item: function(shared, item), items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
