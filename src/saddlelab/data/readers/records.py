"""Text split into cells, as RFC 4180 has it: row by row by the csv module, or at once by Arrow."""

import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO, TextIOWrapper
from typing import Any, TypeVar

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.account import Account
from saddlelab.data.readers.grid import Row
from saddlelab.data.readers.limits import MAX_LENGTH, Limit

LONGEST_LINE = 100 * MAX_LENGTH
TOO_LONG = f"is over the limit of {LONGEST_LINE:,} characters"
_MOST_THREADS = 8
_T = TypeVar("_T")


def split(lines: Iterable[str], sep: str, *, strict: bool = False) -> list[str]:
    """The first record's cells. A space stands for any run of white space."""
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return next(csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict))


def is_marked(line: str) -> bool:
    """Whether it starts as a comment does."""
    # "#N/A,1,2" and "####,1,2" are rows with a fault, and "#,a,b" is a header.
    return line.lstrip().startswith(("#", "%")) and not re.match(
        r"\s*(#+[,;\t]|#(n/a|nv|[a-z][\w/]+[!?])([,;|\s]|$))", line, re.I
    )


def split_rows(
    account: Account, first: int, block: bytes, sep: str, limit: Limit, count: int = 0
) -> Iterator[Row]:
    """`first` numbers the first line, and `count` rows came before it."""
    name, may_be_rows = account.name, account.options.header is not None and sep != " "
    lines = enumerate(TextIOWrapper(BytesIO(block), "utf-8", newline=""), first)

    def record(taken: list[str]) -> Iterator[str]:
        """csv asks for more only while a quote is open, which in a comment means nothing."""
        yield taken[0]
        if may_be_rows or not is_marked(taken[0]):
            for _, line in lines:
                taken.append(line)
                yield line
            raise csv.Error

    for number, line in lines:
        if not line.strip():
            continue
        if len(line) > LONGEST_LINE:
            raise InputError(f"{name}, row {number} {TOO_LONG}")
        taken = [line]
        try:
            cells = split(record(taken), sep)
            if len(taken) > 1:  # or a stray quote would swallow the rows up to the next one
                padding = re.compile(rf'(?<=") +(?={re.escape(sep)}|\s*$)')
                split((padding.sub("", own) for own in taken), sep, strict=True)
        except csv.Error:
            what = "opens a quote that is never closed" if '"' in line else "has too long a cell"
            raise InputError(f"{name}, row {number} {what}") from None
        r_name = line.startswith('"') and line.count('"') == 2
        row = Row.trimmed(number, cells, only_first_quoted=r_name, marked=is_marked(line))
        if row.cells and not row.marked:
            limit(name, count := count + 1, len(row.cells))
        yield row


def split_block(
    block: bytes,
    sep: str,
    width: int,
    written: int,
    missing: Sequence[str] = ("",),
) -> tuple[Any, ...] | None:
    """`width` columns of text, from rows of `written` cells. None if a row needs a closer look."""
    import pyarrow
    from pyarrow import compute, csv

    if sep == " ":
        if b'"' in block:
            block = re.sub(rb'("[^"]*")|[ \t]+', lambda found: found[1] or b" ", block)
        else:
            block = block.replace(b"\t", b" ")
            while b"  " in block:
                block = block.replace(b"  ", b" ")
        block = block.replace(b"\n ", b"\n").replace(b" \n", b"\n").replace(b" \r", b"\r").strip()
    if written < width:
        return None
    names = [*map(str, range(written))]
    try:
        columns = csv.read_csv(
            pyarrow.py_buffer(block),
            csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
            csv.ParseOptions(delimiter=sep),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, "string"),
                null_values=missing,
                strings_can_be_null=True,
                check_utf8=False,
            ),
        ).columns
    except pyarrow.ArrowInvalid:
        return None
    columns = [
        column.combine_chunks() if column.num_chunks != 1 else column.chunk(0) for column in columns
    ]
    if b'"' in block:
        # Arrow sees no quote after a space, and lets a stray one swallow rows.
        is_usual = len(columns[0]) == count_of(b"\n", block) and count_of(b'"', block) % 2 == 0
        if (not is_usual or _has_spaced_quote(block)) and not _is_rfc(block, sep):
            return None
    if any(column.null_count < len(column) for column in columns[width:]):
        return None
    # Only a cell that sorts this early can start a comment or an empty row.
    if columns[0].null_count or (compute.min(columns[0]).as_py() or "") < "&":
        if compute.match_substring_regex(columns[0], r"^\s*[#%]").true_count:
            return None
        empty = None
        for column in columns:
            blank = compute.equal(compute.utf8_trim_whitespace(column), "").fill_null(True)
            if not (empty := blank if empty is None else compute.and_(empty, blank)).true_count:
                break
        else:
            return None
    return tuple(columns[:width])


def count_of(character: bytes, block: bytes) -> int:
    """Several times as fast as bytes.count."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _has_spaced_quote(block: bytes) -> bool:
    codes = np.frombuffer(block, np.uint8)
    return bool(((codes[:-1] == ord(" ")) & (codes[1:] == ord('"'))).any())


def _is_rfc(block: bytes, sep: str) -> bool:
    import pyarrow
    from pyarrow import compute

    ends = rf"\x{ord(sep):02x}\r\n"
    cell = rf'(?:"(?:[^"]|"")*"|[^"{ends}]*)'
    cells = pyarrow.array([block], "binary")
    return bool(compute.match_substring_regex(cells, rf"^{cell}(?:[{ends}]{cell})*$").true_count)


def in_threads(work: Callable[[Any], _T], items: Iterable[Any]) -> Iterator[_T]:
    """Arrow and NumPy let other threads run while they work."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        yield from pool.map(work, items)
