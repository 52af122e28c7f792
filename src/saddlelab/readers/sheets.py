"""A sheet of an .xlsx workbook as a grid of cells."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from saddlelab.errors import InputError
from saddlelab.readers.choosing import choose_part
from saddlelab.readers.grid import Grid, GridLimit, Row, collect_rows
from saddlelab.readers.limits import check_text_size

_SHEET_COLUMNS = 16_384
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate and save it"


def read_sheet(path: Path, wanted: str | None, limit: GridLimit) -> Grid:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_text_size(path.name, sum(member.file_size for member in archive.infolist()))
        never_calculated = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    # openpyxl gives either formulas or their results, and a missing result looks like no cell.
    with (
        closing(openpyxl.load_workbook(path, read_only=True)) as formulas,
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as results,
    ):
        titles = [sheet.title for sheet in formulas.worksheets if wanted or _is_in_use(sheet)]
        title = choose_part(path, wanted, titles, "sheet")
        name = f"{path.name}:{title}" if wanted else path.name
        rows = collect_rows(name, _rows(results[title]), limit)
        _check_formulas(name, formulas[title], rows, bool(never_calculated))
    return Grid(name, rows)


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs declare the wrong extent, and openpyxl would crop the sheet to it.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _is_in_use(sheet: Any) -> bool:
    filled = (cell.value is not None for row in _cells(sheet) for cell in row)
    return sheet.sheet_state == "visible" and any(filled)


def _rows(sheet: Any) -> Iterator[Row]:
    for number, cells in enumerate(_cells(sheet), start=1):
        texts = ["" if cell.value is None else str(cell.value) for cell in cells]
        # A sheet has no short rows, only empty cells.
        yield Row(number, Row.trimmed(number, texts).cells, written=_SHEET_COLUMNS)


def _check_formulas(name: str, sheet: Any, rows: list[Row], never_calculated: bool) -> None:
    cells_of_row = {row.number: row.cells for row in rows}
    results = set()
    for cell in (cell for row in _cells(sheet) for cell in row if cell.data_type == "f"):
        result = "".join(cells_of_row.get(cell.row, [])[cell.column - 1 : cell.column])
        if not result:
            raise InputError(
                f"{name}, cell {cell.coordinate} is a formula with no saved result; {_RECALCULATE}"
            )
        results.add(result)
    # XlsxWriter stores 0 for every formula, and asks the next program to work them out.
    if never_calculated and results == {"0"}:
        raise InputError(f"{name} has formulas that were never calculated; {_RECALCULATE}")
