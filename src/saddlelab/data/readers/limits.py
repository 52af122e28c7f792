"""How large an input may be. Readers check these before they allocate."""

import math
from collections.abc import Callable, Sequence

from saddlelab.core.errors import InputError
from saddlelab.core.sizes import MAX_SIDE, free_memory

# Takes a file's name, and its rows and columns so far. Raises if they are too many.
Limit = Callable[[str, int, int], None]

# Of text or a sheet. A starting point holds both players.
MAX_LENGTH = 2 * MAX_SIDE
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 2_000_000, 5000, 50_000_000
MAX_BYTES = 300_000_000
# A sheet takes ten times as long to read as text of its size.
MAX_WORKBOOK_BYTES = 100_000_000
SIZE_LIMIT = f"the limit of {MAX_SIDE} a side ({MAX_LENGTH} for a vector); save it as .npy"
# In memory, with the copies that are made on the way; and the vectors of a run on a sparse matrix.
_DENSE_BYTES, _SPARSE_BYTES, _SIDE_BYTES = 32, 64, 128
_MARGIN = 50  # rows or columns, for titles and labels


def check_shape(name: str, shape: Sequence[int], stored: int | None = None) -> None:
    """`stored` counts the entries of a sparse matrix."""
    size = "×".join(str(side) for side in shape)
    if len(shape) > 2:
        raise InputError(f"{name} has {len(shape)} dimensions ({size}); save a matrix or a vector")
    if any(side <= 0 for side in shape):
        raise InputError(f"{name} holds no numbers")
    needed = _DENSE_BYTES * math.prod(shape)
    if stored is not None:
        needed = _SPARSE_BYTES * stored + _SIDE_BYTES * sum(shape)
    if needed > (free := free_memory()):
        raise InputError(
            f"{name} has size {size}, over the limit of memory: it needs about "
            f"{needed / 1e9:,.1f} GB, and {free / 1e9:.1f} GB are free"
        )


def check_text_shape(name: str, shape: Sequence[int]) -> None:
    is_vector = len(shape) < 2 or 1 in shape
    if math.prod(shape) > MAX_LENGTH if is_vector else max(shape) > MAX_SIDE:
        raise InputError(f"{name} has size {'×'.join(map(str, shape))}, over {SIZE_LIMIT}")
    check_shape(name, shape)


def matrix_limit(name: str, rows: int, columns: int) -> None:
    """For cells that may still include titles and labels."""
    short, long = sorted((rows - _MARGIN, columns - _MARGIN))
    if long > (MAX_SIDE if short > 0 else MAX_LENGTH):
        raise InputError(f"{name} is over {SIZE_LIMIT}")


def table_limit(name: str, rows: int, columns: int, margin: int = _MARGIN) -> None:
    """The target is not counted as a column."""
    rows, columns = max(rows - margin, 0), columns - 1 - bool(margin)
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} is over the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS} features or "
            f"{MAX_CELLS:,} cells; use a part of it"
        )


def check_bytes(name: str, size: float, verb: str = "holds", limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{name} {verb} {math.ceil(size / 1e6)} MB, over the limit of {limit // 10**6} MB; "
            "save it as .npy, or a table as .parquet"
        )
