"""SIGINT and SIGTERM, as one exception."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupted(KeyboardInterrupt):
    """A signal ended the job. `advice` says how to go on."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(advice)
        self.number = number
        self.advice = advice


@contextmanager
def on_signals(handle: Callable[[int], None]) -> Iterator[None]:
    """Pass SIGINT and SIGTERM to `handle`. Only the main thread is able to."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {
        number: signal.signal(number, lambda received, _: handle(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
