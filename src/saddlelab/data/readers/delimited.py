"""Delimited text as a grid of cells. The csv module splits it, and Arrow a long table's middle."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from saddlelab.core.errors import InputError
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.dialect import check_octave_header, find_delimiter, row_test
from saddlelab.data.readers.grid import Block, Grid, Middle, Row, usual_width, without_empty_runs
from saddlelab.data.readers.limits import MAX_LENGTH, MAX_ROWS, Limit, table_limit
from saddlelab.data.readers.records import (
    LONGEST_LINE,
    TOO_LONG,
    count_of,
    split_block,
    split_rows,
)

_END_ROWS = 100  # at least so many at each end show a table's layout
_HEAD_BYTES, _BLOCK_BYTES, _BYTES_A_COLUMN = 50_000, 1_200_000, 20_000
_LINES_IN_A_CELL = 1000
_EXCEL_HINT = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\r?$', re.IGNORECASE | re.MULTILINE)
_FILLED_LINE = re.compile(rb"^[,;|\t ]*+[^#%\r\n]", re.MULTILINE)


def read_delimited(text: Text, limit: Limit, *, whole: bool) -> Grid:
    """Unless it is wanted `whole`, the grid has the rows of the file's head and tail only."""
    account, options = text.account, text.account.options
    table_limit(text.name, text.lines // 2 - MAX_ROWS // 2, 1)  # empty lines take time too
    start = text.start_of(1 + options.skip)
    if text.start_of(2 + options.skip) - start > LONGEST_LINE:
        raise InputError(f"{text.name}, row {1 + options.skip} {TOO_LONG}")
    account.skip("line", options.skip)
    end = _cut(text, start, max(start + _HEAD_BYTES, _end_of_head(text, 1 + options.skip)))
    head = text.between(start, end).decode()
    if hint := _EXCEL_HINT.match(head):
        head = "\n" * hint[0].count("\n") + head[hint.end() :]
    sep = options.sep or (hint[1] if hint else find_delimiter(head, options.decimal))
    account.guess("sep", sep)
    rows = list(split_rows(account, 1 + options.skip, head.encode(), sep, limit))
    plain = [row for row in rows if row.cells and not row.marked] or [Row(0, [], 0)]
    # Up to half of the lines may be empty.
    limit(text.name, (text.lines - options.skip - MAX_LENGTH) // 2, usual_width(plain))

    cuts, tail = [end], end if whole else text.start_of(text.lines - _END_ROWS)
    size = max(_BLOCK_BYTES, _BYTES_A_COLUMN * usual_width(plain))
    while cuts[-1] < tail:
        cuts.append(_cut(text, cuts[-1], min(cuts[-1] + size, tail)))

    def rows_between(first: int, last: int) -> Iterator[Row]:
        block = text.between(first, last)
        return split_rows(account, text.line_at(first), block, sep, limit, len(plain))

    rows += rows_between(cuts[-1], text.size)
    check_octave_header(text.name, "\n".join(sep.join(row.cells) for row in rows if row.marked))
    is_row = row_test(account, rows, sep)
    kept = list(filter(is_row, rows))
    account.skip("comment line", len(rows) - len(kept))

    def middle(span: tuple[int, int], width: int) -> tuple[Block, int]:
        if columns := split_block(text.between(*span), sep, width, plain[-1].written):
            return columns, 0
        found = [row for row in rows_between(*span) if row.cells]
        return (block := list(filter(is_row, found))), len(found) - len(block)

    parts = [partial(middle, span) for span in pairwise(cuts)]
    unread = Middle(range(text.line_at(end), text.line_at(cuts[-1]) + 1), parts) if parts else None
    return Grid(account, without_empty_runs(kept), sep, unread)


def _end_of_head(text: Text, first: int) -> int:
    """A place after enough lines that are neither empty nor comments."""
    filled = 0
    for line in range(first, first + MAX_LENGTH, _END_ROWS):
        block = text.between(text.start_of(line), end := text.start_of(line + _END_ROWS))
        if (filled := filled + len(_FILLED_LINE.findall(block))) >= _END_ROWS:
            break
    return end


def _cut(text: Text, start: int, target: int) -> int:
    """The start of a line after `target`, and if possible outside quotes."""
    line = text.line_at(target) + 1
    first = cut = text.start_of(line)
    quotes = count_of(b'"', text.between(start, cut)) if text.has_quotes else 0
    for following in range(line + 1, line + _LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return cut
        quotes += text.between(cut, cut := text.start_of(following)).count(b'"')
    return first
