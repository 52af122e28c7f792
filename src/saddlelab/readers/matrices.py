"""Users' matrices and vectors, from a file of any supported format."""

from pathlib import Path

import numpy as np

from saddlelab.errors import InputError
from saddlelab.readers.delimited import read_delimited
from saddlelab.readers.layout import MATRIX_LIMIT, extract_matrix
from saddlelab.readers.matlab import read_mat
from saddlelab.readers.matrix_market import read_matrix_market
from saddlelab.readers.numpy_files import read_npy, read_npz
from saddlelab.readers.sheets import read_sheet
from saddlelab.readers.sources import reading, split_source

_CONTAINERS = (".npz", ".mat", ".xlsx")
_SUFFIXES = (".csv", ".tsv", ".txt", ".npy", ".mtx", *_CONTAINERS)


def read_array(source: str) -> np.ndarray:
    """The finite float64 vector or matrix at `path`, or at `path:name` for an array or a sheet."""
    path, part = split_source(source)
    with reading(path, _SUFFIXES):
        if part and path.suffix.lower() not in _CONTAINERS:
            raise InputError(f"{path.name} holds a single array; leave out ':{part}'")
        array = _read(path, part)
    return _as_finite_floats(f"{path.name}:{part}" if part else path.name, array)


def source_path(source: str) -> Path:
    """The file that `source` refers to."""
    return split_source(source)[0]


def _read(path: Path, part: str | None) -> np.ndarray:
    match path.suffix.lower():
        case ".npy":
            return read_npy(path)
        case ".npz":
            return read_npz(path, part)
        case ".mat":
            return read_mat(path, part)
        case ".mtx":
            return read_matrix_market(path)
        case ".xlsx":
            return extract_matrix(read_sheet(path, part, MATRIX_LIMIT))
        case _:
            return extract_matrix(read_delimited(path, MATRIX_LIMIT))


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
