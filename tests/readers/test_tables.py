"""Tables as people save them."""

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from saddlelab.core.errors import InputError
from saddlelab.data.readers.matrices import source_path
from saddlelab.data.readers.tables import read_table

PLAIN = "age,größe,kind\n61,1.72,ill\n45,1.8,well\n38,1.65,ill\n"
COLUMNS = {"age": [61, 45, 38], "größe": [1.72, 1.8, 1.65], "kind": ["ill", "well", "ill"]}


def listed(source):
    return {name: values.tolist() for name, values in read_table(str(source)).items()}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return listed(path)

    return read


def with_index(*cells):
    return "".join(a + b for a, b in zip(cells, PLAIN.splitlines(True), strict=True))


FORMS = {
    "plain": PLAIN,
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "code page": PLAIN.encode("cp1252"),
    "stray byte": b"# \xff\n" + PLAIN.encode(),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "spaces": "Ward four\n" + PLAIN.replace(",", "  "),
    "titles": "Patients\nExported,2024\n\n" + PLAIN,
    "units": PLAIN.replace("kind\n", "kind\nyears,m,\n"),
    "dashes for units": PLAIN.replace("kind\n", "kind\n-,-,\n"),
    "note": PLAIN + "\nSource: the ward\n",
    "pandas index": with_index(",", "0,", "1,", "2,"),
    "id": with_index("ID,", "P7,", "P3,", "P9,"),
    "R row names": with_index("", '"1",', '"2",', '"3",'),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_same_columns(read, content):
    assert list(read(content).items()) == list(COLUMNS.items())


def test_names_are_made_up_where_they_lack_or_repeat(read):
    assert read("1.5,ill\n2,well\n") == {"column1": [1.5, 2], "column2": ["ill", "well"]}
    assert list(read("a,a,,a.1\n1,2,3,4\n5,6,7,8\n")) == ["a", "a.2", "column3", "a.1"]
    assert read("0,1\n1.5,2\n3,4\n") == {"0": [1.5, 3], "1": [2, 4]}


def test_a_doubled_quote_and_then_a_line_break(read):
    table = read('v,y,note\n1.5,0,"a ""b""\n4.5,0,c"\n2.5,1,ok\n3.5,1,ok\n')
    assert (table["v"], table["note"]) == ([1.5, 2.5, 3.5], ['a "b"\n4.5,0,c', "ok", "ok"])


def test_missing_values_and_truth(read):
    table = read("a,b,c,d\n1,NA,none,TRUE\n?,2,NA,false\n3,,mild,true\n")
    np.testing.assert_array_equal([table["a"], table["b"]], [[1, np.nan, 3], [np.nan, 2, np.nan]])
    assert (table["c"], table["d"]) == (["none", "", "mild"], [1, 0, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "7,1.5\n", "row 5 has 2 values"),
        (PLAIN + "7,1,5,ill\n", "row 5 has 4 values.*decimal marks"),
        (PLAIN + '"1,250.5",1,ill\n', "thousands separators"),
        (PLAIN + "Total,5.17,\n", "called 'Total'"),
        ("a,b\n", "holds no rows"),
        ("1," * 5003, "over the limit"),
    ],
    ids=["short", "long", "thousands", "total", "names only", "wide"],
)
def test_faults_name_the_file(read, content, message):
    with pytest.raises(InputError, match=rf"^t\.csv.*{message}"):
        read(content)


def test_a_named_sheet_with_a_title_and_a_margin(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Ward")
    for row in (["Patients"], [], COLUMNS, *zip(*COLUMNS.values(), strict=True)):
        sheet.append([None, *row])
    book.save(tmp_path / "b.xlsx")
    assert listed(tmp_path / "b.xlsx:Ward") == COLUMNS
    assert source_path(str(tmp_path / "b.xlsx:Ward")) == tmp_path / "b.xlsx"


def test_parquet(tmp_path):
    path = tmp_path / "t.parquet"
    kind = pyarrow.array(COLUMNS["kind"]).dictionary_encode()
    pyarrow.parquet.write_table(pyarrow.table({"id": [4, 5, 6], **COLUMNS, "kind": kind}), path)
    assert listed(path) == COLUMNS
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=r"^t\.parquet is damaged"):
        listed(path)


WORDS = "r,x,p\ng,b,e\nr,b,e\nw,x,p\n"


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize(
    "top", ["", "colour,shape,kind\n", "Fungi of 2024 and 2025\n\ncolour,shape,kind\n"]
)
def test_a_table_of_words(read, delimiter, top):
    names = ["colour", "shape", "kind"] if top else ["column1", "column2", "column3"]
    table = read((top + WORDS).replace(",", delimiter))
    assert table == dict(zip(names, map(list, ["rgrw", "xbbx", "peep"]), strict=True))


def test_words_that_may_be_names_or_data_are_refused(read):
    with pytest.raises(InputError, match="row 1 could be column names or data"):
        read("y,x,q\n" + WORDS)


@pytest.mark.parametrize("top", ["", "|1x3 Cross validator\n"])
def test_words_and_numbers_without_a_header(read, top):
    table = read(top + "41, Office, 120500, <=50K.\n52, ?, 98000, >50K.\n33, Farm, 14, <=50K.\n\n")
    assert list(table.values()) == [
        [41, 52, 33],
        ["Office", "", "Farm"],
        [120500, 98000, 14],
        ["<=50K.", ">50K.", "<=50K."],
    ]


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("abc,2.5,1.5\n1,2,3\n4,5,6\n", ["abc", "1", "4"]),
        ("more,2,low\n2,4,high\n4,2,low\nmore,4,low\n4,4,low\n", ["more", "2", "4", "more", "4"]),
        ("about 41,farm,120,40\n52,mine,98,45\n33,farm,14,60\n", ["about 41", "52", "33"]),
        ("x,1,2,\ny,3,4,5\nx,5,6,7\n", ["x", "y", "x"]),
        ("age,size,kind\n10-19,0-4,\n20-29,5-9,b\n10-19,5-9,a\n", ["10-19", "20-29", "10-19"]),
        ("hue,size\n#ff0000,1\nblue,2\n#00ff00,3\n", ["#ff0000", "blue", "#00ff00"]),
        ("room 12 to 14,a,5\nroom 15 to 18,b,6\n", ["room 12 to 14", "room 15 to 18"]),
    ],
)
def test_no_example_is_taken_for_a_heading(read, content, first):
    assert next(iter(read(content).values())) == first


def test_a_name_may_start_as_a_comment_does(read):
    assert read("% fat,age\n1.5,2\n3,4\n") == {"% fat": [1.5, 3], "age": [2, 4]}


def test_a_repeated_header_is_refused(read):
    with pytest.raises(InputError, match="row 5 repeats the column names"):
        read(PLAIN * 2)


@pytest.mark.parametrize(
    ("encoding", "classes"),
    [
        ("cp1251", ["здоров", "болен"]),
        ("koi8_r", ["здоров", "болен"]),
        ("cp932", ["健康です", "病気"]),
        ("gbk", ["健康", "生病"]),
        ("big5", ["健康", "生病"]),
        ("cp949", ["건강", "질병"]),
        ("cp1250", ["zdrowy", "źle"]),
    ],
)
def test_a_guessed_code_page_is_named_and_keeps_classes_apart(tmp_path, encoding, classes):
    text = "a,kind\n" + "1.5,{}\n2.5,{}\n".format(*classes) * 5
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    table = read_table(tmp_path / "t.csv")
    assert (table["a"].tolist(), len(set(table["kind"]))) == ([1.5, 2.5] * 5, 2)
    assert "encoding guessed as" in table.summary
    assert table.account.doubts or encoding == "cp1250"


def test_wavelengths_name_the_columns_above_classes_of_words(read):
    body = "0.5,0.7,0.6,oak\n0.1,0.2,0.3,ash\n" * 8
    assert list(read("400,410,420,class\n" + body)) == ["400", "410", "420", "class"]
    assert len(read("400,410,420,oak\n" + body)["column4"]) == 17
