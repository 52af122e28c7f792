import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

from saddlelab.core.errors import InputError
from saddlelab.data.readers.limits import MAX_BYTES
from saddlelab.data.readers.matrices import read_array, source_path

MATRIX = np.array([[1.5, 0, 3], [0, 0.25, -6]])
BANNER = "%%MatrixMarket matrix "


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.txt", np.savetxt),
        ("a.npy", lambda name, matrix: np.save(name, np.asfortranarray(matrix, ">f4"))),
        ("a.npz", np.savez_compressed),
        ("a.npz", lambda name, matrix: sparse.save_npz(name, sparse.csr_array(matrix))),
        ("a.npz", lambda name, matrix: sparse.save_npz(name, sparse.coo_array(matrix))),
        ("a.mtx", io.mmwrite),
        ("a.mtx", lambda name, matrix: io.mmwrite(name, sparse.coo_array(matrix))),
        ("a.mat", lambda name, matrix: io.savemat(name, {"A": matrix, "note": "text"})),
        ("a.mat", lambda name, matrix: io.savemat(name, {"A": matrix}, format="4")),
        ("a.mat", lambda name, matrix: io.savemat(name, {"A": sparse.csc_array(matrix)})),
    ],
)
def test_round_trip(name, save):
    save(name, MATRIX)
    np.testing.assert_array_equal(read_array(name), MATRIX, strict=True)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_picks_an_array_by_name(name):
    np.savez("a.npz", coupling=MATRIX, start=[1, 2])
    io.savemat("a.mat", {"coupling": MATRIX, "start": [1, 2]})
    assert read_array(f"{name}:start").ravel().tolist() == [1, 2]
    with pytest.raises(InputError, match=f"name one, as in {name}:coupling"):
        read_array(name)
    with pytest.raises(InputError, match="Did you mean start"):
        read_array(f"{name}:strat")


def test_source_path():
    assert source_path("~/a.XLSX:Sheet 1") == Path.home() / "a.XLSX"
    assert source_path("12:30/a.csv") == Path("12:30/a.csv")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "pickled"),
        (np.array([1j]), "complex"),
        (np.array(["1"]), "type <U1"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        (np.zeros((0, 3)), "no numbers"),
        (np.array([[1, np.nan]]), r"entry \(1, 2\) is nan"),
    ],
)
def test_refuses_unusable_arrays(array, message):
    np.save("a.npy", array)
    np.savez("a.npz", array)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match=f"^{name}.*{message}"):
            read_array(name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mat", "MATLAB 7.3 MAT-file", "v7.3"),
        ("a.mat", "# Created by Octave", "is text"),
        ("a.npy", "1,2\n3,4\n", "not a .npy file"),
        ("a.xlsx", "1,2", "not a .xlsx file"),
        ("a.pkl", "1", "not in a known format"),
        ("a.csv", "", "is empty"),
        ("a.mtx", BANNER + "array real general\n1 1\n1,5\n", "line 3 is '1,5'"),
        ("a.mtx", BANNER + "array real symmetric\n2 2\n1\n2\n", "promises 3"),
        ("a.mtx", BANNER + "coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5\n", "more than once"),
        (
            "a.mtx",
            BANNER + "coordinate real general\n999999999999 999999999999 1\n1 1 1\n",
            "over the limit",
        ),
    ],
)
def test_refuses_bad_files(name, content, message):
    Path(name).write_text(content)
    with pytest.raises(InputError, match=f"^{name}.*{message}"):
        read_array(name)


def test_refuses_a_missing_file():
    with pytest.raises(InputError, match=r"^a\.csv was not found"):
        read_array("a.csv")


def test_refuses_huge_files_without_reading_them():
    with Path("a.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    with Path("a.csv").open("wb") as stream:
        stream.truncate(MAX_BYTES + 1)
    sparse.save_npz("a.npz", sparse.coo_array((10**12, 10**12)))
    io.savemat("a.mat", {"A": sparse.csc_array((2**31 - 1, 10**5))})
    for name in ("a.npy", "a.csv", "a.npz", "a.mat"):
        with pytest.raises(InputError, match="over the limit"):
            read_array(name)


def test_refuses_sparse_indices_outside_the_matrix():
    np.savez("a.npz", format="csr", shape=[1, 2], data=[1.0], indices=[99], indptr=[0, 1])
    with pytest.raises(InputError, match="damaged"):
        read_array("a.npz")


def test_importing_loads_no_heavy_library():
    code = "import sys, saddlelab.data.readers.matrices; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "scipy", "openpyxl"} & set(loaded)
