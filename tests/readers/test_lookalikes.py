"""Text that is easy to take for another matrix than the one it holds."""

import re

import pytest

from saddlelab.core.errors import InputError
from saddlelab.data.readers.matrices import read_matrix

OCTAVE = "# Created by Octave 8.4.0\n# name: A\n# type: {}\n# rows: 2\n# columns: 2\n{}\n\n"
SQUARE = [[0.5, 4], [3, -7]]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "m.csv").write_text(text, "utf-8")
        return read_matrix(tmp_path / "m.csv")

    return read


@pytest.mark.parametrize("label", ["#2 control", "#1", "%win", "% share", "# of wins", "#", "%"])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("delimiter", ",\t")
def test_a_label_may_start_as_a_comment_does(read, label, place, delimiter):
    labels = ["aggro", "combo"]
    labels.insert(place, label)
    rows = [f"{name},0.5,{at}.5,7" for at, name in enumerate(labels)]
    matrix = read(
        "\n".join(["# my, own, notes, here", "deck,a,b,c", *rows]).replace(",", delimiter)
    )
    assert matrix.values.tolist() == [[0.5, at + 0.5, 7] for at in range(3)]
    assert (matrix.row_labels, matrix.column_labels) == (labels, ["a", "b", "c"])


@pytest.mark.parametrize(
    "labels",
    [
        ("(2, 0)", "(1, 1)"),
        ("[0, 5)", "[5, 10)"),
        ("10-14", "15-19"),
        ("0–4", "65+"),
        ("<5", ">=5"),
        ("2-0-1", "1-1-1"),
        ("2024-01-01", "2024-02-01"),
        ("1st", "2nd"),
        ("3:1", "1:3"),
        ("#1", "#2"),
        ("low", "10-14"),
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("top", [',"{0}","{1}"\n', 'bid,"{0}","{1}"\n', "rownames,a,b\n", ""])
def test_labels_of_any_shape(read, labels, top):
    text = (top + '"{0}",0.5,4\n"{1}",3,-7\n').format(*labels)
    matrix = read(text if "," in labels[0] else text.replace('"', ""))
    assert (matrix.values.tolist(), matrix.row_labels) == (SQUARE, list(labels))


@pytest.mark.parametrize(
    "text",
    [
        ",5%,10%\n5%,0.5,4\n10%,3,-7\n",
        ",0.1,0.2\n0.1,0.5,4\n0.2,3,-7\n",
        "bid,10,20\n10,0.5,4\n20,3,-7\n",
        "1/2,4\n6/2,−7/1\n",
        "½ 4\n3 -7\n",
        "1 / 2;4\n3,0;-7\n",
        "0.5,4\n\n3,-7\n\n",
        "0.5,4\n#9,9\n3,-7\n",
        "% 2 2\n0.5 4\n3 -7\n",
        OCTAVE.format("matrix", " 0.5 4\n 3 -7"),
    ],
)
def test_reads_without_a_doubt(read, text):
    matrix = read(text)
    assert (matrix.values.tolist(), matrix.account.doubts) == (SQUARE, [])


def test_fractions_are_rounded_once(read):
    assert read("1/2,-1/3\n-1/4,1\n").values.tolist() == [[1 / 2, -1 / 3], [-1 / 4, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3,-1\n-2,4\n\n-3,1\n2,-4\n", "two matrices"),
        ("# A\n3 -1\n-2 4\n# B\n-3 1\n2 -4\n", "two matrices"),
        ("3,-1\n\n-2,4\n\n\n\n-3,1\n\n2,-4\n", "two matrices"),
        ("3,-1\n-2,4\n,\n-3,1\n2,-4\n", "two matrices"),
        ("3,-1\n-2,4\n\n-3,1,5\n2,-4,6\n", "two matrices"),
        ("First\n3,-1\n-2,4\nSecond\n-3,1\n2,-4\n", "two matrices"),
        ("a,b\n3,-1\n-2,4\na,b\n-3,1\n2,-4\n", "two matrices"),
        (",0,1\n0,3,-1\n1,-2,4\n,0,1\n0,-3,1\n1,2,-4\n", "two matrices"),
        ("x,3,-1\ny,-2,4\nx,-3,1\ny,2,-4\n", "two matrices"),
        ("3,-1,,-3,1\n-2,4,,2,-4\n", "two matrices"),
        (OCTAVE.format("matrix", "3 -1\n-2 4") * 2, "two Octave variables"),
        (OCTAVE.format("sparse matrix", "2 1 -1.5\n1 2 1.5"), "Octave sparse matrix"),
        (OCTAVE.format("diagonal matrix", "2\n5"), "Octave diagonal matrix"),
        ("# name: A\n# type: matrix\n# ndims: 3\n 1 1 2\n 5\n 6\n", "Octave matrix"),
        (',C,D\nC,"3,3","0,5"\nD,"5,0","1,1"\n', "pair of payoffs"),
        ("1,-1 -1,1\n-1,1 1,-1\n", "not a finite decimal"),
        ("Price,10,20,30\n15,500,100,300\n25,200,400,50\n", "set header=true and index=true"),
        ("3,3;0,5\n5,0;1,1\n", "pair of payoffs"),
        ("3/3,1/4\n4/1,2/2\n", "pair of payoffs"),
        (',C,D\nC,"(3, 3)","(0, 5)"\nD,"(5, 0)","(1, 1)"\n', "pairs of payoffs"),
        ("a,1,2,3\n# old,4,5,6\nb,7,8,9\nc,1,2,3\nd,4,5,6\n", "a comment or a row"),
        ("1½,2\n3,4\n", "'1½'"),
        ("01/02,2\n3,4\n", "'01/02'"),
        ("5%,2\n10%,4\n", "'5%'"),
        ("1-2\n3\n4\n", "'1-2'"),
    ],
)
def test_refuses(read, text, message):
    with pytest.raises(InputError, match=rf"^m\.csv.*{re.escape(message)}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "shape", "warning"),
    [
        ("0.5,-1.25,\n-3,1.75,\n4,0.25,\n", (3, 2), "column 3 is empty in every row"),
        (",0.5,-1.25\n,-3,1.75\n", (2, 2), "column 1 is empty in every row"),
        ("5,2\n3,4\n\n5,6\n", (3, 2), "gap above row 4"),
        ("5,2,3,4\n" * 2 + "\n" + "5,6,7,8\n" * 2, (4, 4), "gap above row 4"),
        ('"2,1","0,0"\n"0,0","1,2"\n', (2, 2), "if it is a pair"),
        ("3;3,0;5\n5;0,1;1\n", (2, 3), "if it is a pair"),
        (";a;b\nx;1.200;900\ny;700;2.500\n", (2, 2), "if its point marks thousands"),
        ("a,5,2\n#2,3,4\nb,5,6\n", (3, 2), "taken for a row"),
        ("a,5,2\n# old,3,4\nb,5,6\n", (2, 2), "taken for a comment"),
    ],
)
def test_warns_where_the_likelier_reading_may_be_wrong(read, text, shape, warning):
    matrix = read(text)
    assert matrix.values.shape == shape
    assert [warning in line for line in matrix.account.warnings()] == [True]


def test_the_summary_lists_what_was_skipped(read):
    assert read("# note\nPayoffs\n;a;b;\nx;0,5;4;\ny;3;-7;\n").summary == (
        "read m.csv: 2 rows, 2 columns; skipped 1 comment line, 1 title line, 1 header row, "
        "1 empty column, 1 label column; guessed sep=semicolon header=true index=true decimal=comma"
    )


@pytest.mark.parametrize("header", ["row,col,value", "i,j,x", "Row_ID,Column_ID,payoff"])
def test_a_list_of_entries_is_not_the_matrix(read, header):
    with pytest.raises(InputError, match="list entries by row and column"):
        read(f"{header}\n1,2,1.5\n2,1,-1.5\n2,3,2\n3,2,-2\n")
