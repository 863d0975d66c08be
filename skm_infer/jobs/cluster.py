"""`Workers` on dask.distributed. Everything travels in messages: no file system is shared."""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from skm_infer.errors import InputError
from skm_infer.jobs.notices import log
from skm_infer.results.versions import own_version

_CONNECT_SECONDS = 5
_PATIENCE_SECONDS = 5


class Cluster:
    """Runs tasks on a dask client. The scheduler repeats those of a worker that dies."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._shared: Any = None  # holding this future keeps its value on the workers
        self._said_idle = False

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence) -> list:
        """`function(shared, item)` for each item, in order."""
        from distributed import KilledWorker
        from distributed.client import CancelledError

        futures = []
        try:
            self._share(shared)
            # As bytes, an item is safe from dask's habit of reading tuples as tasks.
            packed = [pickle.dumps((function, item)) for item in items]
            futures = self._client.map(_run_task, packed, shared=self._shared, pure=False)
            self._wait(futures)
            return self._client.gather(futures)
        except KilledWorker as error:
            raise InputError(
                "one task has seen several workers die under it",
                "Read the workers' logs; most often they need more memory.",
            ) from error
        except ImportError as error:
            raise InputError(
                f"a worker lacks a package: {error}",
                "Install skm-infer in the environment of the scheduler and of every worker.",
            ) from error
        except (CancelledError, OSError) as error:
            raise InputError(
                "the connection to the scheduler was lost",
                "Start the scheduler again. `skm-infer resume` continues a fit.",
            ) from error
        finally:
            for future in futures:
                future.release()

    def _share(self, shared: Any) -> None:
        """Send `shared` unless it is there already.

        It goes as a task, not by `scatter`: scattered data die with the workers that hold
        them, where a task's result is made again from the scheduler's copy.
        """
        packed = pickle.dumps(shared)
        key = f"skm-infer-{own_version()}-{hashlib.sha256(packed).hexdigest()}"
        if self._shared is None or self._shared.key != key:
            self._shared = self._client.submit(_unpack, packed, own_version(), key=key)

    def _wait(self, futures: list) -> None:
        from distributed import wait

        while True:
            try:
                wait(futures, timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                is_idle = not self._client.nthreads()
                if is_idle and not self._said_idle:
                    log.warning("the scheduler has no workers; waiting for one to join")
                self._said_idle = is_idle
            else:
                return


@contextmanager
def connected(scheduler: Any) -> Iterator[Cluster]:
    """The cluster at an address, or that of a client, which stays open afterwards."""
    if not isinstance(scheduler, str):
        yield Cluster(scheduler)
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
    try:
        yield Cluster(client)
    finally:
        client.close()


def _unpack(packed: bytes, version: str) -> Any:
    if version != own_version():
        raise InputError(
            f"a worker has skm-infer {own_version()}, and this machine has {version}",
            "Install the same version everywhere.",
        )
    return pickle.loads(packed)


def _run_task(packed: bytes, shared: Any) -> Any:
    function, item = pickle.loads(packed)
    return function(shared, item)
