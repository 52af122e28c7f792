"""What a reader did with a file, for the one line that a run says of it."""

import logging
import multiprocessing
from dataclasses import dataclass, field
from functools import cache

from saddlelab.core.errors import counted, printable

log = logging.getLogger(__name__)


@dataclass
class Account:
    name: str
    form: list[str] = field(default_factory=list)  # whatever is not plain UTF-8 text
    skipped: dict[str, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def skip(self, what: str, count: int = 1) -> None:
        self.skipped[what] = self.skipped.get(what, 0) + count

    def line(self, rows: int, columns: int) -> str:
        form = f" ({', '.join(self.form)})" * bool(self.form)
        size = f"{counted(rows, 'row')}, {counted(columns, 'column')}"
        skipped = ", ".join(counted(count, what) for what, count in self.skipped.items() if count)
        return printable(f"read {self.name}{form}: {size}" + f"; skipped {skipped}" * bool(skipped))

    def warnings(self) -> list[str]:
        return [printable(f"Warning: {self.name}, {doubt}") for doubt in self.doubts]


@cache
def say_once(level: int, line: str) -> None:
    """The jobs of a sweep, and its workers, all read the same files."""
    if multiprocessing.parent_process() is None:
        log.log(level, "%s", line)
