"""Grids that would pass for one matrix, but are two: one under the other, or a pair to a cell."""

import re
from itertools import pairwise

from saddlelab.core.errors import InputError
from saddlelab.data.readers.grid import Grid, Row, cells_at
from saddlelab.data.readers.numerals import is_label, is_name, is_value

_PAIR = re.compile(r"(-?[1-9]\d?|0) ?([,/]) ?(-?[1-9]\d?|0)")
_TRIPLETS = re.compile(
    r"(rows?|i|from|source)(_\w+)?,(col(umn)?s?|j|to|target)(_\w+)?,(?!k$)[^,]*", re.I
)
_ONE_TO_A_FILE = "keep one matrix to a file"


def check_one_matrix(grid: Grid, header: Row | None, body: list[Row], columns: range) -> None:
    side = cells_at(body, columns.start)
    if header and _TRIPLETS.fullmatch(",".join(header.cells)) and all(map(str.isdigit, side)):
        raise InputError(
            f"{grid.name} seems to list entries by row and column; save it as a full matrix, or "
            "as Matrix Market (.mtx). If it is the matrix itself, rename its columns"
        )
    labelled = all(map(is_label, side)) or bool(header and not header.at(columns.start))
    steps = [low.number - high.number - high.cells[0].count("\n") for high, low in pairwise(body)]
    # A blank line after every row parts nothing.
    usual = min(steps, default=0)
    starts = [at for at, step in enumerate(steps, 1) if step > usual]
    for at, row in enumerate(body[1:-1], 1):
        is_title = row.filled == 1 < len(columns) and (at in starts or not labelled)
        is_names = is_title or is_name(row.at(columns.start + 1))
        is_top_again = row.cells == (header or body[0]).cells and not side[at]
        restarts = labelled and side[at] == side[0] and _repeats(side, at)
        if (is_names and not any(map(is_value, row.cells))) or is_top_again or restarts:
            raise InputError(
                f"{grid.name} seems to hold two matrices, the second from row {row.number}; "
                f"{_ONE_TO_A_FILE}"
            )
    for at in columns[1:-1]:
        if len(body) > 1 and not any(row.at(at) for row in body):
            raise InputError(
                f"{grid.name}, column {at + 1} is empty, as if it parted two matrices; "
                f"fill it in, or {_ONE_TO_A_FILE}"
            )
    if starts:
        _check_gaps(grid, body, starts, len(columns) - labelled, labelled, bool(header))


def _repeats(labels: list[str], period: int) -> bool:
    first = labels[:period]
    return len(set(first)) == period > 1 and labels == first * (len(labels) // period)


def _check_gaps(
    grid: Grid, body: list[Row], starts: list[int], width: int, labelled: bool, headed: bool
) -> None:
    blocks = [body[first:end] for first, end in pairwise([0, *starts, len(body)])]
    heights, widths = {len(block) for block in blocks}, {len(block[0].cells) for block in blocks}
    count = "two" if len(blocks) == 2 else len(blocks)
    place = f"the gap above row {body[starts[0]].number}"
    # A vector or a square is more likely one matrix with a stray blank line.
    alike = len(heights) == 1 and width not in (1, len(body)) and not labelled
    alike &= not headed or heights == {width}
    if min(heights) > 1 and (alike or len(widths) > 1):
        raise InputError(
            f"{grid.name} seems to hold {count} matrices, parted by {place}; "
            f"{_ONE_TO_A_FILE}, or close the gap if it is one"
        )
    grid.account.doubts.append(
        f"the rows on both sides of {place} were read as one matrix; if they are {count}, "
        f"{_ONE_TO_A_FILE}"
    )


def check_no_pairs(grid: Grid, body: list[Row], columns: range) -> None:
    """3,1 is a decimal and 3/1 a fraction, unless they are the payoffs of two players."""
    # Split at its semicolons, 3;3,0;5 has a pair in each cell but the first and the last.
    torn = grid.delimiter != "," and all(
        row.at(columns.start).lstrip("-").isdigit() for row in body
    )
    pairs = {}
    for down, row in enumerate(body):
        for across, at in enumerate(columns[1:-1] if torn else columns):
            if not (pair := _PAIR.fullmatch(row.at(at))):
                return
            pairs[down, across] = int(pair[1]), int(pair[3]), pair[2]
    if grid.options.decimal == ",":
        return
    if len(body) < 2 or len(pairs) < (2 if torn else 4) or not any(p[0] for p in pairs.values()):
        return
    if all(mark == "/" and own != other > 1 for own, other, mark in pairs.values()):
        return
    place = f"row {body[0].number} has {body[0].at(columns.start + torn)!r}"
    fix = "keep only the row player's payoffs of a zero-sum game, or set decimal=comma"
    mirrored = all(pairs.get(at[::-1]) == (b, a, mark) for at, (a, b, mark) in pairs.items())
    if not torn and (mirrored or len({a + b for a, b, _ in pairs.values()}) == 1):
        raise InputError(
            f"{grid.name}, {place}, and every cell looks like a pair of payoffs; {fix}"
        )
    grid.account.doubts.append(f"{place}, which was read as one number; if it is a pair, {fix}")
