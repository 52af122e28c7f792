"""A grid as named columns, each of numbers or of text. Arrow splits and parses regular lines."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError, counted
from saddlelab.data.readers.decoding import count_lines
from saddlelab.data.readers.grid import Block, Expected, Grid, Row
from saddlelab.data.readers.headings import find_examples
from saddlelab.data.readers.limits import table_limit
from saddlelab.data.readers.numerals import (
    MAYBE_THOUSANDS,
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    TO_PYTHON,
    check_decimal_mark,
    fault,
    is_numeral,
)

_TRUTH = {"true": "1", "false": "0"}
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.I)
# Any other spelling of a missing number is found later, more slowly.
_MISSING = ["", "?", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "\\N", "-", "."]


def extract_columns(grid: Grid) -> dict[str, np.ndarray]:
    given, body, places = find_examples(grid)
    names = dict(zip(places, distinct_names(given[places.start :]), strict=True))
    middle = grid.middle

    def blocks(expected: Expected) -> Iterator[Block]:
        yield [row for row in body if not middle or row.number < middle.lines.start]
        if middle:
            yield from middle.blocks(expected)
            yield [row for row in body if row.number >= middle.lines.stop]

    columns = typed_columns(grid, names, blocks, len(body) + len(middle.lines if middle else ()))
    for at, name in names.items():
        if not given[at] and columns[name].dtype == float and np.isnan(columns[name]).all():
            grid.account.skip("empty column")
            del columns[name]
    if not columns:
        raise InputError(f"{grid.name} holds no numbers")
    return columns


def typed_columns(
    grid: Grid,
    names: dict[int, str],
    blocks: Callable[[Expected], Iterator[Block]],
    most_rows: int,
    verbatim: Collection[int] = (),
) -> dict[str, np.ndarray]:
    """Numbers wherever a whole column has them. `verbatim` ones are text, with only ? missing."""
    columns = {at: np.empty(most_rows, object if at in verbatim else float) for at in names}
    spellings: dict[int, dict[str, str]] = {at: {} for at in names}
    waiting, expected = set(names), Expected(max(names) + 1)
    while waiting:
        # A column that turns out to be text after its first block needs a second pass.
        current, waiting, rows = waiting, set(), 0
        for block in filter(None, blocks(expected)):
            cells = _by_column(grid, block, expected.width) if isinstance(block, list) else block
            span = slice(rows, rows := rows + len(cells[0]))
            table_limit(grid.name, rows, len(names), margin=0)
            for at in current - waiting:
                if columns[at].dtype == float:
                    if (numbers := _numbers(cells[at], spellings[at], expected)) is not None:
                        columns[at][span] = numbers
                        continue
                    columns[at], spellings[at] = np.empty(most_rows, object), {}
                    waiting |= {at} if span.start else set()
                columns[at][span] = _texts(cells[at], at in verbatim)
            expected.numeric = {at for at in names if columns[at].dtype == float}
            expected.numeric -= {at for at in names if spellings[at].keys() & {"true", "false"}}
            if any("decimal" in seen for seen in spellings.values()):
                expected.decimal_mark = ","
    examples = [(f"column {names[at]!r}", cell) for at in names for cell in spellings[at].values()]
    for place, cell in examples:
        if not NUMBER.fullmatch(cell):
            raise InputError(f"{grid.name}, a cell in {place} {fault(cell)}")
    check_decimal_mark(grid, [(f"a cell in {place}", cell) for place, cell in examples])
    return {names[at]: values[:rows] for at, values in columns.items()}


def _by_column(grid: Grid, rows: list[Row], width: int) -> tuple[Any, ...]:
    import pyarrow

    for row in rows:
        if len(row.cells) > width or row.written < width:
            hint = ". If its commas are decimal marks, write points instead"
            raise InputError(
                f"{grid.name}, row {row.number} has {counted(len(row.cells), 'value')}; the table "
                f"has {width} columns{hint * (grid.delimiter == ',' and len(row.cells) > width)}"
            )
    padded = (row.cells + [""] * (width - len(row.cells)) for row in rows)
    return tuple(pyarrow.array(column, "string") for column in zip(*padded, strict=True))


def _numbers(cells: Any, spellings: dict[str, str], expected: Expected) -> np.ndarray | None:
    """None if there is a word. Adds to `spellings` an example of each way to write a number."""
    import pyarrow
    from pyarrow import compute

    def matches(pattern: str) -> Any:
        return compute.match_substring_regex(cells, f"^(?:{pattern})$")

    def keep_example(kind: str, where: Any) -> None:
        if where.true_count:
            spellings.setdefault(kind, cells.filter(where)[0].as_py())

    if cells.type != "string":
        numbers = cells.to_numpy(zero_copy_only=False)
        if expected.decimal_mark == "." and "point" not in spellings:
            for number in numbers[numbers > np.floor(numbers)][:1]:
                spellings["point"] = np.format_float_positional(number)
        return numbers
    coded = cells.dictionary_encode()
    cells = coded.dictionary
    is_plain = matches(NUMBER.pattern)
    others = cells.filter(compute.invert(is_plain))
    meanings = []
    for cell in others.to_pylist():
        if is_numeral(cell):
            spellings["thousands"] = cell
        elif cell.lower() in _TRUTH:
            spellings[cell.lower()] = "0"
        elif not MISSING_NUMBER.fullmatch(cell) and not _NOT_FINITE.fullmatch(cell):
            return None
        meanings.append(cell if _NOT_FINITE.fullmatch(cell) else _TRUTH.get(cell.lower(), "nan"))
    if meanings:
        cells = compute.replace_with_mask(cells, compute.invert(is_plain), pyarrow.array(meanings))
    keep_example("point", compute.match_substring(cells, "."))
    if (commas := compute.match_substring(cells, ",")).true_count:
        keep_example("comma", commas)
        keep_example("decimal", compute.and_not(commas, matches(MAYBE_THOUSANDS.pattern)))
    for written, plain in TO_PYTHON.items():
        cells = compute.replace_substring(cells, written, plain)
    return np.asarray(cells.cast("float64").take(coded.indices))


def _texts(cells: Any, verbatim: bool) -> np.ndarray:
    coded = cells.dictionary_encode()
    words = [
        ""
        if (word == "?" if verbatim else MISSING.fullmatch(word))
        else unicodedata.normalize("NFC", word)
        for word in coded.dictionary.to_pylist()
    ]
    return np.array(words, object)[coded.indices.to_numpy()]


def distinct_names(names: Sequence[str]) -> list[str]:
    """A blank name becomes `column3`, by its place, and a second `age` becomes `age.1`."""
    tidy = [unicodedata.normalize("NFC", " ".join(name.split())) for name in names]
    distinct: dict[str, None] = {}
    for place, given in enumerate(tidy, start=1):
        name = stem = given or f"column{place}"
        repeats = 0
        while name in distinct or (name != given and name in tidy):
            repeats += 1
            name = f"{stem}.{repeats}"
        distinct[name] = None
    return list(distinct)


def split_block(block: str, delimiter: str, expected: Expected) -> Block | None:
    """None if a line needs a closer look. The block has no comments and no empty lines."""
    import pyarrow
    from pyarrow import compute, csv

    if delimiter == " ":
        block = block.replace("\t", " ")
        while "  " in block:
            block = block.replace("  ", " ")
        block = block.replace("\n ", "\n").replace(" \n", "\n").lstrip()
    elif '"' in block and re.search(rf'"(?<= ")(?<=[ {re.escape(delimiter)}] ")', block):
        return None  # Arrow sees no quote after a space
    content, width = block.encode(), expected.width
    written = range(block.count(delimiter, 0, block.find("\n")) + 1)
    for numeric in (expected.numeric, ()):
        try:
            table = csv.read_csv(
                pyarrow.py_buffer(content),
                csv.ReadOptions(
                    use_threads=False, block_size=len(content) + 1, autogenerate_column_names=True
                ),
                csv.ParseOptions(delimiter=delimiter),
                csv.ConvertOptions(
                    column_types={f"f{at}": "f8" if at in numeric else "string" for at in written},
                    null_values=[*_MISSING, *(f" {word}" for word in _MISSING)],
                    decimal_point=expected.decimal_mark,
                ),
            )
        except pyarrow.ArrowInvalid:
            continue
        columns = [
            compute.utf8_trim_whitespace(cells) if cells.type == "string" else cells
            for cells in (column.chunk(0) for column in table.columns)
        ]
        spills = any(column.unique().to_pylist() != [""] for column in columns[width:])
        is_regular = len(columns) >= width and table.num_rows == count_lines(block) and not spills
        return tuple(columns[:width]) if is_regular else None
    return None
