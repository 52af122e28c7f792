"""Where a table's examples are in a grid: below its titles and names, and right of its index."""

import re
from collections.abc import Sequence
from itertools import pairwise

from saddlelab.core.errors import InputError
from saddlelab.data.readers.grid import Grid, Row, cells_at, usual_width
from saddlelab.data.readers.layout import INDEX_HEADING, counts_from, refuse_total, stated_rows
from saddlelab.data.readers.numerals import (
    MISSING,
    MISSING_NUMBER,
    is_label,
    is_name,
    is_number,
    is_value,
    to_float,
)

_SAMPLE_ROWS = 200
# A shorter run of 1, 2, 3 under no name may well be data.
_SHORTEST_INDEX = 5
_FEW_ROWS = 30  # of words alone: too few for each of the first row's to come again
_YEARS = range(1900, 2100)


def find_examples(grid: Grid) -> tuple[list[str], list[Row], range]:
    """Every column's name ("" where there is none), the examples, and the columns in use."""
    rows = [row for row in grid.rows if row.cells]
    if not rows:
        raise InputError(f"{grid.name} holds no rows")
    sample = _typical_rows(rows)
    width = usual_width(sample)
    numeric = [at for at in range(width) if _mostly_values(cells_at(sample, at))]
    margin = min(row.first_filled for row in sample)
    if grid.options.header is None:
        header, body = _guessed_rows(grid, rows, numeric, range(margin, width))
    else:
        header, body = stated_rows(grid, rows, width)
    grid.account.skip("header row", grid.account.guess("header", bool(header)))
    while body and _is_note(grid, body[-1], numeric, range(margin, width)):
        grid.account.skip("closing note")
        body.pop()
    if not body:
        raise InputError(f"{grid.name} holds no rows under its column names")
    if grid.middle and body[0].number >= grid.middle.lines.start:
        raise InputError(f"{grid.name} does not start as it ends; set skip to its title's lines")
    refuse_total(grid, "row", body[-1].at(margin))

    names, index = header.cells if header else [], grid.options.index
    is_short = len(names) == width - 1
    if header and (grid.options.header or index is not None):
        is_short &= header.written < width
    if is_short and (is_index("", cells_at(body, margin)) if index is None else index):
        # R's write.table leaves the row names without a heading.
        names = ["", *names] if names and names[margin] else names
    width = max(width, len(names))
    # Where the last column is mostly empty, the rows look narrower than they are.
    width = max(width, min(min(row.written for row in body), max(len(row.cells) for row in body)))
    names = names + [""] * (width - len(names))
    start = next(at for at in range(width) if names[at] or any(row.at(at) for row in body))
    grid.account.skip("empty column", start)
    if grid.delimiter:
        grid.account.skip("empty column", max(min(row.written for row in body) - width, 0))
    first = cells_at(body, start)
    guessed = is_index(names[start], first) if header else _counts(grid, first)
    if width - start > 1 and grid.account.guess("index", guessed):
        grid.account.skip("index column")
        start += 1
    return names, body, range(start, width)


def _guessed_rows(
    grid: Grid, rows: list[Row], numeric: list[int], columns: range
) -> tuple[Row | None, list[Row]]:
    """The row of names if there is one, and the rows under it."""
    header, body = _split_off_headings(grid, rows, numeric, columns)
    grid.account.skip("title line", len(rows) - len(body) - bool(header))
    doubts, cells = grid.account.doubts, [cell for row in body for cell in row.cells]
    if not header:
        if (grid.delimiter, columns, grid.options.sep) == (",", range(2), None) and all(
            re.fullmatch(r"-?[0-9]+", cell) for cell in cells
        ):
            doubts.append(
                "was read as two columns of whole numbers; if it is one of decimals, set "
                "decimal=comma"
            )
        return None, body
    is_missing = body and {*body[0].cells} & {*(grid.options.missing_values or ())}
    if len(body) > 1 and not is_missing and _is_units(body[0], body[1], numeric):
        grid.account.skip("units row")
        del body[0]
    names = header.cells
    for row in (row for row in body if row.cells == names and not _has_number(row)):
        raise InputError(
            f"{grid.name}, row {row.number} repeats the column names, as if there were two "
            "tables; delete that row, or set header=false if both are data"
        )
    numbers = [names[at] for at in numeric if at < len(names) and is_number(names[at])]
    taken = f"row {header.number} was taken for column names"
    if 2 * len(numbers) >= len(numeric) > len(numbers) and numbers[0] != "0":
        doubts.append(
            f"{taken} although it has numbers; if it is data, set header=false, and if it is a "
            f"title, also skip={header.number}"
        )
    elif not numeric and body and len(body) < _FEW_ROWS:
        doubts.append(f"{taken}; if it is data, set header=false")
    return header, body


def _typical_rows(rows: list[Row]) -> list[Row]:
    """The last rows that have values, or of a table of words, the last that have several cells."""
    wide = [row for row in rows if row.filled > 1]
    valued = [row for row in rows if any(map(_is_present_value, row.cells))]
    if valued and 2 * len(valued) >= sum(row.number >= valued[0].number for row in wide):
        return valued[-_SAMPLE_ROWS:]
    return (wide or rows)[-_SAMPLE_ROWS:]


def _is_present_value(cell: str) -> bool:
    return is_value(cell) and not MISSING_NUMBER.fullmatch(cell) and not is_label(cell)


def _counts(grid: Grid, cells: Sequence[str]) -> bool:
    """Whether a column is 0, 1, 2, ... or 1, 2, 3, ..., but for the gap of an unread middle."""
    if len(cells) < _SHORTEST_INDEX or not all(re.fullmatch("[0-9]{1,9}", c) for c in cells):
        return False
    jumps = [int(low) < int(high) for low, high in pairwise(cells) if int(high) != int(low) + 1]
    return cells[0] in ("0", "1") and all(jumps) and len(jumps) <= bool(grid.middle)


def is_index(name: str, cells: Sequence[str]) -> bool:
    """Whether a first column labels the rows: by its name, and with no measurement in it."""
    if name and not INDEX_HEADING.fullmatch(name):
        return False
    if any(is_number(cell) and not cell.isdigit() for cell in cells):
        return False
    return 2 * len(set(cells)) > len(cells)


def _mostly_values(cells: Sequence[str]) -> bool:
    names = sum(map(is_label, cells))
    return sum(map(_is_present_value if names else is_value, cells)) > names


def _is_note(grid: Grid, row: Row, numeric: Sequence[int], columns: range) -> bool:
    """Whether a row is only some words, where a number would stand."""
    if len(columns) <= 2 or (grid.options.header is not None and row.written >= columns.stop):
        return False
    is_out_of_place = row.first_filled in numeric or " " in row.cells[-1]
    return row.filled == 1 and is_out_of_place and is_name(row.cells[-1])


def _is_units(row: Row, following: Row, numeric: Sequence[int]) -> bool:
    """Whether a row has no number, and no class under a column of text."""
    texts = [cell for at, cell in enumerate(row.cells) if at not in numeric]
    return (
        sum(is_number(following.at(at)) or not following.at(at) for at in numeric) > 1
        and not all(MISSING.fullmatch(row.at(at)) for at in numeric)
        and not any(map(is_number, row.cells))
        and all(cell[:1] in "[(-–—" for cell in texts)
    )


def _split_off_headings(
    grid: Grid, rows: list[Row], numeric: list[int], columns: range
) -> tuple[Row | None, list[Row]]:
    def is_example(row: Row) -> bool:
        cells = [row.at(at) for at in numeric]
        is_short = len(row.cells) < columns.stop and (row.written < columns.stop or row.filled < 3)
        is_title = is_short and not is_value(row.at(columns.start))
        return any(map(is_value, cells)) and not any(map(is_name, cells)) and not is_title

    first = next((at for at, row in enumerate(rows) if is_example(row)), len(rows))
    # An example with a word or a gap where a number belongs is known by its other cells.
    while numeric and first and _is_data(grid, rows[first - 1], rows[first:], numeric, columns):
        first -= 1
    filled = [row.filled for row in rows[:first]]
    if not numeric:
        first = next(at for at, row in enumerate(rows) if _is_as_wide(row, columns, grid.delimiter))
        if not _is_data(grid, rows[first], rows[first + 1 :], numeric, columns):
            return rows[first], rows[first + 1 :]
    elif grid.delimiter == " " or len(columns) == 1:
        # Here a title cannot be told from names by its width, so the nearest line is taken.
        if first and 0 <= len(columns) - filled[-1] <= 1:
            return rows[first - 1], rows[first:]
    elif filled and (2 * max(filled) > len(columns) or filled[-1] > 1):
        at = filled.index(max(filled))
        # In a narrow table, a title such as "Exported, 2024" is as wide as the names.
        while at + 1 < first and filled[at + 1] == filled[at] and _has_number(rows[at]):
            at += 1
        is_title = filled[at] == 2 and rows[at].written < columns.stop and _has_number(rows[at])
        if any(map(is_name, rows[at].cells)) and not is_title:
            return rows[at], rows[at + 1 :]
    if first + 1 < len(rows) and _numbers_the_columns(rows[first], rows[first + 1], numeric):
        return rows[first], rows[first + 1 :]
    if _is_levels_and_a_name(rows[first:], numeric):
        return rows[first], rows[first + 1 :]
    return None, rows[first:]


def _is_levels_and_a_name(rows: list[Row], numeric: Sequence[int]) -> bool:
    """Whether the first row is like `400,410,420,class`: even steps, and a word on its own."""
    levels = [to_float(rows[0].at(at)) or 0 for at in numeric] if len(rows) > 10 else []
    steps = {round(high - low, 6) for low, high in pairwise(levels)}
    words = [at for at, cell in enumerate(rows[0].cells) if is_label(cell)] if levels else []
    below = [cells_at(rows, at) for at in words]
    is_alone = any(own.count(own[0]) == 1 and 3 * len(set(own)) < len(own) for own in below)
    return len(levels) > 2 and len(steps) == 1 and min(steps) > 0 and is_alone


def _is_as_wide(row: Row, columns: range, delimiter: str | None) -> bool:
    if delimiter == " ":
        return len(row.cells) == columns.stop
    return 2 * row.filled > len(columns) or len(row.cells) >= columns.stop


def _is_data(grid: Grid, row: Row, rest: list[Row], numeric: Sequence[int], columns: range) -> bool:
    """Whether a row is an example although it has words where names would be."""
    if numeric and not len(row.cells) <= columns.stop <= row.written:
        return False
    numbers = [n for at in numeric if (n := to_float(row.at(at))) is not None]
    # Years and wavelengths name columns, and they come in order.
    in_order = all(low < high for low, high in pairwise(numbers))
    are_names = all(n in _YEARS for n in numbers) or (in_order and numbers[0] % 1 == 0)
    are_names |= in_order and len(numbers) > 2
    if 2 * len(numbers) >= len(numeric) and not are_names and grid.delimiter != " ":
        return True
    others = [other for other in rest if other.cells != row.cells] or rest
    below = {at: cells_at(others, at) for at, cell in enumerate(row.cells) if is_label(cell)}
    recurring = [at for at, cells in below.items() if row.cells[at] in cells]
    if numeric:
        explained = bool(numbers) or all(at in recurring for at in below if at in numeric)
        return bool(recurring) and explained
    if any(is_value(cell) and not is_number(cell) for cell in row.cells):
        return True
    # Where no word comes twice, as in a column of names, a new one says nothing.
    telling = {*recurring, *(at for at, cells in below.items() if len(set(cells)) < len(cells))}
    if recurring and 2 * len(recurring) <= len(telling):
        raise InputError(
            f"{grid.name}, row {row.number} could be column names or data, since "
            f"{row.cells[recurring[0]][:40]!r} comes again below it; set header=true or "
            "header=false"
        )
    return bool(recurring) or not (below or counts_from(0, row.cells))


def _has_number(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _numbers_the_columns(row: Row, following: Row, numeric: Sequence[int]) -> bool:
    """Whether a row is the 0, 1, 2, ... that pandas writes for columns without names."""
    cells = [cell for at in numeric if (cell := row.at(at))]
    has_decimals = any(re.search("[.,]", following.at(at)) for at in numeric)
    return counts_from(0, cells) and len(cells) > (1 if has_decimals else 3)
