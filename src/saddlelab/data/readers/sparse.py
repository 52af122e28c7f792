"""The dense form of a SciPy sparse matrix that came from a file."""

from typing import Any

import numpy as np


def to_dense(matrix: Any) -> np.ndarray:
    # SciPy trusts stored indices, so a damaged file could make it write outside the array.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # which SciPy lets pass if the last is 0
            raise ValueError("its index pointers fall")
    return np.asarray(matrix.toarray())
