import datetime
import zipfile

import openpyxl
import pytest

from saddlelab.core.errors import InputError
from saddlelab.data.readers.matrices import read_array

MATRIX = [[1.5, -2], [4, 0.25]]


@pytest.fixture
def book(tmp_path):
    def book(edit=(b"", b""), **sheets):
        workbook = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "draft.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "draft.xlsx") as draft,
            zipfile.ZipFile(tmp_path / "game.xlsx", "w") as final,
        ):
            for member in draft.namelist():
                content = draft.read(member).replace(b"<v />", b"<v></v>")
                final.writestr(member, content.replace(b"<v/>", b"<v></v>").replace(*edit))
        return str(tmp_path / "game.xlsx")

    return book


@pytest.mark.parametrize(
    "rows",
    [
        MATRIX,
        [[None, 0, 1], [0, 1.5, -2], [1, 4, 0.25]],
        [["Payoffs"], [], [None, "a", "b"], [None, 1.5, -2, ""], [None, 4, 0.25], [""]],
        [["1,5", "-2"], ["4", "0,25"]],
    ],
)
def test_reads_the_only_filled_sheet(book, rows):
    assert read_array(book(A=rows)).tolist() == MATRIX


def test_several_sheets_need_a_name(book):
    path = book(A=[[7]], B=MATRIX)
    assert read_array(f"{path}:B").tolist() == MATRIX
    with pytest.raises(InputError, match=r"several sheets \(A, B\)"):
        read_array(path)


def test_a_wrong_declared_extent_does_not_crop(book):
    assert read_array(book((b'ref="A1:B2"', b'ref="A1"'), A=MATRIX)).tolist() == MATRIX


def test_formulas_count_only_once_calculated(book):
    rows = [[5, "=A1+1"]]
    assert read_array(book((b"<v></v>", b"<v>6</v>"), A=rows)).tolist() == [[5, 6]]
    with pytest.raises(InputError, match="cell B1 is a formula with no saved result"):
        read_array(book(A=rows))
    with pytest.raises(InputError, match="never calculated"):
        read_array(book((b"<v></v>", b"<v>0</v>"), A=rows))


@pytest.mark.parametrize("cell", [None, "#DIV/0!", True, datetime.date(2024, 5, 1)])
def test_refuses_a_cell_that_is_no_number(book, cell):
    with pytest.raises(InputError, match=r"^game\.xlsx, row 1, column 2 is"):
        read_array(book(A=[[5, cell], [3, 4]]))
