"""Progress of long work: a bar on a terminal and in a notebook, and else a line now and then."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from saddlelab.engine.loop import Monitor, Run

_SECONDS_BETWEEN_LINES = 20.0


class Bar:
    """In a pipe or a log, only the outermost one speaks, whichever of them has moved."""

    def __init__(self, drawn: tqdm, label: str, total: int, unit: str) -> None:
        self._drawn, self._label, self._total, self._unit = drawn, label, total, unit
        self._outermost: Bar = _outermost.get() or self
        self._began = self._spoke = time.monotonic()
        self.done = 0

    def reach(self, done: int) -> None:
        self._drawn.update(done - self.done)
        self.done = done
        self._outermost._speak()

    def _speak(self) -> None:
        due = self._drawn.disable and not _silent.get()
        if due and (now := time.monotonic()) > self._spoke + _SECONDS_BETWEEN_LINES:
            self._spoke, elapsed = now, tqdm.format_interval(now - self._began)
            line = f"{self._label}: {self.done:,} of {self._total:,} {self._unit}s after {elapsed}"
            with suppress(OSError):  # a closed pipe is no reason to stop the work
                print(line, file=sys.stderr, flush=True)


_outermost: ContextVar[Bar | None] = ContextVar("outermost", default=None)
_silent = ContextVar("silent", default=False)


def silence() -> None:
    """For a worker, whose parent shows the progress."""
    _silent.set(True)


@contextmanager
def progress_bar(label: str, total: int, unit: str = "step") -> Iterator[Bar]:
    where: dict[str, Any] = {"disable": None}
    if _in_notebook():  # a cell can redraw its last line only, and paints stderr red
        where = {"disable": _outermost.get() is not None, "file": sys.stdout}
    if _silent.get():
        where = {"disable": True}
    look = {"desc": label, "unit": unit, "unit_scale": total > 999, "delay": 1, "leave": False}
    with tqdm(total=total, **look, **where) as drawn:
        bar = Bar(drawn, label, total, unit)
        before = _outermost.set(_outermost.get() or bar)
        try:
            yield bar
        finally:
            _outermost.reset(before)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress(Monitor):
    def __init__(self, bar: Bar) -> None:
        self._bar = bar

    def proceed(self, run: Run) -> bool:
        self._bar.reach(run.process.step)
        return True
