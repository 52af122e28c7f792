"""A sheet of an .xlsx workbook as a grid of cells."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any
from xml.etree import ElementTree

from saddlelab.core.errors import InputError
from saddlelab.data.readers.grid import Grid, Row, without_empty_runs
from saddlelab.data.readers.limits import MAX_WORKBOOK_BYTES, Limit, check_bytes
from saddlelab.data.readers.sources import Source

_SHEET_COLUMNS = 16_384
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate and save it"


def read_sheet(source: Source, limit: Limit) -> Grid:
    with source.open() as file, zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_bytes(source.name, size, "unpacks to", MAX_WORKBOOK_BYTES)
        _check_size(source, archive, limit)
        never_calculated = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    import openpyxl

    # openpyxl gives either formulas or their results, and a missing result looks like no cell.
    with (
        source.open() as first,
        source.open() as second,
        closing(openpyxl.load_workbook(first, read_only=True)) as formulas,
        closing(openpyxl.load_workbook(second, read_only=True, data_only=True)) as results,
    ):
        titles = [sheet.title for sheet in formulas.worksheets if source.part or _is_in_use(sheet)]
        title, name = source.choose(titles, "sheet"), source.account.name
        rows = list(_rows(name, results[title], limit))
        _check_formulas(name, formulas[title], rows, bool(never_calculated))
    source.account.skip("line", skip := source.account.options.skip)
    return Grid(source.account, without_empty_runs(row for row in rows if row.number > skip))


def _check_size(source: Source, archive: zipfile.ZipFile, limit: Limit) -> None:
    """Counts the values in the XML, where openpyxl would take a minute to reach the limit."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        shown = sheet.get("state", "visible") == "visible"
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        member = "xl/" + targets.get(link, "").removeprefix("/xl/")
        wanted = sheet.get("name") == source.part if source.part else shown
        if wanted and member in archive.namelist():
            rows = archive.read(member).split(b"</row>")
            widths = [row.count(b"</v>") + row.count(b"</is>") for row in rows]
            limit(source.name, len(widths) - widths.count(0), max(widths))


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs declare the wrong extent, and openpyxl would crop the sheet to it.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _is_in_use(sheet: Any) -> bool:
    filled = (cell.value is not None for row in _cells(sheet) for cell in row)
    return sheet.sheet_state == "visible" and any(filled)


def _rows(name: str, sheet: Any, limit: Limit) -> Iterator[Row]:
    was_empty = True
    for number, cells in enumerate(_cells(sheet), start=1):
        texts = ["" if cell.value is None else str(cell.value) for cell in cells]
        # A sheet has no short rows, only empty cells.
        row = Row(number, Row.trimmed(number, texts).cells, written=_SHEET_COLUMNS)
        limit(name, 1, len(row.cells))
        if row.cells or not was_empty:
            yield row
        was_empty = not row.cells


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
