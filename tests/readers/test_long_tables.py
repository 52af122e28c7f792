"""The middle of a long table is parsed by Arrow, and must read as its head does."""

import numpy as np
import pytest

from saddlelab.core.errors import InputError
from saddlelab.data.readers import delimited
from saddlelab.data.readers.tables import read_table

ROWS, MIDDLE = 1500, 700
RANDOM = np.random.default_rng(0)
FLOATS = (RANDOM.standard_normal(ROWS) * 10.0 ** RANDOM.integers(-300, 300, ROWS)).tolist()
COLUMNS = {"x": FLOATS, "n": [at % 7 for at in range(ROWS)], "kind": ["ill", "well"] * (ROWS // 2)}
LINES = [f"{x!r},{n},{kind}" for x, n, kind in zip(*COLUMNS.values(), strict=True)]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 100)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 3000)
    monkeypatch.setattr(delimited, "_BYTES_A_COLUMN", 0)

    def read(middle=LINES[MIDDLE], form=str):
        lines = ["x,n,kind", *LINES[:MIDDLE], middle, *LINES[MIDDLE + 1 :]]
        (tmp_path / "t.csv").write_bytes(form("\n".join(lines)).encode())
        return read_table(tmp_path / "t.csv")

    return read


FORMS = {
    "plain": str,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "blank lines": lambda text: text.replace("\n", "\n\n,,\n"),
    "comments": lambda text: text.replace(",6,ill\n", ",6,ill\n# 1,2,a\n"),
    "padded": lambda text: text.replace(",", " , "),
    "aligned": lambda text: text.replace(",", "   ").replace("\n", " \n  "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted": lambda text: text.replace(",ill", ', "ill"').replace(",well", ',"well"'),
    "trailing commas": lambda text: text.replace("\n", ",\n"),
    "title and note": lambda text: f"Patients\n{text}\n\nSource: the ward\n",
    "index": lambda text: "\n".join(f"{at or ''},{s}" for at, s in enumerate(text.split("\n"))),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_exact_numbers(read, form):
    assert {name: values.tolist() for name, values in read(form=FORMS[form]).items()} == COLUMNS


@pytest.mark.parametrize("cell", ["", "?", " NA", "missing", "#DIV/0!"])
def test_a_missing_number(read, cell):
    assert np.flatnonzero(np.isnan(read(f"1.5,{cell},ill")["n"])).tolist() == [MIDDLE]


@pytest.mark.parametrize("cell", ["4x", "1_0", "0x10", "1.2.3", "four"])
def test_a_mistyped_number_leaves_its_column_as_written(read, cell):
    expected = list(map(str, COLUMNS["n"]))
    expected[MIDDLE] = cell
    assert read(f"1.5,{cell},ill")["n"].tolist() == expected


def test_line_breaks_in_cells(read):
    table = read(form=lambda text: text.replace("well", '"quite\nwell"'))
    assert table["kind"].tolist() == ["ill", "quite\nwell"] * (ROWS // 2)


def test_a_stray_quote_swallows_no_rows(read):
    with pytest.raises(InputError, match="row 702 opens a quote"):
        read('1.5,2,"ill\n1.5,2,"well')


@pytest.mark.parametrize(("cell", "last"), [("0.25", 0.25), ("NA", np.nan), ("x1", "x1")])
def test_a_column_of_measurements_may_turn_out_to_hold_more(tmp_path, cell, last):
    texts = [f"{at:07}" for at in range(150_000)]
    texts[140_000] = cell
    (tmp_path / "t.csv").write_text("a,b\n" + "".join(f"{text},1\n" for text in texts))
    found = read_table(tmp_path / "t.csv")["a"][[50_000, 140_000]].tolist()
    np.testing.assert_equal(found, ["0050000" if cell == "x1" else 50_000, last])


def test_comments_are_counted_once(read):
    assert "1,500 rows, 3 columns; skipped 1 comment line," in read("# note\n1,x,ill").summary


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1.5,2", "row 702 has 2 values"),
        ("1.5,2,ill,7", "row 702 has 4 values"),
        ('1.5,2,"ill', "row 702 opens a quote"),
        ('1.5,"2,5",ill', "one decimal mark"),
        ("1.5,1 250,ill", "thousands separators"),
        ("x,n,kind", "data row 701 repeats the column names"),
        ("1.5,2,\0", "not a text file"),
    ],
)
def test_a_fault_in_the_middle(read, line, message):
    with pytest.raises(InputError, match=message):
        read(line)
