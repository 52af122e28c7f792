"""Gets the pairs' work done: on this machine's cores, or by a launcher."""

import gc
import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from typing import Any, Protocol

import torch
from threadpoolctl import threadpool_limits

from saddlelab.core.errors import InputError
from saddlelab.engine.progress import Bar, progress_bar, silence
from saddlelab.lab.job import Job, Outcome
from saddlelab.lab.process import cores
from saddlelab.lab.ranking.tuning import Work
from saddlelab.lab.session import Session

_SMALL = 10_000  # coordinates; a larger problem has use for all the cores, and all the memory


class Task(Protocol):
    @property
    def base(self) -> Job: ...
    @property
    def size(self) -> int: ...
    @property
    def budget(self) -> int: ...
    @property
    def done(self) -> int: ...

    def work(self) -> Work[Any]: ...


def finished(tasks: Sequence[Task], session: Session) -> Iterator[tuple[int, Any]]:
    """Each task's place and what it gives, as they end."""
    with progress_bar("tuning", sum(task.budget for task in tasks), "trial") as bar:
        if session.has_a_launcher:
            yield from _side_by_side(tasks, session, bar)
        elif tasks[1:] and _may_fork() and all(task.size < _SMALL for task in tasks):
            yield from _forked(tasks, bar)
        else:
            for place, task in enumerate(tasks):
                yield place, _alone(task, lambda: bar.reach(sum(own.done for own in tasks)))


def _alone(task: Task, moved: Callable[[], None]) -> Any:
    """Its jobs write no files, and are not tracked."""
    work, session, outcomes = task.work(), Session(None), None
    tracking = {"tracking": {"enabled": False}}
    with session.opened(replace(task.base, config=task.base.config | tracking)):
        while True:
            try:
                jobs = work.send(outcomes)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            finally:
                moved()
            outcomes = session.run(
                [replace(j, folder=None, config=j.config | tracking) for j in jobs]
            )


def _side_by_side(tasks: Sequence[Task], session: Session, bar: Bar) -> Iterator[tuple[int, Any]]:
    """A round of every task at once, so that the launcher has work for many workers."""
    works = {place: task.work() for place, task in enumerate(tasks)}
    told: dict[int, Any] = dict.fromkeys(works)
    while told:
        asked = {}
        for place, own in told.items():
            try:
                asked[place] = works[place].send(own)
            except StopIteration as end:
                yield place, end.value
        bar.reach(sum(task.done for task in tasks))
        jobs = [job for own in asked.values() for job in own]
        outcomes: dict[Job, Outcome] = dict(zip(jobs, session.run(jobs, track=False), strict=True))
        told = {place: [outcomes[job] for job in own] for place, own in asked.items()}


@contextmanager
def on_another_core(work: Callable[[], None]) -> Iterator[None]:
    """Does `work` while the block runs."""
    if not _may_fork():
        work()
        yield
        return
    with _pool(1, work=work) as pool:
        doing = pool.submit(_do)
        yield
        doing.result()


def _may_fork() -> bool:
    """A fork has the user's objects as they are, but cannot share an accelerator or its threads."""
    alone = multiprocessing.current_process().daemon or torch.accelerator.is_available()
    return sys.platform == "linux" and not alone and cores() > 1


_shared: dict[str, Any] = {}  # in a worker


def _forked(tasks: Sequence[Task], bar: Bar) -> Iterator[tuple[int, Any]]:
    done, said = multiprocessing.RawArray("q", len(tasks)), set()
    with _pool(min(cores(), len(tasks)), tasks=tasks, done=done) as pool:
        # A suite lists its costly games last, and one that starts late leaves the other cores idle.
        waiting = {pool.submit(_work, place): place for place in reversed(range(len(tasks)))}
        while waiting:
            for future in wait(waiting, 0.5, FIRST_COMPLETED).done:
                value, lines = future.result()
                for name, level, text in lines:
                    if text not in said:
                        said.add(text)
                        logging.getLogger(name).log(level, "%s", text)
                yield waiting.pop(future), value
            bar.reach(sum(done))


@contextmanager
def _pool(workers: int, **shared: Any) -> Iterator[ProcessPoolExecutor]:
    context, others = multiprocessing.get_context("fork"), multiprocessing.active_children()
    pool = ProcessPoolExecutor(workers, context, _begin, (shared,))
    try:
        yield pool
    except BrokenProcessPool:
        raise InputError("A worker was killed, perhaps for want of memory") from None
    finally:
        for worker in set(multiprocessing.active_children()) - set(others):
            worker.kill()  # what it has finished is on disk
        pool.shutdown(cancel_futures=True)


def _begin(shared: dict[str, Any]) -> None:
    def end_with_the_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    os.setpgrp()  # Ctrl-C is for the parent alone
    torch.set_num_threads(1)
    threadpool_limits(1)
    silence()
    gc.freeze()  # else each collection walks, and so copies, all that the parent had
    logger, lines = logging.getLogger("saddlelab"), BufferingHandler(10_000)
    logger.handlers, logger.propagate = [lines], False
    _shared.update(shared, lines=lines)


def _do() -> None:
    _shared["work"]()


def _work(place: int) -> tuple[Any, list[tuple[str, int, str]]]:
    task, lines = _shared["tasks"][place], _shared["lines"]
    lines.flush()
    value = _alone(task, lambda: _shared["done"].__setitem__(place, task.done))
    return value, [(line.name, line.levelno, line.getMessage()) for line in lines.buffer]
