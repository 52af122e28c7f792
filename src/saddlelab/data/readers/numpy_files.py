"""Arrays from .npy and .npz files, SciPy's sparse ones included. Nothing is unpickled."""

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from saddlelab.core.errors import InputError
from saddlelab.data.readers.limits import check_shape
from saddlelab.data.readers.sources import Source

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


def read_npy(source: Source) -> np.ndarray:
    with source.open() as stream:
        return _read_numbers(source.name, stream)


def read_npz(source: Source) -> Any:
    with source.open() as file, zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        if source.part is None and _SPARSE_MEMBERS.issubset(members):
            return _read_sparse(source, archive)
        names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        with archive.open(f"{source.choose(names, 'array')}.npy") as stream:
            array = _read_numbers(source.account.name, stream)
            stream.read(1)  # the checksum is tested at the member's end
            return array


def _read_header(name: str, stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = npy.read_magic(stream) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded because they can run "
            "code; save an array of floats, or a sparse matrix with scipy.sparse.save_npz"
        )
    return shape, dtype


def _read_numbers(name: str, stream: IO[bytes]) -> np.ndarray:
    shape, dtype = _read_header(name, stream)
    if dtype.kind not in "biufc":
        raise InputError(f"{name} holds values of type {dtype}; save an array of floats")
    check_shape(name, shape)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _read_sparse(source: Source, archive: zipfile.ZipFile) -> Any:
    from scipy.sparse import load_npz

    largest = 0
    for member in archive.namelist():
        with archive.open(member) as stream:
            shape, dtype = _read_header(source.name, stream)
        largest = max(largest, math.prod(shape) * max(1, dtype.itemsize // 8))
    with archive.open("shape.npy") as stream:
        check_shape(source.name, _read_numbers(source.name, stream).tolist(), largest)
    with source.open() as file:
        return checked_sparse(load_npz(file))


def checked_sparse(matrix: Any) -> Any:
    # SciPy trusts stored indices, so a damaged file could make it write outside the array.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # which SciPy lets pass if the last is 0
            raise ValueError("its index pointers fall")
    return matrix
