"""Delimited text as a grid of cells. Arrow splits the middle of a long table."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.columns import split_block
from saddlelab.data.readers.decoding import Text, count_lines
from saddlelab.data.readers.dialect import (
    check_octave_header,
    find_delimiter,
    is_marked,
    row_test,
    split,
)
from saddlelab.data.readers.grid import (
    Block,
    Expected,
    Grid,
    Middle,
    Row,
    usual_width,
    without_empty_runs,
)
from saddlelab.data.readers.limits import MAX_LENGTH, MAX_ROWS, Limit, table_limit

_HEAD_ROWS = 100
_LONGEST_NAME = 1000
_LONGEST_LINE = 100 * MAX_LENGTH
_TOO_LONG = f"is over the limit of {_LONGEST_LINE:,} characters"
_EXCEL_HINT = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
# These start with the line feed before the line, which makes them quick to search for.
_EMPTY_LINE = re.compile(r"\n[,;|\t ]*+(?=\n)")
_MARKED_LINE = re.compile(r"\n[\t ]*[#%].*")
_STARTS_OF_ROWS = bytes(set(range(256)) - set(b"\n\t ,;|#%"))


def read_delimited(text: Text, limit: Limit, *, whole: bool) -> Grid:
    """Unless it is wanted `whole`, the grid has the rows of the file's head and tail only."""
    if text.starts_with_a_line_over(_LONGEST_LINE):
        raise InputError(f"{text.name}, row 1 {_TOO_LONG}")
    blocks, head = text.blocks(), ""
    for _, block in blocks:
        head += block
        if count_lines(_bare(head)) >= _HEAD_ROWS or head.count("\n") > MAX_LENGTH:
            break
    if hint := _EXCEL_HINT.match(head):
        head = "\n" * hint[0].count("\n") + head[hint.end() :]
    delimiter = hint[1] if hint else find_delimiter(head)
    rows = list(_rows(text.name, 1, head, delimiter, limit))
    width = usual_width([row for row in rows if not row.marked] or [Row(0, [], 0)])

    count = count_lines(_bare(head))
    later: list[tuple[int, str]] = []
    regular = set()  # the blocks with nothing to skip
    for number, block in blocks:
        count += count_lines(bare := _bare(block))
        if bare is block:
            regular.add(number)
        limit(text.name, count, width)
        table_limit(text.name, number // 2 - MAX_ROWS // 2, 1)  # empty lines take time too
        later = [*later, (number, block)] if whole else [(number, block)]
    parts = [head, *(block for _, block in later if _has_marks(block))]
    check_octave_header(text.name, "".join(_MARKED_LINE.findall("\n" + "".join(parts))))
    for number, block in later:
        rows += _rows(text.name, number, block, delimiter, limit)
    is_row = row_test(text.account, rows, delimiter)
    kept = list(filter(is_row, rows))
    comments = len(rows) - len(kept)
    text.account.skip("comment line", comments)
    lines = range(head.count("\n") + 1, later[0][0] if later else 0)

    def middle(expected: Expected) -> Iterator[Block]:
        text.account.skipped["comment line"] = comments
        for number, block in text.blocks():
            if number not in lines:
                continue
            bare = block if number in regular else "" if _has_marks(block) else _bare(block)
            if bare and (columns := split_block(bare, delimiter, expected)):
                yield columns
                continue
            found = [row for row in _rows(text.name, number, block, delimiter, limit) if row.cells]
            yield (kept := list(filter(is_row, found)))
            text.account.skip("comment line", len(found) - len(kept))

    unread = Middle(lines, middle) if lines else None
    return Grid(text.account, without_empty_runs(kept), delimiter, unread)


def _bare(block: str) -> str:
    """Without its empty lines, and those that start as comments do."""
    codes = np.frombuffer(f"\n{block}".encode(), np.uint8)
    starts = codes[np.flatnonzero(codes[:-1] == ord("\n")) + 1].tobytes()
    if not starts.translate(None, _STARTS_OF_ROWS):
        return block
    unmarked = _MARKED_LINE.sub("", "\n" + block) if _has_marks(block) else "\n" + block
    bare = _EMPTY_LINE.sub("", unmarked)[1:]
    return bare if len(bare) < len(block) else block


def _has_marks(block: str) -> bool:
    return ("#" in block or "%" in block) and _MARKED_LINE.search("\n" + block) is not None


def _rows(name: str, first: int, block: str, delimiter: str, limit: Limit) -> Iterator[Row]:
    lines = ((at, line) for at, line in enumerate(block.split("\n"), first) if line.strip())
    opens_quote = re.compile(rf'(?:^|{re.escape(delimiter)})"[^"]*$').search
    for count, (number, line) in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{name}, row {number} {_TOO_LONG}")
        marked = is_marked(line)
        # A quoted name may hold a line break.
        while not marked and line.count('"') % 2 and opens_quote(line):
            following = [more for _, more in islice(lines, 1)]
            if not following or len(line) - line.rfind('"') > _LONGEST_NAME:
                raise InputError(f"{name}, row {number} opens a quote that is never closed")
            line += "\n" + following[0]
        try:
            cells = split(line, delimiter)
        except csv.Error:
            raise InputError(f"{name}, row {number} cannot be split into cells") from None
        r_name = line.startswith('"') and line.count('"') == 2
        row = Row.trimmed(number, cells, only_first_quoted=r_name, marked=marked)
        if row.cells and not marked:
            limit(name, count, len(row.cells))
        yield row
