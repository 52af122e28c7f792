"""One pool for noise and compiled steps, as large as torch's own thread setting."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import torch

_PARTS_A_THREAD = 4
_settings: list[int] = []  # torch's own, while it is held to one thread


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits a pool but none of its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="saddlelab")


def start_in_parts(work: Callable[[range], object], count: int) -> list[Future]:
    """Start `work` on slices of `range(count)`, a few for each thread, to even out the load."""
    threads = _settings[0] if _settings else torch.get_num_threads()
    if threads == 1:
        work(range(count))
        return []
    parts = min(threads * _PARTS_A_THREAD, count)
    slices = [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    return [_pool(threads, os.getpid()).submit(work, part) for part in slices]


def finish(parts: list[Future]) -> None:
    try:
        for part in parts:
            part.result()
    except BaseException:
        # C code may still be writing to the caller's tensors, which must outlive it.
        for part in parts:
            part.exception()
        raise


def run_in_parts(work: Callable[[range], object], count: int) -> None:
    finish(start_in_parts(work, count))


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """After parallel work torch's threads spin for a while, on the cores that the pool needs."""
    _settings.append(torch.get_num_threads())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(_settings.pop())
