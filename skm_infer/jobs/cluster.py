"""`Workers` on dask.distributed. Everything travels in messages: no file system is shared."""

import asyncio
import logging
import pickle
import secrets
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import Any

from skm_infer.adaptation.interface import Threads
from skm_infer.errors import InputError
from skm_infer.jobs.notices import log
from skm_infer.likelihoods.slices import Ask, host_here
from skm_infer.results.versions import own_version

_CONNECT_SECONDS = 5
_PATIENCE_SECONDS = 5
_HOSTING_SECONDS = 60  # in which a worker may also have to compile
_ROUND_TRIP = 1e7  # nanoseconds, about: less work than this is not worth sending to a worker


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
        self._sharing = threading.Lock()

    @property
    def jobs(self) -> int:
        return sum(self._threads().values())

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

    def map_with_help(self, function: Callable, shared: Any, items: Sequence, cost: float) -> list:
        """Tasks that have help run here, so that no worker ever waits for another.

        If a worker is lost, and what it held, they are all run again in the ordinary way.
        """
        threads = list(Counter(self._threads()).elements())
        size = min(len(threads) // len(items), int(cost / _ROUND_TRIP))

        def helped(shared: Any, k: int) -> Any:
            return function(shared, items[k], partial(self._host, threads[k * size :][:size]))

        if size > 1:
            with suppress(OSError, KeyError, CancelledError):
                return Threads(len(items)).map(helped, shared, range(len(items)))
        return self.map(function, shared, items)

    def _host(self, threads: list[str], make: Callable, shared: Any, items: Sequence) -> Ask:
        """A `Host` on some workers, each listed once for each thread that it lends.

        The objects are a task's result, so they go when the caller does. They are then called
        directly, in a quarter of the time that the scheduler takes over a task.
        """
        with self._sharing:
            name = self._share(shared)
        places, futures = [threads[k % len(threads)] for k in range(len(items))], {}
        for worker in set(places):
            own = [item for item, place in zip(items, places, strict=True) if place == worker]
            packed = pickle.dumps((partial(_host_there, threads.count(worker), make), name, own))
            futures[worker] = self._client.submit(_run_task, packed, pure=False, workers=[worker])
        for future in futures.values():
            future.exception(timeout=_HOSTING_SECONDS)

        def ask(function: Callable) -> list:
            keys = {worker: future.key for worker, future in futures.items()}
            packed = self._client.run(_ask_there, keys, function, workers=list(keys))
            answers = {worker: pickle.loads(each) for worker, each in packed.items()}
            return [answers[place].pop(0) for place in places]

        return ask

    def _threads(self) -> dict[str, int]:
        with _explaining_failures(self._client):
            return self._client.nthreads()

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


def _host_there(threads: int, make: Callable, shared: Any, items: Sequence) -> Ask:
    """The pool cannot be pickled, so dask never moves the objects, which hold addresses."""
    logging.getLogger("distributed.worker").addFilter(_is_news)
    return host_here(make, shared, items, ThreadPoolExecutor(threads).map)


async def _ask_there(keys: dict[str, str], function: Callable, dask_worker: Any) -> bytes:
    ask = dask_worker.data[keys[dask_worker.address]]
    return pickle.dumps(await asyncio.to_thread(ask, function))


def _is_news(record: logging.LogRecord) -> bool:
    """A worker would log every call of `_ask_there`."""
    return record.args != (_ask_there.__name__,)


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
