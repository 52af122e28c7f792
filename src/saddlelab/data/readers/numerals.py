"""How numbers are spelled in cells: signs, exponents and the decimal mark."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.grid import Grid, Row
from saddlelab.data.readers.options import spelled

# Word processors turn "-" into a minus sign or a dash, and Fortran writes exponents with D.
NUMBER = re.compile(r"[-+−–]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+−–]?[0-9]+)?")
_TO_PYTHON = str.maketrans(",−–dD", ".--ee")
# A number would lose something of 007, 250.10 and 1E3, and nothing of +1, 2.0 and 1.0e+00.
CODE = re.compile(r"[-+]?(0[0-9].*|[0-9]*[.,][0-9]*[1-9]0+|[0-9]+[eEdD][0-9]+|[a-z]+)", re.I)
_PLAIN_CHARACTERS = str.maketrans("", "", "0123456789+-.eE")
_FRACTION = re.compile(r"([-+−–]?)(?:(0|[1-9][0-9]{0,99}) ?[/⁄] ?([1-9][0-9]{0,99})|([¼-¾⅐-⅞]))")
_THOUSANDS = re.compile(r"[-+−–]?[1-9][0-9]{0,2}(?:[,.'’\s][0-9]{3})+(?:[.,][0-9]+)?")
MAYBE_THOUSANDS = re.compile(r"[-+−–]?[1-9][0-9]{0,2},[0-9]{3}")
_NOT_A_NAME = re.compile(
    r"[-+−–]?(?:nan|inf|infinity|∞)|<?na>?|n/a|null|none|missing|true|false|[-–—?.]+"
    r"|#n/a|#nv|#[\w/]+[!?]|##+|=.*",
    re.IGNORECASE,
)
MISSING = re.compile(r"|nan|<?na>?|n/a|null|\\n|\?|#n/a|#nv|#[\w/]+[!?]", re.I)
# Among words, these may be the names of classes.
MISSING_NUMBER = re.compile(rf"{MISSING.pattern}|none|missing|[-–—.]+", re.I)
_WORD = re.compile(r"[^\W\d_]{3}")
# Tuples, intervals, ranges, dates, scores and ranks: (2, 0), <5, 10-14, 2:1, 65+, 1st, #2.
_LABEL = re.compile(
    r"[(\[{].*\d[,;|\s]+-?\d.*|[<>≤≥#].*\d.*|\d+(\+|st|nd|rd|th)|\d{3}0s"
    r"|-?\d[\d.]*%?( ?(-|–|:|_|\||x|×|to|vs?|\.\.) ?\d[\d.]*%?)+|\d+([/.]\d+){2}"
)


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def is_numeral(cell: str) -> bool:
    """A number, be it with thousands separators."""
    return is_number(cell) or _THOUSANDS.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell stands where a number would. NA, 1/2 and 5% do, and are never names."""
    if is_number(cell) or _NOT_A_NAME.fullmatch(cell):
        return True
    has_digit = any(character.isnumeric() for character in cell)
    return has_digit and not cell[0].isalpha() and not _WORD.search(cell)


def is_name(cell: str) -> bool:
    return bool(cell) and not is_value(cell)


def is_label(cell: str) -> bool:
    """A name, or digits in a shape that no single number has."""
    return is_name(cell) or (not is_numeral(cell) and _LABEL.fullmatch(cell) is not None)


def to_float(cell: str) -> float | None:
    """The value of a decimal number or a fraction."""
    if is_number(cell):
        return float(cell.translate(_TO_PYTHON))
    if not (fraction := _FRACTION.fullmatch(cell)):
        return None
    sign, top, bottom, symbol = fraction.groups()
    size = unicodedata.numeric(symbol) if symbol else int(top) / int(bottom)
    return size if sign in ("", "+") else -size


def parse_numbers(grid: Grid, rows: Sequence[Row], columns: range) -> np.ndarray:
    """The numbers in a block of the grid, which must keep to one decimal mark."""
    numbers = np.empty((len(rows), len(columns)))
    marked: dict[tuple[bool, bool], tuple[str, str]] = {}
    for index, row in enumerate(rows):
        cells = row.cells[columns.start : columns.stop]
        cells += [""] * (len(columns) - len(cells))
        joined = "".join(cells)
        shows_nothing_new = "." not in joined or (False, False) in marked
        if shows_nothing_new and not joined.translate(_PLAIN_CHARACTERS):
            with suppress(ValueError):
                numbers[index] = cells
                continue
        for at, cell in enumerate(cells):
            place = f"row {row.number}, column {columns[at] + 1}"
            if (number := to_float(cell)) is None:
                hint = "; if its row and column are labels, set header=true and index=true"
                is_corner = index == at == 0 and is_name(cell)
                raise InputError(f"{grid.name}, {place} {fault(cell)}{hint * is_corner}")
            numbers[index, at] = number
            if "." in cell or "," in cell:
                # Where semicolons are usual, so is 1.200 for twelve hundred.
                as_comma = cell.replace(".", ",") if grid.delimiter == ";" else cell
                kind = "," in cell, MAYBE_THOUSANDS.fullmatch(as_comma) is not None
                marked.setdefault(kind, (place, cell))
    check_decimal_mark(grid, list(marked.values()))
    if list(marked) == [(False, True)] and not grid.options.decimal:
        place, cell = marked[False, True]
        grid.account.doubts.append(
            f"{place} is {cell!r}, which was read as a decimal; "
            "if its point marks thousands, remove it"
        )
    return numbers


def fault(cell: str) -> str:
    if not cell:
        return "is empty; every cell needs a number"
    if _THOUSANDS.fullmatch(cell):
        return f"is {cell!r}; save the numbers without thousands separators"
    return f"is {cell[:40]!r}, not a finite decimal number or a fraction"


def check_decimal_mark(grid: Grid, examples: Sequence[tuple[str, str]]) -> None:
    """`examples` has the place and the text of a number for each way that they are spelled."""
    commas = [(place, cell) for place, cell in examples if "," in cell]
    grid.account.guess("decimal", "," if commas else ".")
    stated = grid.options.decimal or ""
    for place, cell in examples if stated else ():
        if {",": ".", ".": ","}[stated] in cell:
            raise InputError(
                f"{grid.name}, {place} is {cell!r}, although decimal={spelled(stated)}; "
                "use one decimal mark, and no thousands separators"
            )
    if stated or not commas:
        return
    comma = f"{grid.name}, {commas[0][0]} is {commas[0][1]!r}"
    for place, cell in examples:
        if "." in cell:
            raise InputError(
                f"{comma} but {place} is {cell!r}; "
                "use one decimal mark and no thousands separators, or set decimal=point if the "
                "commas are in text"
            )
    # Spreadsheets choose semicolons exactly when the comma is their decimal mark.
    if grid.delimiter != ";" and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"{comma}, where the comma could mark decimals or thousands; "
            "set decimal=comma, or save the numbers without thousands separators"
        )
