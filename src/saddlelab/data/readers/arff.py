"""A table in Weka's ARFF format. SciPy's reader has no string attributes, and is slow."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.columns import distinct_names, joined, typed_columns
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.file_columns import FileColumns
from saddlelab.data.readers.grid import Block, Grid, Row
from saddlelab.data.readers.limits import table_limit
from saddlelab.data.readers.numerals import MISSING_NUMBER, is_number, to_float
from saddlelab.data.readers.records import split_block
from saddlelab.data.readers.values import distinct_cells, texts_of

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|\w*)", re.I)
# Weka parts values at spaces too, but some files leave those inside a value unquoted.
_CELL = re.compile(rf"(?:^|[,\t]) *({_QUOTED}|[^,\t]*) *")
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
# Escapes, comments, sparse rows, a quoted ?, and a quote that is not at the edge of a cell.
_NEEDS_CARE = re.compile(r"""[\\%{"\t]|'\?'|'(?<=[^,\n]')[^,\n]|\?(?: |(?<= \?))""")
_COMMENT = re.compile(rf"({_QUOTED})|(?<![^\s,'\"}}])%.*")
_ANY_COMMENT = re.compile(rf"({_QUOTED})|%.*")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}


def read_arff(text: Text) -> FileColumns:
    declared, start = _header(text)
    kinds = dict(zip(distinct_names([name for name, _ in declared]), declared, strict=True))
    levels = {name: _levels(kind) for name, (_, kind) in kinds.items() if kind.startswith("{")}
    table_limit(text.name, (text.lines - start) // 2, len(kinds))
    # As in Weka, any % outside quotes starts a comment, unless a level such as 5% has one.
    has_percent = any("%" in re.sub(_QUOTED, "", kind) for _, kind in declared)
    comment, width = _COMMENT if has_percent else _ANY_COMMENT, len(kinds)

    def blocks() -> Iterator[Block]:
        for number, block in text.blocks():
            fast = None
            if number > start and not _NEEDS_CARE.search(block):
                plain = block.replace("'", '"').encode()
                fast = split_block(plain, ",", width, width, ("", "?"))
            yield fast or list(_rows(text.name, block, number, start, width, comment))

    grid = Grid(text.account, [], ",")
    cells = dict(zip(kinds, joined(grid, blocks(), width), strict=True))
    if not len(next(iter(cells.values()))):
        raise InputError(f"{text.name} holds no rows under @data")
    words = [name for name, (_, kind) in kinds.items() if kind.lower() in ("string", "date")]
    words += [name for name, known in levels.items() if not _are_distinct_numbers(known)]
    verbatim = replace(grid.options, missing_values=grid.options.missing_values or ())
    numeric = {name: column for name, column in cells.items() if name not in words}
    numbers = typed_columns(grid, numeric) if numeric else FileColumns()
    table = FileColumns(
        (name, texts_of(cells[name], verbatim).array if name in words else numbers[name])
        for name in kinds
    )
    for name in kinds:
        if name in levels or table[name].dtype != (object if name in words else float):
            _check_values(text.name, name, table[name], levels.get(name))
    # The level 1 may be written as 1.0 in the rows.
    listed = [name for name in numeric if _has_only(cells[name], levels.get(name))]
    table.originals = {name: cells[name] for name in listed}
    table.categorical, table.marker = frozenset(levels), ""
    return table


def _levels(kind: str) -> set[str]:
    parted = _cells(kind[1:-1])
    return {*(parted if len(parted) > 1 else _words(kind[1:-1]))} - {""}


def _are_distinct_numbers(levels: set[str]) -> bool:
    return all(map(is_number, levels)) and len({*map(to_float, levels)}) == len(levels)


def _has_only(cells: Any, levels: set[str] | None) -> bool:
    return levels is None or {*distinct_cells(cells)[0]} <= {"", *levels}


def _check_values(file: str, name: str, values: np.ndarray, levels: set[str] | None) -> None:
    """Without `levels` it is a numeric attribute."""
    allowed = {*(levels or ()), *map(to_float, levels or ())}
    for row, value in enumerate(values.tolist(), 1):
        fits = value in allowed if levels else is_number(value) or MISSING_NUMBER.fullmatch(value)
        if not fits and value == value and value != "":
            what = "does not list" if levels else "declares to be numeric"
            raise InputError(
                f"{file}, column {name!r}, data row {row} is {value!r}, which its "
                f"@attribute line {what}; correct one or the other"
            )


def _header(text: Text) -> tuple[list[tuple[str, str]], int]:
    """Each attribute's name and type, and the number of the @data line."""
    declared: list[tuple[str, str]] = []
    for first, block in text.blocks():
        table_limit(text.name, first, len(declared), margin=0)
        for number, line in enumerate(block.split("\n"), first):
            if attribute := _ATTRIBUTE.match(_COMMENT.sub(r"\1", line)):
                if attribute[2].lower() == "relational":
                    raise InputError(f"{text.name}, line {number} is relational; flatten it")
                declared.append((_unquoted(attribute[1]), attribute[2]))
            elif line.strip().lower().startswith("@data") and declared:
                return declared, number
    raise InputError(f"{text.name} lacks the @attribute and @data lines of an ARFF file")


def _rows(
    name: str, block: str, first: int, start: int, width: int, comment: re.Pattern
) -> Iterator[Row]:
    for number, line in enumerate(block.split("\n"), first):
        if number > start and (line := comment.sub(r"\1", line).strip()):
            if line.endswith("}"):
                raise InputError(
                    f"{name}, line {number} is a sparse or weighted row, which is not read; "
                    "save plain rows, as Weka's SparseToNonSparse filter does"
                )
            words = _words(line)
            yield Row.trimmed(number, words if len(words) == width else _cells(line))


def _words(line: str) -> list[str]:
    return [*map(_unquoted, _WORD.findall(line))]


def _cells(line: str) -> list[str]:
    spaced = re.sub(r"\s*,\s*", ",", line) if "\t" in line else line
    return [_unquoted(cell.strip()) for cell in _CELL.findall(spaced.strip())]


def _unquoted(cell: str) -> str:
    """A bare ? is missing, and becomes empty."""
    if cell[:1] in "'\"" and re.fullmatch(_QUOTED, cell):
        return re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[1]), cell[1:-1]).strip()
    return "" if cell == "?" else cell
