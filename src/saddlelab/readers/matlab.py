"""Arrays from MATLAB's .mat files, up to version 7."""

from pathlib import Path

import numpy as np

from saddlelab.errors import InputError
from saddlelab.readers.choosing import choose_part
from saddlelab.readers.limits import check_shape
from saddlelab.readers.sparse import to_dense

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical", "sparse")
_SAVE_AGAIN = "save it again with save('file.mat', 'A', '-v7')"


def read_mat(path: Path, wanted: str | None) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    _check_version(path)
    variables = {name: (shape, kind) for name, shape, kind in whosmat(path)}
    numeric = [
        name
        for name, (_, kind) in variables.items()
        if kind.startswith(_NUMERIC_CLASSES) and not name.startswith("__")
    ]
    candidates = numeric if numeric and wanted is None else list(variables)
    chosen = choose_part(path, wanted, candidates, "array")
    shape, kind = variables[chosen]
    if chosen not in numeric:
        raise InputError(
            f"{path.name}:{chosen} is a MATLAB {kind}; save the matrix as a variable of its own"
        )
    check_shape(f"{path.name}:{chosen}" if wanted else path.name, shape)
    array = loadmat(path, variable_names=[chosen])[chosen]
    return array if isinstance(array, np.ndarray) else to_dense(array)


def _check_version(path: Path) -> None:
    with path.open("rb") as stream:
        start = stream.read(128)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path.name} is a v7.3 (HDF5) file, which is not read; {_SAVE_AGAIN}")
    if start.isascii() and b"\0" not in start:
        raise InputError(f"{path.name} is text, as from Octave or save -ascii; {_SAVE_AGAIN}")
