"""The cells of a text file or a sheet, before any is taken for a name or a number."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from saddlelab.errors import InputError


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]  # trimmed, and without the empty ones at the end
    written: int  # how many cells there were, counting those empty ones
    only_first_quoted: bool = False  # how R marks a row name

    @classmethod
    def trimmed(cls, number: int, cells: Sequence[str], only_first_quoted: bool = False) -> "Row":
        kept = [cell.strip() for cell in cells]
        while kept and not kept[-1]:
            kept.pop()
        return cls(number, kept, len(cells), only_first_quoted)

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def first_filled(self) -> int:
        return next(column for column, cell in enumerate(self.cells) if cell)


@dataclass(frozen=True)
class Grid:
    name: str  # what messages start with
    rows: list[Row]
    delimiter: str | None = None  # None for a sheet


@dataclass(frozen=True)
class GridLimit:
    rows: int
    columns: int
    cells: int
    description: str  # ends the sentence "The file is over ..."


def usual_width(rows: Iterable[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width))


def collect_rows(name: str, rows: Iterable[Row], limit: GridLimit) -> list[Row]:
    """The rows from the first filled one to the last, stopping as soon as they are too many.

    A run of empty rows is kept as its first row.
    """
    kept: list[Row] = []
    cells = 0
    for row in rows:
        if not row.cells and not (kept and kept[-1].cells):
            continue
        kept.append(row)
        cells += len(row.cells)
        if len(kept) > limit.rows or len(row.cells) > limit.columns or cells > limit.cells:
            raise InputError(f"{name} is over {limit.description}")
    return kept if not kept or kept[-1].cells else kept[:-1]
