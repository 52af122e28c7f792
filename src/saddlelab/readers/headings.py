"""Where a table's examples are in a grid: below its titles and names, and right of its index."""

import re
from collections.abc import Sequence
from dataclasses import replace

from saddlelab.errors import InputError
from saddlelab.readers.grid import Grid, Row, usual_width
from saddlelab.readers.layout import INDEX_HEADING, counts_from, refuse_total
from saddlelab.readers.numerals import is_name, is_number, is_value

_SAMPLE_ROWS = 200
# A shorter run of 1, 2, 3 under no name may well be data.
_SHORTEST_INDEX = 5


def find_examples(grid: Grid) -> tuple[list[str], list[Row], range]:
    """The names ("" where there is none), the rows padded to one width, and the columns in use."""
    rows = [row for row in grid.rows if row.cells]
    sample = [row for row in rows if any(map(is_value, row.cells))][-_SAMPLE_ROWS:]
    if not sample:
        raise InputError(f"{grid.name} holds no numbers")
    width = usual_width(sample)
    numeric = [at for at in range(width) if _mostly_values([row.at(at) for row in sample])]
    margin = min(row.first_filled for row in sample)
    header, body = _split_off_headings(grid, rows, numeric, range(margin, width))
    if header and body and _is_units(body[0], numeric):
        del body[0]
    while body and _is_note(body[-1], numeric) and width - margin > 2:
        body.pop()
    if not body:
        raise InputError(f"{grid.name} holds no rows under its column names")

    names = header.cells if header else []
    if len(names) == width - 1 and is_index("", [row.at(margin) for row in body]):
        # R's write.table leaves the row names without a heading.
        names = ["", *names] if names and names[margin] else names
    width = max(width, len(names))
    if grid.delimiter is None:
        width = max(width, *(len(row.cells) for row in body))
    _check_rows(grid, body, width, margin)
    names = names + [""] * (width - len(names))
    body = [replace(row, cells=row.cells + [""] * (width - len(row.cells))) for row in body]
    start = next(at for at in range(width) if names[at] or any(row.cells[at] for row in body))
    first = [row.cells[start] for row in body]
    counts = len(body) >= _SHORTEST_INDEX and (counts_from(0, first) or counts_from(1, first))
    if width - start > 1 and (is_index(names[start], first) if header else counts):
        start += 1
    return names[start:], body, range(start, width)


def is_index(name: str, cells: Sequence[str]) -> bool:
    """Whether a first column labels the rows: by its name, and with no measurement in it."""
    if name and not INDEX_HEADING.fullmatch(name):
        return False
    if any(is_number(cell) and not cell.isdigit() for cell in cells):
        return False
    return 2 * len(set(cells)) > len(cells)


def _mostly_values(cells: Sequence[str]) -> bool:
    return sum(map(is_value, cells)) > sum(map(is_name, cells))


def _is_note(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row is only some words, where a number would stand."""
    filled = [at for at, cell in enumerate(row.cells) if cell]
    return len(filled) == 1 and filled[0] in numeric and is_name(row.cells[-1])


def _is_units(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row has no number, and no class under a column of text."""
    texts = [cell for at, cell in enumerate(row.cells) if at not in numeric]
    return (
        len(numeric) > 1
        and not any(map(is_number, row.cells))
        and all(cell[:1] in "[(-–—" for cell in texts)
    )


def _split_off_headings(
    grid: Grid, rows: list[Row], numeric: list[int], columns: range
) -> tuple[Row | None, list[Row]]:
    def is_example(row: Row) -> bool:
        cells = [row.at(at) for at in numeric]
        is_title = len(row.cells) < columns.stop and not is_value(row.at(columns.start))
        return any(map(is_value, cells)) and not any(map(is_name, cells)) and not is_title

    first = next((at for at, row in enumerate(rows) if is_example(row)), len(rows))
    filled = [sum(map(bool, row.cells)) for row in rows[:first]]
    if grid.delimiter == " " or len(columns) == 1:
        # Here a title cannot be told from names by its width, so the nearest line is taken.
        if first and 0 <= len(columns) - filled[-1] <= 1:
            return rows[first - 1], rows[first:]
    elif filled and (2 * max(filled) > len(columns) or filled[-1] > 1):
        at = filled.index(max(filled))
        # In a narrow table, a title such as "Exported, 2024" is as wide as the names.
        while at + 1 < first and filled[at + 1] == filled[at] and _has_number(rows[at]):
            at += 1
        if any(is_name(cell) for cell in rows[at].cells):
            return rows[at], rows[at + 1 :]
    if first + 1 < len(rows) and _numbers_the_columns(rows[first], rows[first + 1], numeric):
        return rows[first], rows[first + 1 :]
    return None, rows[first:]


def _has_number(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _numbers_the_columns(row: Row, following: Row, numeric: Sequence[int]) -> bool:
    """Whether a row is the 0, 1, 2, ... that pandas writes for columns without names."""
    cells = [cell for at in numeric if (cell := row.at(at))]
    has_decimals = any(re.search("[.,]", following.at(at)) for at in numeric)
    return counts_from(0, cells) and len(cells) > (1 if has_decimals else 3)


def _check_rows(grid: Grid, body: Sequence[Row], width: int, margin: int) -> None:
    for row in body:
        if len(row.cells) > width or row.written < width:
            count = len(row.cells)
            hint = ". If its commas are decimal marks, write points instead"
            raise InputError(
                f"{grid.name}, row {row.number} has {count} value{'s' * (count != 1)}; the table "
                f"has {width} columns{hint * (grid.delimiter == ',' and count > width)}"
            )
    refuse_total(grid, "row", body[-1].at(margin))
