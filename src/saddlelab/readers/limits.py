"""How large an input may be. Readers check these before they allocate."""

import math
from collections.abc import Sequence

from saddlelab.errors import InputError
from saddlelab.readers.grid import GridLimit
from saddlelab.sizes import MAX_SIDE

# A starting point holds both players.
MAX_LENGTH = 2 * MAX_SIDE
# Text takes several times its size in memory once it is split into cells.
MAX_TEXT_BYTES = 100_000_000

SIZE_LIMIT = f"the limit of {MAX_SIDE} a side ({MAX_LENGTH} for a vector)"
TABLE_LIMIT = GridLimit(
    rows=1_000_000,
    columns=2000,
    cells=10_000_000,
    description="the limit of 1,000,000 rows, 2000 columns or 10,000,000 cells",
)


def check_shape(name: str, shape: Sequence[int]) -> None:
    size = "×".join(str(side) for side in shape)
    if len(shape) > 2:
        raise InputError(f"{name} has {len(shape)} dimensions ({size}); save a matrix or a vector")
    if any(side <= 0 for side in shape):
        raise InputError(f"{name} holds no numbers")
    is_vector = len(shape) < 2 or 1 in shape
    if math.prod(shape) > MAX_LENGTH if is_vector else max(shape) > MAX_SIDE:
        raise InputError(f"{name} has size {size}, over {SIZE_LIMIT}")


def check_text_size(name: str, size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise InputError(
            f"{name} holds {math.ceil(size / 1e6)} MB of text, over the limit of "
            f"{MAX_TEXT_BYTES // 10**6} MB; save it as .npy, or a table as .parquet"
        )
