"""A grid as named columns, each of numbers or of text."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from saddlelab.errors import InputError
from saddlelab.readers.grid import Grid
from saddlelab.readers.headings import find_examples
from saddlelab.readers.numerals import is_numeral, parse_numbers

_MISSING = re.compile(r"|nan|<?na>?|n/a|null|\\n|\?|#n/a|#nv|#[\w/]+[!?]", re.I)
# Among words, these may be the names of classes.
_MISSING_NUMBER = re.compile(rf"{_MISSING.pattern}|none|missing|[-–—.]+", re.I)
_TRUTH = {"true": "1", "false": "0"}
# NumPy gives every cell of a column the room of its longest.
_LONGEST_TEXT = 200


def extract_columns(grid: Grid) -> dict[str, np.ndarray]:
    names, rows, places = find_examples(grid)
    texts, gaps = {}, {}
    for at in places:
        cells = [row.cells[at] for row in rows]
        others = {cell for cell in set(cells) if not is_numeral(cell)}
        missing = {cell for cell in others if _MISSING_NUMBER.fullmatch(cell)}
        if all(cell.lower() in _TRUTH for cell in others - missing):
            gaps[at] = np.array([cell in missing for cell in cells])
            cells = ["0" if cell in missing else _TRUTH.get(cell.lower(), cell) for cell in cells]
        else:
            texts[at] = np.array([_text(cell) for cell in cells])
            cells = ["0"] * len(cells)
        # The numbers are parsed as one block, so that the file keeps to one decimal mark.
        for row, cell in zip(rows, cells, strict=True):
            row.cells[at] = cell
    numbers = parse_numbers(grid, rows, places).T
    columns = {
        name: texts[at] if at in texts else np.where(gaps[at], np.nan, values)
        for name, given, at, values in zip(
            distinct_names(names), names, places, numbers, strict=True
        )
        if given or at in texts or not gaps[at].all()
    }
    if not columns:
        raise InputError(f"{grid.name} holds no numbers")
    return columns


def distinct_names(names: Sequence[str]) -> list[str]:
    """A blank name becomes `column3`, by its place, and a second `age` becomes `age.1`."""
    tidy = [unicodedata.normalize("NFC", " ".join(name.split())) for name in names]
    distinct: list[str] = []
    for place, given in enumerate(tidy, start=1):
        name = stem = given or f"column{place}"
        repeats = 0
        while name in distinct or (name != given and name in tidy):
            repeats += 1
            name = f"{stem}.{repeats}"
        distinct.append(name)
    return distinct


def _text(cell: str) -> str:
    return "" if _MISSING.fullmatch(cell) else unicodedata.normalize("NFC", cell[:_LONGEST_TEXT])
