"""`Workers` on dask.distributed. Everything travels in messages: no file system is shared."""

import logging
import pickle
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

from skm_infer.errors import InputError
from skm_infer.jobs.notices import log
from skm_infer.results.versions import own_version

_CONNECT_SECONDS = 5
_PATIENCE_SECONDS = 5


class Cluster:
    """Runs tasks on a dask client. The scheduler repeats those of a worker that dies.

    What the tasks share is sent once, to the scheduler, where each worker fetches it. Scattered
    data would die with its workers, and as a dependency it would draw every task to one of them.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._shared: tuple[object] | None = None
        self._variable: Any = None
        self._said_idle = False

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence) -> list:
        """`function(shared, item)` for each item, in order. `shared` must not be changed later."""
        futures = []
        with _explaining_failures(self._client):
            try:
                name = self._share(shared)
                # As bytes, an item is safe from dask's habit of reading tuples as tasks.
                packed = [pickle.dumps((function, name, item)) for item in items]
                futures = self._client.map(_run_task, packed, pure=False)
                return [self._result(future) for future in futures]
            finally:
                for future in futures:
                    future.release()

    def release(self) -> None:
        """Take what was shared off the scheduler, if that is still there."""
        if self._variable is not None and self._client.status == "running":
            with suppress(OSError):
                self._variable.delete()
        self._shared = self._variable = None

    def _share(self, shared: Any) -> str:
        from distributed import Variable

        if self._shared is None or self._shared[0] is not shared:
            self.release()
            self._variable = Variable(f"skm-infer-{secrets.token_hex(16)}", client=self._client)
            self._variable.set((own_version(), pickle.dumps(shared)))
            self._shared = (shared,)
        return self._variable.name

    def _result(self, future: Any) -> Any:
        """Waits for as long as it takes, since a batch system may be slow to supply workers."""
        while True:
            try:
                return future.result(timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                if future.status == "error":  # the task's own timeout, and not that of the wait
                    raise
                is_idle = not self._client.nthreads()
                if is_idle and not self._said_idle:
                    log.warning("the scheduler has no workers; waiting for one to join")
                self._said_idle = is_idle


@contextmanager
def connected(scheduler: Any) -> Iterator[Cluster]:
    """The cluster at an address, or that of a client, which stays open afterwards."""
    with _client_of(scheduler) as client:
        cluster = Cluster(client)
        try:
            yield cluster
        finally:
            cluster.release()


@contextmanager
def _client_of(scheduler: Any) -> Iterator[Any]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs dask.distributed, which is not installed",
            "Install the extra 'cluster': pip install '.[cluster]' in a clone of skm-infer.",
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no scheduler answers at '{scheduler}': {error}",
            "Give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786.",
        ) from None
    # dask logs a lost connection as a traceback, and the user is told of it in plain words.
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]
    were_disabled = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        yield client
    finally:
        client.close()
        for logger, was_disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = was_disabled


@contextmanager
def _explaining_failures(client: Any) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise InputError(
            "several workers have died while running one task",
            "Read the workers' logs; most often they need more memory.",
        ) from error
    except ImportError as error:
        raise InputError(
            f"a worker lacks a package: {error}",
            "Install skm-infer in the environment of the scheduler and of every worker.",
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise InputError(
            "the connection to the scheduler was lost",
            "Start the scheduler again. `skm-infer resume` continues a fit that has a checkpoint.",
        ) from error


def _run_task(packed: bytes) -> Any:
    function, name, item = pickle.loads(packed)
    return function(_fetch(name), item)


@lru_cache(maxsize=4)
def _fetch(name: str) -> Any:
    from distributed import Variable, get_client

    version, packed = Variable(name, client=get_client()).get(timeout=60)
    if version != own_version():
        raise InputError(
            f"a worker has skm-infer {own_version()}, and the command was typed under {version}",
            "Install the same version everywhere.",
        )
    return pickle.loads(packed)
