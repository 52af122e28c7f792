"""The user can overrule each guess about a file, and hears which option does so."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from saddlelab import InputError, read_table
from saddlelab.data.readers.matrices import read_matrix
from saddlelab.problems import GroupDRO


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (path := tmp_path / "t.csv").write_text(text, newline="")
        return path

    return saved


def listed(table):
    return {name: values.tolist() for name, values in table.items()}


@pytest.mark.parametrize(
    ("text", "advice", "options", "expected"),
    [
        (
            "Exported, 2024\n1.5,2\n3.5,4\n",
            "header=false, and if it is a title, also skip=1",
            {"header": False, "skip": 1},
            {"column1": [1.5, 3.5], "column2": [2, 4]},
        ),
        (
            "red,ill\nblue,well\ngreen,fit\n",
            "header=false",
            {"header": False},
            {"column1": ["red", "blue", "green"], "column2": ["ill", "well", "fit"]},
        ),
        ("2,56\n3,17\n", "decimal=comma", {"decimal": "comma"}, {"column1": [2.56, 3.17]}),
        ("m\n2,56\n3,17\n", "decimal=comma", {"decimal": ","}, {"m": [2.56, 3.17]}),
    ],
)
def test_a_doubtful_reading_warns_of_its_option(saved, text, advice, options, expected):
    assert advice in read_table(saved(text)).account.warnings()[0]
    table = read_table(saved(text), **options)
    assert (listed(table), table.account.doubts) == (expected, [])


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("2020,2021\n1,2.5\n", {"header": True}, {"2020": [1], "2021": [2.5]}),
        ("0,1\n1.5,2\n", {"header": False}, {"column1": [0, 1.5], "column2": [1, 2]}),
        ("id,a\n7,1\n9,2\n", {"index": False}, {"id": [7, 9], "a": [1, 2]}),
        ("who,a\nx,1\nx,2\n", {"index": True}, {"a": [1, 2]}),
        ("a\nx,1\nx,2\n", {"header": True, "index": True}, {"a": [1, 2]}),
        ("a:b\n1:2\n3:4\n", {"sep": ":"}, {"a": [1, 3], "b": [2, 4]}),
        ("a\tb\n1;2\t3\n", {"sep": r"\t"}, {"a": ["1;2"], "b": [3]}),
        ('a,b\n"1,250",1\n', {"decimal": ","}, {"a": [1.25], "b": [1]}),
        ('a,b\n"1,2",1.5\n', {"decimal": "."}, {"a": ["1,2"], "b": [1.5]}),
        ("a,b\n1,NA\n2,?\n", {"missing_values": ["?"]}, {"a": [1, 2], "b": ["NA", ""]}),
        ("a,b\n007,7\n7,7\n", {"missing_values": ["007"]}, {"a": [np.nan, 7], "b": [7, 7]}),
        ("a,b\nunk,unk\n1,2\n", {"missing_values": "unk"}, {"a": [np.nan, 1], "b": [np.nan, 2]}),
        ("a,b\n1,2\n####,3\n", {}, {"a": ["1", "####"], "b": [2, 3]}),
        ("a,b\n# x,1\nTotal,2\n", {"header": True}, {"a": ["# x", "Total"], "b": [1, 2]}),
        (
            "a,b,c\nm,s,\n1,2,x\n",
            {"header": True},
            {"a": ["m", "1"], "b": ["s", "2"], "c": ["", "x"]},
        ),
        ("# note\na,b,c\n1,2,3\nSource: us\n", {"header": True}, {"a": [1], "b": [2], "c": [3]}),
        ('an "odd, title\n\na,b\n1,2\n', {"skip": 2}, {"a": [1], "b": [2]}),
    ],
)
def test_a_stated_layout(saved, text, options, expected):
    table = read_table(saved(text), **options)
    np.testing.assert_equal(listed(table), expected)
    assert not any(f"{option}=" in table.summary for option in options)


def test_the_summary_names_each_guess(saved):
    assert read_table(saved("id;a;b\n7;1,5;NA\n9;2;EU\n")).summary == (
        "read t.csv: 2 rows, 2 columns; skipped 1 header row, 1 index column; guessed "
        "sep=semicolon header=true index=true decimal=comma; took 'NA' as missing in 'b' "
        "(missing_values=[] keeps such text)"
    )


def test_a_region_called_na_can_be_kept(saved):
    rows = [f"{at % 7}.5,{['NA', 'EU', '?'][at % 3]},{at % 2}\n" for at in range(60)]
    path = saved("a,region,y\n" + "".join(rows[:59]).replace("?", "AS", 10) + rows[59])
    with pytest.raises(InputError, match=r"took '\?', 'NA' as missing in 'region' .missing_values"):
        GroupDRO(read_table(path), group="region")
    assert "missing_values=[]" in GroupDRO(read_table(path), group="region", missing="fill").reading
    task = GroupDRO(read_table(path, missing_values=[]), group="region", missing="fill")
    assert (task.groups, sum(map(len, task.rows.values()))) == (["?", "AS", "EU", "NA"], 60)


@pytest.mark.parametrize("form", ["csv", "parquet", "excel"])
def test_markers_and_the_index_in_each_format(tmp_path, form):
    frame = pd.DataFrame({"id": [4, 5, 6], "a": [1.5, -999, 2], "b": ["x", "n.a.", "NA"]})
    getattr(frame, f"to_{form}")(
        path := tmp_path / f"t.{form.replace('excel', 'xlsx')}", index=False
    )
    table = read_table(path, missing_values=[-999, "n.a."], index=False)
    np.testing.assert_equal(
        listed(table), {"id": [4, 5, 6], "a": [1.5, np.nan, 2], "b": ["x", "", "NA"]}
    )


def test_a_sheet_skips_rows_by_their_numbers(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Title", 2024], [], [], [2020, 2021], [1, 2]):
        book.active.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert listed(read_table(path, skip=3, header=True)) == {"2020": [1], "2021": [2]}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("2020,2021\n1,2\n3,4\n", {"header": True}, [[1, 2], [3, 4]]),
        ("0,1,2\n5,6,7\n8,9,3\n", {"header": False}, [[0, 1, 2], [5, 6, 7], [8, 9, 3]]),
        ("0,1.5,2.5\n1,3.5,4.5\n", {"index": False}, [[0, 1.5, 2.5], [1, 3.5, 4.5]]),
        ("0,1.5,2.5\n1,3.5,4.5\n", {"index": True}, [[1.5, 2.5], [3.5, 4.5]]),
        ("Price,10,20\n15,5,1\n25,2,4\n", {"header": True, "index": True}, [[5, 1], [2, 4]]),
        ("2,56\n3,17\n", {"decimal": "comma"}, [[2.56], [3.17]]),
        ("1,05\n2,07\n", {"sep": "comma"}, [[1, 5], [2, 7]]),
        ("3,3;0,5\n5,0;1,1\n", {"decimal": "comma"}, [[3.3, 0.5], [5, 1.1]]),
    ],
)
def test_a_matrix_takes_them_too(saved, text, options, expected):
    assert read_matrix(saved(text), **options).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n", {"header": 0}, "header: must be true or false"),
        ("a,b\n1,2\n", {"sep": r"\s+"}, "sep: must be one ASCII character"),
        ("a,b\n1,2\n", {"decimal": ";"}, "decimal: must be point or comma"),
        ("a,b\n1,2\n", {"missing_values": {"a": 1}}, "missing_values: must be a list"),
        ("a,b\n1,2\n", {"skip": 5}, "holds no rows"),
        ("Title\na,b,c\n1,2,3\n", {"header": True}, "row 1 has too few names.*skip=1"),
        ("Title\n1,2\n3,4\n", {"header": False}, "row 1 has 1 value.*skip=1"),
        ("a;b\n1.200;2\n", {"decimal": ","}, "'1.200', although decimal=comma"),
    ],
)
def test_a_statement_that_cannot_hold(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(text), **options)


@pytest.mark.integration
def test_they_are_keys_of_the_commands(bare_lab):
    rows = [f"{at % 7},5;{['NA', 'EU'][at % 2]};{at % 3 == 0}\n" for at in range(60)]
    (bare_lab.home / "t.csv").write_text("Exported;2024;x\n" + "".join(rows))
    keys = "problem.header=false problem.skip=1 problem.decimal=, problem.missing_values=[]"
    run = "run problem=group_dro problem.group=column2 run.steps=5 tracking.enabled=false"
    said = bare_lab(f"{run} problem.data=t.csv problem.sep=; {keys}")
    assert "60 rows, 3 columns" in said and "('EU', 'NA')" in said
    assert "problem.header: is about a file" in bare_lab.refusal(f"{run} problem.header=true")
    (bare_lab.home / "m.csv").write_text("2020,2021\n1,-1\n-1,1\n")
    assert "2 rows, 2 columns" in bare_lab("solve m.csv --row-player max header=true")
