"""SIGINT and SIGTERM, as one exception that can be put off until a safe moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


@contextmanager
def _handling(handler: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {n: signal.signal(n, handler) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    def stop(number: int, _: Any) -> None:
        raise Stopped(number)

    with _handling(stop):
        yield


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yields the signals received, and raises on the way out. A second one does not wait."""
    received: list[int] = []

    def note(number: int, _: Any) -> None:
        if received:
            raise Stopped(number)
        received.append(number)

    with _handling(note):
        yield received
    if received:
        raise Stopped(received[0])
