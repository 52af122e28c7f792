"""What a reader did with a file, for the one line that a run says of it."""

import logging
import multiprocessing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from saddlelab.core.errors import counted, printable
from saddlelab.data.readers.options import Options, spelled

log = logging.getLogger(__name__)


@dataclass
class Account:
    name: str
    form: list[str] = field(default_factory=list)  # whatever is not plain UTF-8 text
    skipped: dict[str, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    options: Options = Options()  # noqa: RUF009
    guesses: tuple[tuple[str, Any], ...] = ()  # by the option that would overrule each
    markers: Mapping[str, set[str]] | None = None  # by column, what was taken for a missing value

    def guess(self, option: str, guessed: Any) -> Any:
        """What the user has stated, or else this."""
        if (stated := getattr(self.options, option)) is not None:
            return stated
        self.guesses += ((option, guessed),)
        return guessed

    def skip(self, what: str, count: int = 1) -> None:
        self.skipped[what] = self.skipped.get(what, 0) + count

    def line(self, rows: int, columns: int) -> str:
        form = f" ({', '.join(self.form)})" * bool(self.form)
        size = f"{counted(rows, 'row')}, {counted(columns, 'column')}"
        skipped = ", ".join(counted(count, what) for what, count in self.skipped.items() if count)
        guesses = " ".join(f"{option}={spelled(value)}" for option, value in self.guesses)
        parts = {f"read {self.name}{form}: {size}": size, f"skipped {skipped}": skipped}
        parts |= {
            f"guessed {guesses}": guesses,
            (said := self.on_markers(self.markers or ())): said,
        }
        return printable("; ".join(part for part, holds in parts.items() if holds))

    def on_markers(self, columns: Iterable[str]) -> str:
        found = {name: own for name in columns if (own := (self.markers or {}).get(name))}
        if not found:
            return ""
        markers, names = sorted(set().union(*found.values())), [*map(repr, found)]
        more = f" and {len(names) - 5} more" * (len(names) > 5)
        way = " (missing_values=[] keeps such text)" * (self.options.missing_values is None)
        return (
            f"took {', '.join(map(repr, markers))} as missing in {', '.join(names[:5])}{more}{way}"
        )

    def warnings(self) -> list[str]:
        return [printable(f"Warning: {self.name}, {doubt}") for doubt in self.doubts]


@cache
def say_once(level: int, line: str) -> None:
    """The jobs of a sweep, and its workers, all read the same files."""
    if multiprocessing.parent_process() is None:
        log.log(level, "%s", line)
