"""Where the matrix is in a grid: below titles and headers, and right of row labels."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.grid import Grid, Row, cells_at, usual_width
from saddlelab.data.readers.limits import check_text_shape
from saddlelab.data.readers.numerals import (
    is_label,
    is_name,
    is_number,
    is_value,
    parse_numbers,
    to_float,
)
from saddlelab.data.readers.two_matrices import check_no_pairs, check_one_matrix

INDEX_HEADING = re.compile(r"#|id|idx|index|no\.?|nr\.?|row|row\.?names?|unnamed: 0", re.I)
_TOTAL = re.compile(r"(grand )?totals?|sum", re.I)
_WHOLE = re.compile(r"[-+−–]?[0-9]+")


def extract_matrix(grid: Grid) -> tuple[np.ndarray, list[str], list[str]]:
    """The numbers, and the labels of the rows and of the columns if they have any."""
    with_values = list(filter(_has_values, grid.rows))
    if not with_values:
        pairs = any(re.search(r"\d\s*[,;|]\s*-?\d", row.at(1)) for row in grid.rows)
        hint = "; if its cells are pairs of payoffs, keep only the row player's" * pairs
        raise InputError(f"{grid.name} holds no numbers{hint}")
    margin = min(row.first_filled for row in with_values)
    columns = range(margin, usual_width(with_values))

    if guesses := grid.options.header is None:
        header, body = _split_off_headings(grid, columns)
    else:
        header, body = stated_rows(grid, [row for row in grid.rows if row.cells], columns.stop)
    check_one_matrix(grid, header, body, columns)
    _check_rectangle(grid, header, body, columns)
    if guesses and header is None and _first_row_is_header(grid, body, columns):
        header, body = body[0], body[1:]
    _account_for_margins(grid, header, body, columns)
    side: list[str] = []
    guessed = grid.options.index is None and _first_column_is_labels(grid, header, body, columns)
    if grid.account.guess("index", guessed):
        side, columns = cells_at(body, columns.start), columns[1:]
        refuse_total(grid, "row", side[-1])
        refuse_total(grid, "column", header.cells[-1] if header else "")
        grid.account.skip("label column")
    else:
        _check_no_empty_row(grid, header if header and len(columns) > 1 else body[0])
    check_text_shape(grid.name, (len(body), len(columns)))
    check_no_pairs(grid, body, columns)
    top = header.cells[-len(columns) :] if header else []
    return parse_numbers(grid, body, columns), side, top if len(top) == len(columns) else []


def stated_rows(grid: Grid, rows: list[Row], width: int) -> tuple[Row | None, list[Row]]:
    """The header and the rest, once the user has said whether there is one."""
    if not grid.options.header:
        return None, rows
    header, *body = rows
    if not body:
        raise InputError(f"{grid.name} holds no rows under its column names")
    # R leaves out the name over the rows' labels.
    may_lack = grid.options.index or (grid.options.index is None and width > 2)
    if header.written < width - may_lack:
        raise InputError(
            f"{grid.name}, row {header.number} has too few names for {width} columns; if it is a "
            f"title, set skip={header.number}"
        )
    return header, body


def _has_values(row: Row) -> bool:
    """A lone 10-14 may be a mistyped number; beside other labels it is a label."""
    return any(is_value(cell) and (row.filled < 2 or not is_label(cell)) for cell in row.cells)


def _account_for_margins(grid: Grid, header: Row | None, body: list[Row], columns: range) -> None:
    above = sum(bool(row.cells) and row.number < body[0].number for row in grid.rows)
    grid.account.skip("title line", above - bool(header))
    grid.account.skip("header row", grid.account.guess("header", bool(header)))
    after = min(row.written for row in body) - columns.stop if grid.delimiter else 0
    grid.account.skip("empty column", columns.start + after)
    if grid.delimiter and not header and (columns.start or after):
        grid.account.doubts.append(
            f"column {columns.stop + 1 if after else 1} is empty in every row and was left out; "
            "fill it in if values are missing, or else delete its delimiters"
        )


def _split_off_headings(grid: Grid, columns: range) -> tuple[Row | None, list[Row]]:
    """The row of column names if there is one, and the rows under all titles and names."""
    has_row_names = is_label(grid.rows[-1].at(columns.start))
    header = None
    rows = [row for row in grid.rows if row.cells]
    for index, row in enumerate(rows):
        is_short = len(row.cells) < columns.stop
        if _has_values(row):
            # A title may hold a number, as in "Payoffs, 2024".
            words = grid.delimiter == " " and sum(map(is_name, row.cells)) > 1
            if has_row_names or header or not (is_name(row.cells[0]) and (is_short or words)):
                return header, rows[index:]
        elif header and has_row_names and len(row.cells) == columns.start + 1 < len(header.cells):
            # Under a header, a lone name is a row that has lost its values.
            if len(header.cells) == columns.stop:
                return header, rows[index:]
        elif header and len(columns) == 1 and is_number(row.cells[-1].split()[-1]):
            # "about 1.5" under a column's name is a bad value, not a second name.
            return header, rows[index:]
        elif row.filled > 1 or not is_short:
            header = row
    raise InputError(f"{grid.name} holds no numbers")


def _check_rectangle(grid: Grid, header: Row | None, body: list[Row], columns: range) -> None:
    for row in body:
        if len(row.cells) > columns.stop or row.written < columns.stop:
            count = len(row.cells[columns.start :])
            hint = ""
            if grid.delimiter == "," and max(count, len(columns)) == 2:
                hint = ". If the commas are decimal marks, set decimal=comma"
            raise InputError(
                f"{grid.name}, row {row.number} has {count} value{'s' * (count != 1)}; "
                f"the other rows have {len(columns)}{hint}"
            )
    # Between spaces, the words of a title cannot be told from column names.
    if header and grid.delimiter != " ":
        names = len(header.cells) - min(columns.start, header.first_filled)
        if names > len(columns):
            raise InputError(
                f"{grid.name}, row {header.number} names {names} columns, but the rows under it "
                f"have {len(columns)}; if it is a title, start it with #"
            )


def _first_row_is_header(grid: Grid, body: list[Row], columns: range) -> bool:
    """Whether a first row that holds numbers only labels the columns."""
    first, *rest = body
    if not rest:
        return False
    top = first.cells[columns.start :] or [""]
    corner, side = top[0], cells_at(rest, columns.start)
    side_is_names = all(map(is_label, side))
    both_numbered = _is_numbering(top[1:]) and _is_numbering(side)
    if len(side) > 1 and top[1:] == side and (not corner or is_label(corner)):
        return True
    if not corner:
        # Under an empty corner, even 5% and $10 are labels.
        no_numbers = all(to_float(cell) is None and any(map(str.isdigit, cell)) for cell in side)
        if side_is_names or no_numbers or both_numbered or any(map(is_label, top)):
            return True
        raise InputError(
            f"{grid.name}, row {first.number}, column {columns.start + 1} is empty; fill it in, or "
            "if that row and column are labels, set header=true and index=true"
        )
    if is_name(corner) and not side_is_names:
        return both_numbered

    if side_is_names and is_name(corner) and 2 * sum(map(is_label, top[1:])) >= len(top):
        return True
    if side_is_names and is_name(corner):
        ambiguous = top[1:] == ["0"] or _is_increasing(top[1:])
    else:
        fractional = _all_fractional(rest, columns)
        from_zero = counts_from(0, top)
        if from_zero and fractional and len(rest) == len(top) > 2:
            return True
        # Games and vectors of small whole numbers often start with 0, or with 0, 1.
        usual = len(top) == 1 or len(top) == len(body) == 2
        ambiguous = (from_zero and (fractional or not usual)) or (
            fractional and len(top) > 2 and counts_from(1, top)
        )
    if ambiguous:
        raise InputError(
            f"{grid.name}, row {first.number} ({_preview(top)}) could be column labels or data; "
            "set header=true or header=false"
        )
    return False


def _first_column_is_labels(
    grid: Grid, header: Row | None, body: list[Row], columns: range
) -> bool:
    if len(columns) < 2:
        return False
    side = cells_at(body, columns.start)
    names = header.cells[columns.start :] if header else []
    if all(map(is_label, side)):
        # One bad value at the start of a lone row is not a label.
        return len(body) > 1 or header is not None
    if all(row.only_first_quoted for row in body) and all(map(str.isdigit, side)):
        return True
    if len(names) == len(columns):
        no_decimals = all(cell.isdigit() or to_float(cell) is None for cell in side)
        if not names[0] or names[1:] == side or (INDEX_HEADING.fullmatch(names[0]) and no_decimals):
            return True
        if _is_numbering(names[1:]) and _is_numbering(side):
            return True

    from_zero, from_one = counts_from(0, side), counts_from(1, side)
    if len(body) < 2 or not (from_zero or from_one):
        return False
    unnamed = len(names) == len(columns) - 1
    if unnamed and from_one and names == [f"V{number + 1}" for number in range(len(names))]:
        return True
    fractional = _all_fractional(body, columns[1:])
    if from_zero:
        ambiguous = fractional or not len(body) == len(columns) == 2
    else:
        ambiguous = len(body) > 2 and (fractional or len(body) == len(columns) - 1)
    if ambiguous or unnamed:
        raise InputError(
            f"{grid.name}, column {columns.start + 1} ({_preview(side)}) could be row numbers or "
            "data; set index=true or index=false"
        )
    return False


def _check_no_empty_row(grid: Grid, top: Row) -> None:
    """Without row labels, a spacer looks the same as a row of missing values."""
    for row in grid.rows:
        if not row.cells and row.number > top.number:
            raise InputError(
                f"{grid.name}, row {row.number} has only empty cells; fill or delete it"
            )


def refuse_total(grid: Grid, kind: str, last_label: str) -> None:
    if _TOTAL.fullmatch(last_label) and grid.options.header is None:
        raise InputError(
            f"{grid.name}, the last {kind} is called {last_label!r}; "
            "delete it if it is a total, or set header to true or false if it is data"
        )


def counts_from(start: int, cells: Sequence[str]) -> bool:
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))


def _is_numbering(cells: Sequence[str]) -> bool:
    return counts_from(0, cells) or (len(cells) > 1 and counts_from(1, cells))


def _is_increasing(cells: Sequence[str]) -> bool:
    """Whether the cells could be years or levels, as a pivot table's header is."""
    if len(cells) < 2 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(int(left) < int(right) for left, right in pairwise(cells))


def _all_fractional(rows: Sequence[Row], columns: range) -> bool:
    return not any(_WHOLE.fullmatch(cell) for row in rows for cell in row.cells[columns.start :])


def _preview(cells: Sequence[str]) -> str:
    return ", ".join(cells[:3]) + (", ..." if len(cells) > 3 else "")
