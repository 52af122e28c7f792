"""How numbers are spelled in cells: signs, exponents and the decimal mark."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from saddlelab.errors import InputError
from saddlelab.readers.grid import Grid, Row

# Word processors turn "-" into a minus sign or a dash, and Fortran writes exponents with D.
_NUMBER = re.compile(r"[-+−–]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+−–]?[0-9]+)?")
_TO_PYTHON = str.maketrans(",−–dD", ".--ee")
_THOUSANDS = re.compile(r"[-+−–]?[1-9][0-9]{0,2}(?:[,.'’\s][0-9]{3})+(?:[.,][0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+−–]?[1-9][0-9]{0,2},[0-9]{3}")
_NOT_A_NAME = re.compile(
    r"[-+−–]?(?:nan|inf|infinity|∞)|<?na>?|n/a|null|none|missing|true|false|[-–—?.]+"
    r"|#n/a|#nv|#[\w/]+[!?]|##+|=.*",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d_]{3}")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_numeral(cell: str) -> bool:
    """A number, be it with thousands separators."""
    return is_number(cell) or _THOUSANDS.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell stands where a number would. NA, 1/2 and 5% do, and are never names."""
    if is_number(cell) or _NOT_A_NAME.fullmatch(cell):
        return True
    has_digit = any(character.isdigit() for character in cell)
    return has_digit and not cell[0].isalpha() and not _WORD.search(cell)


def is_name(cell: str) -> bool:
    return bool(cell) and not is_value(cell)


def parse_numbers(grid: Grid, rows: Sequence[Row], columns: range) -> np.ndarray:
    """The numbers in a block of the grid, which must keep to one decimal mark."""
    numbers = np.empty((len(rows), len(columns)))
    for index, row in enumerate(rows):
        cells = row.cells[columns.start : columns.stop]
        cells += [""] * (len(columns) - len(cells))
        if not all(map(_NUMBER.fullmatch, cells)):
            column, cell = next(
                pair for pair in zip(columns, cells, strict=True) if not is_number(pair[1])
            )
            raise InputError(f"{grid.name}, {_place(row, column)} {_fault(cell)}")
        numbers[index] = " ".join(cells).translate(_TO_PYTHON).split()
    _check_decimal_mark(grid, rows, columns)
    return numbers


def _fault(cell: str) -> str:
    if not cell:
        return "is empty; every cell needs a number"
    if _THOUSANDS.fullmatch(cell):
        return f"is {cell!r}; save the numbers without thousands separators"
    return f"is {cell[:40]!r}, not a finite decimal number"


def _check_decimal_mark(grid: Grid, rows: Sequence[Row], columns: range) -> None:
    def cells_with(mark: str) -> Iterator[tuple[str, str]]:
        for row in rows:
            if mark in "".join(row.cells):
                yield from (
                    (_place(row, at), row.cells[at]) for at in columns if mark in row.cells[at]
                )

    comma, point = next(cells_with(","), None), next(cells_with("."), None)
    if comma and point:
        raise InputError(
            f"{grid.name}, {comma[0]} is {comma[1]!r} but {point[0]} is {point[1]!r}; "
            "use one decimal mark, and no thousands separators"
        )
    # Spreadsheets choose semicolons exactly when the comma is their decimal mark.
    if (
        comma
        and grid.delimiter != ";"
        and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in cells_with(","))
    ):
        raise InputError(
            f"{grid.name}, {comma[0]} is {comma[1]!r}, where the comma could mark decimals or "
            "thousands; use decimal points, and no thousands separators"
        )


def _place(row: Row, column: int) -> str:
    return f"row {row.number}, column {column + 1}"
