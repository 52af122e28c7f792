"""Users' matrices and vectors, from a file of any supported format."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.core.sizes import MAX_SIDE
from saddlelab.data.readers.account import Account
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.delimited import read_delimited
from saddlelab.data.readers.gambit import read_nfg
from saddlelab.data.readers.layout import extract_matrix
from saddlelab.data.readers.limits import matrix_limit
from saddlelab.data.readers.matlab import read_mat
from saddlelab.data.readers.matrix_market import read_matrix_market
from saddlelab.data.readers.numpy_files import read_npy, read_npz
from saddlelab.data.readers.options import Options
from saddlelab.data.readers.sheets import read_sheet
from saddlelab.data.readers.sources import Source, reading, split_source

_BINARY = {"npy": ("NumPy", read_npy), "npz": ("NumPy", read_npz), "mat": ("MATLAB", read_mat)}


@dataclass(frozen=True)
class Matrix:
    values: Any  # an array, or one of SciPy's sparse ones
    row_labels: Sequence[str]
    column_labels: Sequence[str]
    account: Account

    @property
    def row_player(self) -> str | None:
        """What the row player does, if the format says."""
        return "max" if "Gambit" in self.account.form else None

    @property
    def summary(self) -> str:
        return self.account.line(*(1, 1, *self.values.shape)[-2:])


def read_matrix(source: str | Path, *, keep_sparse: bool = False, **options: Any) -> Matrix:
    """The finite float64 vector or matrix at `path`, or at `path:name` for an array or a sheet.

    Unless it is to be kept so, a sparse one that is small enough for an SVD is made dense.
    """
    with reading(source, Options(**options)) as file:
        values, rows, columns = _read(file)
        if not isinstance(values, np.ndarray):
            if values.ndim == 2 and (keep_sparse or max(values.shape) > MAX_SIDE):
                return Matrix(values, rows, columns, file.account)  # its problem checks its entries
            values = values.toarray()
        return Matrix(_as_finite_floats(file.account.name, values), rows, columns, file.account)


def read_array(source: str | Path) -> np.ndarray:
    return read_matrix(source).values


def source_path(source: str) -> Path:
    """The file that `source` refers to."""
    return split_source(source)[0]


def _read(file: Source) -> tuple[Any, list[str], list[str]]:
    if file.format in _BINARY:
        form, read = _BINARY[file.format]
        file.account.form.append(form)
        return read(file), [], []
    if file.format == "xlsx":
        return extract_matrix(read_sheet(file, matrix_limit))
    if file.format == "parquet" or (text := Text(file)).format in ("arff", "libsvm"):
        raise InputError(f"{file.name} holds a table of examples; save a matrix as .csv or .npy")
    if text.format == "mtx":
        file.account.form.append("Matrix Market")
        return read_matrix_market(text), [], []
    if text.format == "nfg":
        file.account.form.append("Gambit")
        return read_nfg(text)
    return extract_matrix(read_delimited(text, matrix_limit, whole=True))


def _as_finite_floats(name: str, array: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(array):
        raise InputError(f"{name} holds complex numbers; only real ones can be used")
    with np.errstate(over="ignore"):
        floats = np.ascontiguousarray(array, dtype=np.float64)
    finite = np.isfinite(floats)
    if not finite.all():
        first = np.unravel_index(finite.argmin(), floats.shape)
        place = ", ".join(str(index + 1) for index in first)
        raise InputError(f"{name}, entry ({place}) is {floats[first]}; entries must be finite")
    return floats
