"""A damaged file, or too little memory, ends in a message and never ends the process."""

import bz2
import gzip
import lzma
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from saddlelab.core.errors import InputError
from saddlelab.data.readers import sources
from saddlelab.data.readers.matrices import read_array
from saddlelab.data.readers.tables import read_table

MATRIX = np.diag([1.5, -2, 3, 4, 5, 6]) + np.eye(6, k=1)
READ_ALL = """
import pathlib, sys
from saddlelab.core.errors import InputError
from saddlelab.data.readers.matrices import read_array
from saddlelab.data.readers.tables import read_table
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    print(path.name, flush=True)
    try:
        (read_table if path.suffix == ".parquet" else read_array)(path)
    except InputError as error:
        assert str(error).startswith(path.name), error
"""


def write_sound_files(folder):
    thin = sparse.csc_array(MATRIX)
    np.save(folder / "a.npy", MATRIX)
    np.savez(folder / "a.npz", MATRIX)
    sparse.save_npz(folder / "sparse.npz", thin)
    for name, value in {"dense": MATRIX, "sparse": thin, "struct": {"t": "x", "A": thin}}.items():
        io.savemat(folder / f"{name}.mat", {"A": value})
        io.savemat(folder / f"{name}-compressed.mat", {"A": value}, do_compression=True)
    io.savemat(folder / "dense-4.mat", {"A": MATRIX}, format="4")
    io.savemat(folder / "sparse-4.mat", {"A": thin}, format="4")
    frame = pd.DataFrame(MATRIX).add_prefix("x")
    frame.to_excel(folder / "a.xlsx")
    frame.assign(kind=pd.Categorical(list("ababab"))).to_parquet(folder / "a.parquet")
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        (folder / f"a.csv.{suffix}").write_bytes(module.compress(frame.to_csv().encode()))
    return sorted(folder.iterdir())


def damaged(content, random):
    at, changed = random.integers(len(content)), bytearray(content)
    match random.integers(5):
        case 0:
            del changed[at:]
        case 1:
            changed[at:] = bytes(len(content) - at)
        case 2:
            changed[at : at + 4] = random.bytes(4)
        case 3:
            changed[at - at % 8] = random.integers(20)  # where MATLAB keeps a type
        case 4:
            changed[at] ^= 1 << random.integers(8)
    return changed


@pytest.mark.parametrize("copies", [30, pytest.param(500, marks=pytest.mark.integration)])
def test_no_damage_ends_the_process(tmp_path, copies):
    random, sound = np.random.default_rng(0), write_sound_files(tmp_path)
    (folder := tmp_path / "damaged").mkdir()
    for path in sound:
        for copy in range(copies):
            (folder / f"{copy}-{path.name}").write_bytes(damaged(path.read_bytes(), random))
    child = subprocess.run([sys.executable, "-c", READ_ALL, folder], capture_output=True, text=True)
    assert child.returncode == 0, (child.stdout[-40:], child.stderr[-500:])
    assert len(child.stdout.split()) == copies * len(sound)


def test_a_matlab_file_with_a_zeroed_tail(tmp_path):
    io.savemat(path := tmp_path / "a.mat", {"A": MATRIX})
    path.write_bytes(path.read_bytes()[:176].ljust(path.stat().st_size, b"\0"))
    with pytest.raises(InputError, match=r"^a\.mat is damaged"):
        read_array(path)


def test_a_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(sources.Source, "open", fail)
    for path in write_sound_files(tmp_path):
        for read in (read_array, read_table):
            with pytest.raises(InputError, match="memory ran out"):
                read(path)
