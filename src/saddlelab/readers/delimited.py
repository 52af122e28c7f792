"""A .csv, .tsv or .txt file as a grid of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from saddlelab.errors import InputError
from saddlelab.readers.decoding import read_text
from saddlelab.readers.grid import Grid, GridLimit, Row, collect_rows
from saddlelab.readers.numerals import is_numeral, is_value

# In order of preference. A space stands for any run of white space.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 50
_SAMPLE_CHARACTERS = 2000
_LONGEST_NAME = 1000
_LONGEST_NUMBER = 100
_EXCEL_HINT = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_FIRST_CELL = re.compile(r"[^,;\t| ]*")
_WORD = re.compile(r"[^\W\d_]{2}")
_ONE_NUMBER = re.compile(r"-?[0-9]+(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?")
# No program writes the whole numbers -0 and 05.
_ONLY_A_DECIMAL = re.compile(r"-0,[0-9]+|-?[0-9]+,0[0-9]+")


def read_delimited(path: Path, limit: GridLimit) -> Grid:
    text = read_text(path)
    if hint := _EXCEL_HINT.match(text):
        delimiter = hint[1]
        text = "\n" * hint[0].count("\n") + text[hint.end() :]
    else:
        delimiter = _find_delimiter(text)
    rows = _rows(path.name, text, delimiter, limit)
    return Grid(path.name, collect_rows(path.name, rows, limit), delimiter)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    number, position = 1, 0
    for match in re.finditer(r"[^\n]+", text):
        number += text.count("\n", position, match.start())
        position = match.end()
        if not match[0].isspace() and not _is_comment(match[0].lstrip()):
            yield number, match[0]


def _is_comment(line: str) -> bool:
    if not line.startswith(("#", "%")):
        return False
    # "#N/A,1,2" is a row with a fault, and "#,a,b" a header over row numbers.
    first = _FIRST_CELL.findall(line[:20])[0]
    return not (re.match(r"#[,;\t]", line) or (first[1:2].isalpha() and is_value(first)))


def _rows(name: str, text: str, delimiter: str, limit: GridLimit) -> Iterator[Row]:
    lines = _lines(text)
    for number, line in lines:
        if len(line) > limit.columns * _LONGEST_NUMBER:
            raise InputError(f"{name}, row {number} is over {limit.description}")
        # A quoted name may hold a line break.
        while line.count('"') % 2 and re.search(rf'(?:^|{re.escape(delimiter)})"[^"]*$', line):
            following = next(lines, None)
            if following is None or len(line) - line.rfind('"') > _LONGEST_NAME:
                raise InputError(f"{name}, row {number} opens a quote that is never closed")
            line += "\n" + following[1]
        try:
            cells = _split(line, delimiter)
        except csv.Error:
            raise InputError(f"{name}, row {number} cannot be split into cells") from None
        yield Row.trimmed(number, cells, line.startswith('"') and line.count('"') == 2)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _find_delimiter(text: str) -> str:
    """The delimiter that leaves the most digits inside numbers.

    csv.Sniffer will not do: in "1,5;2,5" it takes the comma.
    """
    lines = [line[:_SAMPLE_CHARACTERS] for _, line in islice(_lines(text), _SAMPLE_LINES)]
    lines = [line for line in lines if re.search("[0-9]", line)]
    # The punctuation of a title says nothing about the table.
    lines = [line for line in lines if not _WORD.search(line)] or lines
    if _is_column_of_decimal_commas(lines):
        return "\t"
    return max(_DELIMITERS, key=lambda delimiter: _score(lines, delimiter))


def _is_column_of_decimal_commas(lines: list[str]) -> bool:
    cells = [line.strip() for line in lines if not line[0].isalpha()]
    return all(map(_ONE_NUMBER.fullmatch, cells)) and any(map(_ONLY_A_DECIMAL.fullmatch, cells))


def _score(lines: list[str], delimiter: str) -> int:
    rows = [_split(line, delimiter) for line in lines]
    numbers = [[cell for cell in map(str.strip, row) if is_numeral(cell)] for row in rows]
    split = sum(len(row) > 1 for row in rows)
    # A stray tab or semicolon must not turn every "1,2" into one number.
    if not split or (delimiter != "," and 2 * split < len(rows)):
        return -1
    # "row 1,5" is a name and a 5.
    if delimiter == " " and max(map(len, numbers)) < 2 and "," in lines[-1]:
        return -1
    return sum(character.isdigit() for row in numbers for cell in row for character in cell)
