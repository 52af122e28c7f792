import re

import numpy as np
import pytest

from saddlelab.core.errors import InputError
from saddlelab.data.readers.matrices import read_array

MATRIX = [[1.5, -2, 3], [4, 0.25, -6]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "payoffs.csv"
        path.write_bytes(text.encode(encoding))
        return read_array(str(path)).tolist()

    return read


SAME_MATRIX = {
    "plain": "1.5,-2,3\n4,0.25,-6",
    "blank lines": "\r\n1.5,-2,3\r\n\r\n4,0.25,-6\r\n \r\n",
    "semicolons": "1,5;-2;3\n4;0,25;-6\n",
    "quoted decimal commas": '"1,5",-2,3\n4,"0,25",-6\n',
    "spaces and decimal commas": "1,5 -2 3\n4 0,25 -6\n",
    "padded": "1.5, -2,\t3\n4, .25,\t-6\n",
    "aligned": "  1.5D0   −2   +3\n  4.     2.5e-1  -6\n",
    "savetxt header": "# a b c\n1.5 -2 3\n4 0.25 -6\n",
    "excel hint": "sep=;\n1,5;-2;3\n4;0,25;-6\n",
    "excel padding": "Payoffs,,,,\n,,,,\n,1.5,-2,3,\n,4,0.25,-6,\n,,,,\n",
    "title and header": "Payoffs; run 2\n\na,b,c\n1.5,-2,3\n4,0.25,-6\n",
    "title with a year": "Payoffs, 2024\n1.5,-2,3\n4,0.25,-6\n",
    "title between spaces": "My payoffs\n1.5 -2 3\n4 0.25 -6\n",
    "line break in a name": '"a\nb",c,d\n1.5,-2,3\n4,0.25,-6\n',
    "pandas": ",0,1,2\n0,1.5,-2.0,3.0\n1,4.0,0.25,-6.0\n",
    "pandas, filtered": ",a,b,c\n7,1.5,-2,3\n9,4,0.25,-6\n",
    "pandas, named index": "k,0,1,2\n0,1.5,-2,3\n1,4,0.25,-6\n",
    "id column": "#,a,b,c\n1,1.5,-2,3\n2,4,0.25,-6\n",
    "spacer between labelled rows": ",0,1,2\n,,,\n0,1.5,-2,3\n,,,\n1,4,0.25,-6\n",
    "row names": "up,1.5,-2,3\ndown,4,0.25,-6\n",
    "write.csv": '"","V1","V2","V3"\n"1",1.5,-2,3\n"2",4,0.25,-6\n',
    "write.table": '"a" "b" "c"\n"1" 1.5 -2 3\n"2" 4 0.25 -6\n',
    "write.table, unquoted": "V1 V2 V3\n1 1.5 -2 3\n2 4 0.25 -6\n",
}


@pytest.mark.parametrize("form", SAME_MATRIX)
def test_reads_like_the_clean_file(read, form):
    assert read(SAME_MATRIX[form]) == MATRIX


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read("é\tb\tc\n1.5\t-2\t3\n4\t0.25\t-6\n", encoding) == MATRIX


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n-1,0\n", [[0, 1], [-1, 0]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1,4,7\n2,5,8\n3,6,9\n", [[1, 4, 7], [2, 5, 8], [3, 6, 9]]),
        ("0,1,2\n", [[0, 1, 2]]),
        ("0\n1\n0\n", [[0], [1], [0]]),
        ("7", [[7]]),
        ("x\n1,05\n2\n", [[1.05], [2]]),
        (",0\n0,1.5\n1,2.5\n", [[1.5], [2.5]]),
        ("row 1\t6\t5\nrow 2\t7\t8\n", [[6, 5], [7, 8]]),
        ("1,848e+00\n-5,184e-01\n", [[1.848], [-0.5184]]),
        ("row 1,5\nrow 2,7\n", [[5], [7]]),
        ("1,234;2,345\n", [[1.234, 2.345]]),
        ("0,1,2\n" + "1.0,2.0,3.5\n" * 3, [[1, 2, 3.5]] * 3),
        ("a,b,c\n0,1,2\n5,6,7\n", [[0, 1, 2], [5, 6, 7]]),
        ("a,0,0\nb,1,6\nc,2,7\n", [[0, 0], [1, 6], [2, 7]]),
    ],
)
def test_tells_labels_from_data(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n\n7,8\n", "row 4 has 2 values; the other rows have 3"),
        ("1,2,3\n4,,6\n", "row 2, column 2 is empty"),
        ("1,2,3\n4,5,\n", "row 2, column 3 is empty"),
        (",2,3\n4,5,6\n7,8,9\n", "row 1, column 1 is empty"),
        ("1,2\n,\n3,4\n", "row 2 has only empty cells"),
        ("a,b,c\n1,2,\n3,4,\n", "names 3 columns"),
        (",a,b\nx,,\ny,1,2\n", "row 2, column 2 is empty"),
        ("NA,NA\n1,2\n", "row 1, column 1 is 'NA'"),
        ("#N/A,1\n1,2\n", "row 1, column 1 is '#N/A'"),
        ("x,5\n1,2\n", "row 1, column 1 is 'x'"),
        ("a,b\n,\n3,4\n", "row 2 has only empty cells"),
        ("x\nabout 1.5\n3\n", "row 2, column 1 is 'about 1.5'"),
        (",0,1\n7,1,2\n9,3,4\n", "if that row and column are labels"),
        ("1/0\n3\n", "'1/0'"),
        ("1,1e999\n", "entry (1, 2) is inf"),
        ("1,5;2.5\n", "one decimal mark"),
        ("1,234\t5\n", "decimals or thousands"),
        ("1.234,5;6\n", "without thousands separators"),
        ("1,5\n2\n3,5\n", "If the commas are decimal marks"),
        ("0,1,2\n5,6,7\n8,9,3\n", "could be column labels or data"),
        ("0\n1.5\n2.5\n", "could be column labels or data"),
        ("year,2020,2021\nup,1,2\n", "could be column labels or data"),
        ("0,1.5,2.5\n1,3.5,4.5\n", "could be row numbers or data"),
        ("0,5,6\n1,7,8\n2,9,3\n", "could be row numbers or data"),
        pytest.param("5," * 600_000, "row 1 is over the limit", id="too wide"),
        (",a,b\nx,1,2\nTotal,1,2\n", "last row is called 'Total'"),
        ('1,"2\n3,4\n', "never closed"),
        ("a,b\n", "holds no numbers"),
        ("PK\x03\x04", "not a text file"),
        pytest.param("1\n" * 20_000, "over the limit", id="too long"),
        pytest.param("5,5\n" * 5001, "5001×2, over the limit", id="too tall"),
    ],
)
def test_refusal_names_the_cause(read, text, message):
    with pytest.raises(InputError, match=rf"^payoffs\.csv.*{re.escape(message)}"):
        read(text)


@pytest.mark.parametrize("seed", range(4))
def test_any_dialect_reads_exactly_and_any_hole_is_refused(read, seed):
    random = np.random.default_rng(seed)
    for _ in range(50):
        rows, columns = random.integers(2, 7, size=2)
        matrix = (random.normal(size=(rows, columns)) * 10.0 ** random.integers(-8, 9)).tolist()
        delimiter = random.choice(list(",;\t| "))
        mark = "." if delimiter == "," else random.choice([".", ","])
        cells = [[repr(value).replace(".", mark) for value in row] for row in matrix]
        has_header, has_index, has_title, has_hole = random.random(4) < 0.5
        if has_hole:
            cells[random.integers(rows)][random.integers(columns)] = random.choice(["", "NaN"])
        if has_index:
            cells = [[f"r{number}", *row] for number, row in enumerate(cells)]
        if has_header:
            cells.insert(0, ['""'] * int(has_index) + [f"c{number}" for number in range(columns)])
        lines = ["Payoffs", ""] * int(has_title) + [delimiter.join(row) for row in cells]
        text = random.choice(["\n", "\r\n", "\r"]).join(lines)
        encoding = random.choice(["utf-8", "utf-8-sig", "utf-16"])
        if has_hole:
            with pytest.raises(InputError, match=r"row \d"):
                read(text, encoding)
        else:
            assert read(text, encoding) == matrix, text
