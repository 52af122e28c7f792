"""Changes to the whole process that last for a block: signals, variables and logging."""

import logging
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


@contextmanager
def stopping_on_signals(*, defer: bool = False) -> Iterator[list[int]]:
    """SIGINT and SIGTERM raise `Stopped`, and again on exit. With `defer`, the first only then."""
    received: list[int] = []

    def handle(number: int, _: Any) -> None:
        received.append(number)
        if len(received) > 1 or not defer:
            raise Stopped(number)

    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                undo.callback(signal.signal, number, signal.signal(number, handle))
        yield received
    if received:
        raise Stopped(received[0])


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def only_errors(name: str) -> Iterator[None]:
    """From this logger."""
    with ExitStack() as undo:
        logger = logging.getLogger(name)
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        yield


@contextmanager
def without_repeats(*names: str) -> Iterator[None]:
    """These loggers say each thing once."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(said)
        said.add(record.getMessage())
        return len(said) > count

    with ExitStack() as undo:
        for logger in map(logging.getLogger, names):
            logger.addFilter(is_new)
            undo.callback(logger.removeFilter, is_new)
        yield
