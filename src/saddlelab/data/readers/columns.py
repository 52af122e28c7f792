"""A grid as named columns, each of numbers or of text."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError, counted
from saddlelab.data.readers.file_columns import FileColumns
from saddlelab.data.readers.grid import Block, Grid, Row
from saddlelab.data.readers.headings import find_examples
from saddlelab.data.readers.limits import MAX_COLUMNS, table_limit
from saddlelab.data.readers.numerals import NUMBER, check_decimal_mark, fault
from saddlelab.data.readers.records import in_threads
from saddlelab.data.readers.values import Values, has_coded_markers, raw_text, values_of


def extract_columns(grid: Grid) -> FileColumns:
    given, body, places = find_examples(grid)
    names = dict(zip(distinct_names(given[places.start :]), places, strict=True))
    cells = (
        _long_columns(grid, body, places.stop) if grid.middle else joined(grid, [body], places.stop)
    )
    table = typed_columns(grid, {name: cells[at] for name, at in names.items()})
    if grid.options.header is None and all(own.dtype == object for own in table.values()):
        _check_no_second_header(grid, [(table[name], given[at]) for name, at in names.items()])
    for name, at in names.items():
        if not given[at] and table[name].dtype == float and np.isnan(table[name]).all():
            grid.account.skip("empty column")
            del table[name]
    if not table:
        raise InputError(f"{grid.name} holds no numbers")
    return table


def _check_no_second_header(grid: Grid, columns: list[tuple[np.ndarray, str]]) -> None:
    rows = np.flatnonzero(columns[0][0] == columns[0][1])
    for cells, name in columns[1:]:
        rows = rows[cells[rows] == name]
    if len(rows) and any(name for _, name in columns):
        raise InputError(
            f"{grid.name}, data row {rows[0] + 1} repeats the column names, as if there were two "
            "tables; delete that row, or set header=false if both are data"
        )


def _long_columns(grid: Grid, body: list[Row], width: int) -> list[Any]:
    """To keep all the text takes as long as to split it, so measurements lose theirs at once."""
    import pyarrow

    assert grid.middle
    above = sum(row.number < grid.middle.lines.start for row in body)
    most_rows = len(body) + len(grid.middle.lines)
    parts = [lambda _: (body[:above], 0), *grid.middle.parts, lambda _: (body[above:], 0)]

    def read(part: Any, floats: Collection[int] = ()) -> tuple[Any, int]:
        block, comments = part(width)
        columns = _by_column(grid, block, width) if isinstance(block, list) else block
        return tuple(c.cast("f8") if at in floats else c for at, c in enumerate(columns)), comments

    def gather(floats: Collection[int]) -> list[Any]:
        columns: list[Any] = [np.empty(most_rows) if at in floats else [] for at in range(width)]
        done = skipped = 0
        for block, comments in in_threads(partial(read, floats=floats), parts):
            span = slice(done, done := done + (len(block[0]) if block else 0))
            for column, cells in zip(columns, block, strict=False):
                if isinstance(column, list):
                    column.append(cells)
                else:
                    column[span] = cells.to_numpy(zero_copy_only=False)
            skipped += comments
        grid.account.skip("comment line", skipped)
        return [pyarrow.chunked_array(c) if isinstance(c, list) else c[:done] for c in columns]

    sample = () if has_coded_markers(grid.options) else read(parts[1])[0]
    try:
        return gather({at for at, cells in enumerate(sample) if _are_measurements(cells)})
    except ValueError:  # further on, one of them has other cells, or a line several rows
        return gather(())


def _are_measurements(cells: Any) -> bool:
    """Whether they are plain numbers, and too many different ones to be categories."""
    import pyarrow

    try:
        return (
            len(cells) > MAX_COLUMNS
            and len(cells[: 2 * MAX_COLUMNS].cast("f8").unique()) > MAX_COLUMNS
        )
    except pyarrow.ArrowInvalid:
        return False


def joined(grid: Grid, blocks: Iterable[Block], width: int) -> list[Any]:
    """Each column as one of Arrow's arrays, in which an empty cell is null."""
    import pyarrow

    parts, rows = [], 0
    for block in filter(None, blocks):
        parts.append(_by_column(grid, block, width) if isinstance(block, list) else block)
        table_limit(grid.name, rows := rows + len(parts[-1][0]), width - 1, margin=0)
    return [pyarrow.chunked_array([part[at] for part in parts], "string") for at in range(width)]


def _by_column(grid: Grid, rows: list[Row], width: int) -> tuple[Any, ...]:
    import pyarrow

    for row in rows:
        if len(row.cells) > width or row.written < width:
            hint = ""
            if len(row.cells) > width and grid.delimiter == "," and grid.rows:
                hint = ". If its commas are decimal marks, set decimal=comma"
            elif row is rows[0] and grid.options.header is not None:
                hint = f". If it is a title, set skip={row.number}"
            raise InputError(
                f"{grid.name}, row {row.number} has {counted(len(row.cells), 'value')}; the table "
                f"has {width} columns{hint}"
            )
    padded = ([row.at(at) or None for at in range(width)] for row in rows)
    return tuple(pyarrow.array(column, "string") for column in zip(*padded, strict=True))


def typed_columns(grid: Grid, cells: dict[str, Any]) -> FileColumns:
    """Numbers wherever a whole column has them. Some of `cells` may be numbers already."""
    table_limit(grid.name, len(next(iter(cells.values()))), len(cells), margin=0)
    found = in_threads(lambda column: values_of(column, grid.options), cells.values())
    columns = dict(zip(cells, found, strict=True))
    _check_spellings(grid, columns, cells)
    grid.account.markers = {name: own.markers for name, own in columns.items() if own.markers}
    table = FileColumns({name: own.array for name, own in columns.items()})
    texts = (name for name in table if not isinstance(cells[name], np.ndarray))
    table.originals = {name: cells[name] for name in texts if table[name].dtype == float}
    return table


def _check_spellings(grid: Grid, columns: dict[str, Values], cells: dict[str, Any]) -> None:
    import pyarrow
    from pyarrow import compute

    examples = [(name, cell) for name, own in columns.items() for cell in own.oddities.values()]
    for name, cell in examples:
        if not NUMBER.fullmatch(cell):
            hint = ", or set decimal=point if they are text" * (not grid.options.decimal)
            raise InputError(f"{grid.name}, a cell in column {name!r} {fault(cell)}{hint}")
    for name, own in columns.items() if examples or grid.options.decimal == "," else ():
        texts = cells[name]
        if isinstance(texts, np.ndarray):
            texts = pyarrow.chunked_array([texts]).cast("string")
        if own.array.dtype == float and any(b"." in raw_text(chunk) for chunk in texts.chunks):
            points = texts.filter(compute.match_substring_regex(texts, r"\d\.|\.\d"))
            kept = (cell for cell in points if cell.as_py().strip() not in own.markers)
            examples += [(name, cell.as_py()) for cell in [next(kept, None)] if cell]
    check_decimal_mark(grid, [(f"a cell in column {name!r}", cell) for name, cell in examples])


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
