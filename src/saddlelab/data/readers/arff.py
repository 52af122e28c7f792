"""A table in Weka's ARFF format. SciPy's reader has no string attributes, and is slow."""

import re
from collections.abc import Iterator

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.columns import distinct_names, split_block, typed_columns
from saddlelab.data.readers.decoding import Text, count_lines
from saddlelab.data.readers.grid import Block, Expected, Grid, Row
from saddlelab.data.readers.limits import table_limit
from saddlelab.data.readers.numerals import is_number

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|\w*)", re.I)
_CELL = re.compile(rf"(?:^|[,\t]) *({_QUOTED}|[^,\t]*) *")
# Escapes, comments, sparse rows, and a quote that is not at the edge of a cell.
_NEEDS_CARE = re.compile(r"""[\\%{"\t]|'(?<=[^,\n]')[^,\n]""")
_COMMENT = re.compile(rf"({_QUOTED})|(?<!\S)%.*")


def read_arff(text: Text) -> tuple[dict[str, np.ndarray], set[str]]:
    """The columns, and the names of the nominal ones."""
    declared, start = _header(text)
    names = dict(enumerate(distinct_names([name for name, _ in declared])))
    kinds = dict(enumerate(kind for _, kind in declared))
    levels = {at: _cells(kind[1:-1]) for at, kind in kinds.items() if kind.startswith("{")}
    words = [at for at, kind in kinds.items() if kind.lower() in ("string", "date")]
    words += [at for at in levels if not all(map(is_number, levels[at]))]
    lines = 0
    for _, block in text.blocks():
        lines += count_lines(block)
        table_limit(text.name, lines - start, len(names))

    def blocks(expected: Expected) -> Iterator[Block]:
        for number, block in text.blocks():
            is_plain = number > start and not _NEEDS_CARE.search(block)
            fast = split_block(block.replace("'", '"'), ",", expected) if is_plain else None
            yield fast or list(_rows(text.name, block, number, start))

    columns = typed_columns(Grid(text.account, [], ","), names, blocks, lines, words)
    if not len(columns[names[0]]):
        raise InputError(f"{text.name} holds no rows under @data")
    for at, known in levels.items():
        values = columns[names[at]]
        allowed = {"", *known} if values.dtype == object else set(map(float, known))
        for row, value in enumerate(values.tolist(), 1):
            if value not in allowed and value == value:
                raise InputError(
                    f"{text.name}, column {names[at]!r}, data row {row} is {value!r}, which its "
                    "@attribute line does not list; correct one or the other"
                )
    return columns, {names[at] for at in levels}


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


def _rows(name: str, block: str, first: int, start: int) -> Iterator[Row]:
    for number, line in enumerate(block.split("\n"), first):
        if number > start and (line := _COMMENT.sub(r"\1", line).strip()):
            if line.endswith("}"):
                raise InputError(
                    f"{name}, line {number} is a sparse or weighted row, which is not read; "
                    "save plain rows, as Weka's SparseToNonSparse filter does"
                )
            yield Row.trimmed(number, _cells(line))


def _cells(line: str) -> list[str]:
    spaced = re.sub(r"\s*,\s*", ",", line) if "\t" in line else line
    return [_unquoted(cell.strip()) for cell in _CELL.findall(spaced.strip())]


def _unquoted(cell: str) -> str:
    quoted = cell[:1] in "'\"" and re.fullmatch(_QUOTED, cell)
    return re.sub(r"\\(.)", r"\1", cell[1:-1]).strip() if quoted else cell
