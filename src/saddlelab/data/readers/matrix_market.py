"""Matrices from Matrix Market (.mtx) files."""

import io
import re
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.limits import check_shape

_VALUE_OF_FIELD = {
    "real": [r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"],
    "integer": ["[-+]?[0-9]+"],
    "unsigned-integer": ["[0-9]+"],
    "pattern": [],
}


def read_matrix_market(text: Text) -> Any:
    """An array, or one of SciPy's sparse ones."""
    if size_line := re.search(r"^ *(\d+)\s+(\d+)(?:[ \t]+(\d+))?", text.start, re.M):
        rows, columns, stored = (number and int(number) for number in size_line.groups())
        check_shape(text.name, (rows, columns), stored)  # type: ignore[arg-type]
    from scipy.io import mminfo, mmread

    lines = [line.strip() for line in text.whole().split("\n")]
    banner = next(filter(None, lines), "")
    if not banner.lower().startswith("%%matrixmarket"):
        raise InputError(f"{text.name} does not start with a %%MatrixMarket line")
    banner = banner.lower().replace("matrixmarket", "MatrixMarket").replace("double", "real")
    content = {number: line for number, line in enumerate(lines, 1) if line and line[0] != "%"}
    if not content:
        raise InputError(f"{text.name} holds no numbers")
    size = content.pop(min(content))
    rows, columns, count, form, field, symmetry = mminfo(_stream([banner, size]))
    check_shape(text.name, (rows, columns), count if form == "coordinate" else None)
    if symmetry != "general":
        if rows != columns:
            raise InputError(f"{text.name} is declared {symmetry}, but is {rows}×{columns}")
        if form == "array":
            count = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    _check_entries(text.name, content, form, field)
    if len(content) != count:
        raise InputError(f"{text.name} has {len(content)} entries; its header promises {count}")

    matrix = mmread(_stream([banner, size, *content.values()]))
    if isinstance(matrix, np.ndarray):
        return matrix
    # SciPy adds repeats up, which doubles a symmetric matrix that lists both triangles.
    flat = matrix.row.astype(np.int64) * columns + matrix.col
    places, repeats = np.unique(flat, return_counts=True)
    if (repeats > 1).any():
        row, column = divmod(int(places[repeats.argmax()]), columns)
        raise InputError(
            f"{text.name} gives entry ({row + 1}, {column + 1}) more than once; "
            "list each once, and only one triangle of a symmetric matrix"
        )
    return matrix


def _stream(lines: list[str]) -> io.BytesIO:
    """SciPy takes neither a plus sign before a number, nor Fortran's exponents."""
    entries = "\n".join([*lines[1:], ""]).translate(str.maketrans("dD", "ee", "+"))
    return io.BytesIO(f"{lines[0]}\n{entries}".encode())


def _check_entries(name: str, lines: dict[int, str], form: str, field: str) -> None:
    """SciPy stops at the first character it does not expect, so it would read 1,5 as 1."""
    if field not in _VALUE_OF_FIELD:
        raise InputError(f"{name} holds {field} numbers; only real ones can be used")
    indices = ["[0-9]+"] * 2 if form == "coordinate" else []
    entry = re.compile(r"[ \t]+".join(indices + _VALUE_OF_FIELD[field]))
    for number, line in lines.items():
        if not entry.fullmatch(line):
            raise InputError(
                f"{name}, line {number} is {line[:60]!r}, not a finite '{form} {field}' entry"
            )
