"""Arrays from .npy and .npz files, SciPy's sparse ones included. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from saddlelab.errors import InputError
from saddlelab.readers.choosing import choose_part
from saddlelab.readers.limits import SIZE_LIMIT, check_shape
from saddlelab.readers.sparse import to_dense
from saddlelab.sizes import MAX_SIDE

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}
# Two 64-bit coordinates for every entry of the largest matrix.
_MAX_SPARSE_MEMBER_BYTES = 16 * MAX_SIDE**2


def read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        return _read_numbers(path.name, stream)


def read_npz(path: Path, wanted: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if wanted is None and _SPARSE_MEMBERS.issubset(members):
            return _read_sparse(path, archive)
        names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        chosen = choose_part(path, wanted, names, "array")
        with archive.open(f"{chosen}.npy") as stream:
            return _read_numbers(f"{path.name}:{chosen}" if wanted else path.name, stream)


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


def _read_sparse(path: Path, archive: zipfile.ZipFile) -> np.ndarray:
    from scipy.sparse import load_npz

    for member in archive.namelist():
        with archive.open(member) as stream:
            shape, dtype = _read_header(path.name, stream)
        if math.prod(shape) * dtype.itemsize > _MAX_SPARSE_MEMBER_BYTES:
            raise InputError(f"{path.name} is over {SIZE_LIMIT}")
    with archive.open("shape.npy") as stream:
        check_shape(path.name, _read_numbers(path.name, stream).tolist())
    return to_dense(load_npz(path))
