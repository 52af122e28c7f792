"""LIBSVM, ARFF, Gambit, MATLAB's structs, and packed files."""

import bz2
import gzip
import lzma
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest
from pyarrow import parquet
from scipy import io, sparse

from saddlelab.core.errors import InputError
from saddlelab.data.readers.matrices import read_array, read_matrix
from saddlelab.data.readers.tables import read_table

PACKINGS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}
MATRIX = np.array([[0, 1.5], [-2, 0]])
LIBSVM = "+1 1:0.7 3:-0.5\n-1 1:0.5 2:-1 3:0.25\n+1 2:1 3:0.75\n-1\n"
ARFF = """% Invented
@RELATION toy
@attribute 'blood pressure' NUMERIC % in kPa
@attribute grade {1, 2, 3}
@attribute "note" string
@attribute class{NA,'very ill'}
@data
1.5, 1, 'it\\'s 5%, or so', NA
% a comment
?,3,"12",'very ill'
0.25,?,?,?
"""
NFG = 'NFG 1 R "A {title}" { "A" "B" } '


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def assert_columns(table, expected):
    assert list(table) == list(expected)
    np.testing.assert_equal({name: values.tolist() for name, values in table.items()}, expected)


@pytest.mark.parametrize("name", ["plain.data", "plain.dat", "plain", "t.csv"])
@pytest.mark.parametrize("packing", ["", *PACKINGS])
def test_a_table_under_any_name_and_packing(name, packing):
    content = PACKINGS.get(packing, bytes)(b"1.5,2.5,0\n0.5,2.1,1\n")
    expected = {"column1": [1.5, 0.5], "column2": [2.5, 2.1], "column3": [0, 1]}
    assert_columns(read_table(saved(name + packing, content)), expected)


@pytest.mark.parametrize("suffix", [".mtx", ".npy", ".npz", ".mat", ".xlsx"])
def test_a_matrix_is_known_by_its_content(suffix):
    io.mmwrite("a.mtx", sparse.coo_array(MATRIX))
    np.save("a.npy", MATRIX)
    np.savez("a.npz", MATRIX)
    io.savemat("a.mat", {"A": MATRIX})
    pd.DataFrame(MATRIX).to_excel("a.xlsx")
    packed = gzip.compress(Path(f"a{suffix}").read_bytes())
    for name in (f"a{suffix}.gz", "download"):
        np.testing.assert_array_equal(read_array(saved(name, packed)), MATRIX)


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_bomb_is_refused(packing):
    bomb = PACKINGS[packing](b"1.5,2.5,0\n" * 10_000) * 10_000
    with pytest.raises(InputError, match=r"unpack.*over the limit|over the limit of unpacking"):
        read_table(saved(f"t.csv{packing}", bomb))


@pytest.mark.parametrize("name", ["a1a", "t.txt", "t.csv"])
@pytest.mark.parametrize(
    "text",
    [
        LIBSVM,
        "# made: today\n\n" + LIBSVM.replace("\n", " # doc 100000:2\r\n"),
        re.sub(r"(?m)^(\S+)", r"\1 qid:7", LIBSVM),
        LIBSVM.replace(" ", "\t"),
    ],
    ids=["plain", "comments", "qid", "tabs"],
)
def test_libsvm(name, text):
    table = read_table(saved(name, text))
    features = {"1": [0.7, 0.5, 0, 0], "2": [0, -1, 1, 0], "3": [-0.5, 0.25, 0.75, 0]}
    assert_columns(table, features | {"label": [1, -1, 1, -1]})
    assert table.sparse


def test_libsvm_keeps_indices_as_written():
    expected = {"0": [5, 0], "1": [0, 0], "2": [0, 7], "label": [1, 2]}
    assert_columns(read_table(saved("t", "1 0:5\n2 2:7\n")), expected)


def test_times_of_day_are_not_libsvm():
    assert list(read_table(saved("t", "5 12:30\n7 9:15\n"))["column2"]) == ["12:30", "9:15"]


def test_arff():
    table = read_table(saved("toy", ARFF))
    expected = {"blood pressure": [1.5, np.nan, 0.25], "grade": [1, 3, np.nan]}
    expected |= {"note": ["it's 5%, or so", "12", ""], "class": ["NA", "very ill", ""]}
    assert_columns(table, expected)
    assert (table.categorical, table.sparse) == ({"grade", "class"}, False)


def test_a_long_arff_file():
    table = read_table(saved("t.arff", ARFF + "0.1, 2,'7',NA\n" * 20_000 + "?,?,?,?\n" * 500))
    rows = [[values[at] for values in table.values()] for at in (10_000, -200)]
    np.testing.assert_equal(rows, [[0.1, 2, "7", "NA"], [np.nan, np.nan, "", ""]])


@pytest.mark.parametrize("copies", [1, 6000])
def test_arff_as_weka_reads_it(copies):
    head = (
        "@relation t\n@attribute a numeric\n@attribute b {1 01 1.0}\n@attribute c {x,'?'}\n@data\n"
    )
    rows = (
        "1.5,01,x\n" * copies
        + "2 1.0 x%note\n3,1 ,'?'  % it's a note\n?\t1\t?\n"
        + "4,1,x\n" * copies
    )
    table = read_table(saved("t.arff", head + rows))
    found = {name: values[copies - 1 : copies + 3] for name, values in table.items()}
    expected = {"a": [1.5, 2, 3, np.nan], "b": ["01", "1.0", "1", "1"], "c": ["x", "x", "?", ""]}
    assert_columns(found, expected)
    with pytest.raises(InputError, match=r"'a', data row \d+ is 'tall', which .* to be numeric"):
        read_table(saved("t.arff", head + rows + "tall,1,x\n"))


def test_arff_with_bare_spaces_and_percent_signs_in_its_levels():
    text = (
        "@relation t\n@attribute a {5%, very low}\n@attribute b real\n@data\n5%,1\nvery low,2 % x\n"
    )
    assert_columns(read_table(saved("t.arff", text)), {"a": ["5%", "very low"], "b": [1, 2]})


@pytest.mark.parametrize("field", ["double", "Real"])
def test_matrix_market_as_other_programs_write_it(field):
    text = f"%%MatrixMarket matrix coordinate {field} general\n2 2 2\n1 2 +1.5\n2 1 -0.2D+01\n"
    assert read_array(saved("m.mtx", text)).tolist() == MATRIX.tolist()


@pytest.mark.parametrize("encoding", [None, "DELTA_BYTE_ARRAY"])
def test_a_small_parquet_file_of_endless_text_is_refused(encoding):
    notes = pyarrow.chunked_array([["x" * 4000] * 1000] * 100)
    ways = {"use_dictionary": False, "column_encoding": encoding} if encoding else {}
    parquet.write_table(pyarrow.table({"note": notes}), "t.parquet", compression="zstd", **ways)
    assert Path("t.parquet").stat().st_size < 100_000
    with pytest.raises(InputError, match="column 'note' is over the limit of 300 MB of text"):
        read_table("t.parquet")


@pytest.mark.parametrize("name", ["t.zip", "t.csv", "t.tar.gz"])
def test_an_archive_is_to_be_unzipped(name):
    method = "tar" if "tar" in name else "zip"
    pd.DataFrame({"a": [1, 2]}).to_csv(name, compression=method)
    with pytest.raises(InputError, match="is an archive; unzip it"):
        read_table(name)


def test_parquet_declares_its_categories():
    frame = pd.DataFrame({"a": [1.5, 2], "ward": [7, 9], "kind": ["x", "y"]})
    frame.astype({"ward": "category", "kind": "category"}).to_parquet("t.parquet")
    assert read_table("t.parquet").categorical == {"ward", "kind"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LIBSVM + "1,3 2:1\n", "line 5 .*multi-label"),
        ("1,3 2:1\n2,4 1:1\n", "line 1 .*multi-label"),
        (LIBSVM + " 2:1 3:1\n", "line 5 .*multi-label"),
        (LIBSVM + "1 3:1 2:1\n" + LIBSVM, "line 5 .*rising indices"),
        (LIBSVM + "1 3:0,5\n", "line 5 .*decimal points"),
        (LIBSVM + "1 99999999999:1\n", "index 99999999999 in line 5, is over the limit"),
        (LIBSVM + "1 5001:1\n", "over the limit"),
        (ARFF + "{0 1.5, 3 NA}\n", "line 12 is a sparse"),
        (ARFF + "1,2,x,well\n", "data row 4 is 'well'"),
        (ARFF + "1,2,x\n", "row 12 has 3 values"),
        (ARFF.partition("@data")[0], "lacks"),
        pytest.param("5,6\n" * 2_000_100, "over the limit", id="long"),
    ],
    ids=lambda value: value[-20:],
)
def test_refuses_bad_tables(text, message):
    with pytest.raises(InputError, match=rf"^t\.txt.*{message}"):
        read_table(saved("t.txt", text))


def test_gambit_payoffs():
    matrix = read_matrix(saved("g.nfg", NFG + "{ 2 3 }\n\n3 -3 -2 2 -1 1 4 -4 1/3 -1/3 0.5 -.5"))
    assert matrix.values.tolist() == [[3, -1, 1 / 3], [-2, 4, 0.5]]
    assert matrix.row_player == "max"


def test_gambit_outcomes():
    text = (
        '{ { "up" "a \\"b\\"" } { "l" "r" } } "a note"\n{ { "" 1/3, -1/3 } { "x" -2,2 } }\n1 2 0 1'
    )
    matrix = read_matrix(saved("game", NFG + text))
    assert matrix.values.tolist() == [[1 / 3, 0], [-2, 1 / 3]]
    assert (matrix.row_labels, matrix.column_labels) == (["up", 'a "b"'], ["l", "r"])


def test_gambit_constant_sum():
    assert read_array(saved("g.nfg", NFG + "{ 1 2 } 0.1 0.2 0.3 0")).tolist() == [[0.1, 0.3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NFG + "{ 2 2 } 3 3 5 0 0 5 1 1", "not a constant-sum game.*6.*5"),
        ('NFG 1 R "" { "A" "B" "C" } { 1 1 1 } 0 0 0', "3 players"),
        (NFG + "{ 2 2 } 3 -3", "has 2 payoffs"),
        (NFG + "{ 1 1 } 1/0 0", "'1/0'"),
        (NFG + '{ 1 1 } { { "" 1 -1 } } 2', "outcome 2"),
        (NFG + "{ 9999 9999 }", "over the limit"),
    ],
)
def test_refuses_other_games(text, message):
    with pytest.raises(InputError, match=rf"^g\.nfg.*{message}"):
        read_array(saved("g.nfg", text))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"Problem": {"title": "x", "A": sparse.csc_array(MATRIX), "id": 7, "b": [1, 2]}},
        {"game": {"size": 2, "inner": {"payoffs": MATRIX}, "none": []}},
        {"cells": np.array(["text", MATRIX], object)},
    ],
)
def test_the_one_matrix_in_a_matlab_struct(variables, compressed):
    io.savemat("a.mat", variables, do_compression=compressed)
    np.testing.assert_array_equal(read_array("a.mat"), MATRIX)


def test_several_matrices_in_a_struct_need_a_name():
    io.savemat("a.mat", {"game": {"A": MATRIX, "B": -MATRIX}})
    np.testing.assert_array_equal(read_array("a.mat:game.B"), -MATRIX)
    for source in ("a.mat", "a.mat:game"):
        with pytest.raises(InputError, match=r"several arrays \(game\.A, game\.B\)"):
            read_array(source)
