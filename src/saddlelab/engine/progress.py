"""A progress bar for long work, shown on a terminal and in a notebook."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from saddlelab.engine.loop import Monitor, Run

_below_another = ContextVar("below_another", default=False)


@contextmanager
def progress_bar(label: str, total: int, unit: str = "step") -> Iterator[tqdm]:
    where: dict[str, Any] = {"disable": None}
    if _in_notebook():  # a cell can redraw its last line only, and paints stderr red
        where = {"disable": _below_another.get(), "file": sys.stdout}
    outer = _below_another.set(True)
    try:
        with tqdm(
            desc=label,
            total=total,
            unit=unit,
            unit_scale=total > 999,
            delay=1,
            leave=False,
            **where,
        ) as bar:
            yield bar
    finally:
        _below_another.reset(outer)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress(Monitor):
    def __init__(self, bar: tqdm) -> None:
        self._bar = bar

    def proceed(self, run: Run) -> bool:
        self._bar.update(run.process.step - self._bar.n)
        return True
