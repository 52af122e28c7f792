"""The cells of a text file or a sheet, before any is taken for a name or a number."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from saddlelab.data.readers.account import Account
from saddlelab.data.readers.options import Options


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]  # trimmed, and without the empty ones at the end
    written: int  # how many cells there were, counting those empty ones
    only_first_quoted: bool = False  # how R marks a row name
    marked: bool = False  # it starts as a comment does

    @classmethod
    def trimmed(cls, number: int, cells: Sequence[str], **marks: bool) -> "Row":
        kept = list(map(str.strip, cells))
        while kept and not kept[-1]:
            kept.pop()
        return cls(number, kept, len(cells), **marks)

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def first_filled(self) -> int:
        return next(column for column, cell in enumerate(self.cells) if cell)

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


# Some rows of a table: as rows, or as a tuple with an Arrow array for each column.
Block = list[Row] | tuple[Any, ...]


@dataclass(frozen=True)
class Middle:
    """The lines of a long table that play no part in judging its layout."""

    lines: range
    # Each takes the number of columns, and gives a block and its count of comments.
    parts: Sequence[Callable[[int], tuple[Block, int]]]


@dataclass(frozen=True)
class Grid:
    account: Account
    rows: list[Row]
    delimiter: str | None = None  # None for a sheet
    middle: Middle | None = None

    @property
    def name(self) -> str:
        return self.account.name

    @property
    def options(self) -> Options:
        return self.account.options


def cells_at(rows: Iterable[Row], column: int) -> list[str]:
    return [row.at(column) for row in rows]


def usual_width(rows: Iterable[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width))


def without_empty_runs(rows: Iterable[Row]) -> list[Row]:
    """The rows from the first filled one to the last. A run of empty rows becomes its first."""
    kept: list[Row] = []
    for row in rows:
        if row.cells or (kept and kept[-1].cells):
            kept.append(row)
    return kept if not kept or kept[-1].cells else kept[:-1]
