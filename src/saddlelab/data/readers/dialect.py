"""Which delimiter a text file uses, and how a line splits by it."""

import csv
import re
from itertools import islice

from saddlelab.data.readers.numerals import is_numeral

# In order of preference. A space stands for any run of white space.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 50
_SAMPLE_CHARACTERS = 2000
_WORD = re.compile(r"[^\W\d_]{2}")
_TWO_VALUES = re.compile(r"(?<!\S)\S*[\d:=]\s+[-+−–]?\.?\d[\d.,eE+-]*(?!\S)")
_ONE_NUMBER = re.compile(r"-?[0-9]+(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?")
# No program writes the whole numbers -0, 05 and 848e+00.
_ONLY_A_DECIMAL = re.compile(r"-0,[0-9]+|-?[0-9]+,0[0-9]+|-?[0-9],[0-9]{2,}[eE][-+][0-9]{2}")


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = line.split(delimiter)
    return list(filter(None, cells)) if delimiter == " " else cells


def find_delimiter(text: str) -> str:
    """The delimiter that leaves the most digits inside numbers.

    csv.Sniffer will not do: in "1,5;2,5" it takes the comma.
    """
    lines = [line[:_SAMPLE_CHARACTERS] for line in text.split("\n") if line.strip()]
    plain = (line for line in lines if line.lstrip()[0] not in "#%")
    lines = list(islice(plain, _SAMPLE_LINES)) or lines[-_SAMPLE_LINES:]
    # The punctuation of a title says nothing about the table.
    for fits in (re.compile("[0-9]").search, lambda line: not _WORD.search(line)):
        lower = lines[len(lines) // 2 :]
        if 2 * sum(bool(fits(line)) for line in lower) >= len(lower):
            lines = list(filter(fits, lines))
    if _is_column_of_decimal_commas(lines):
        return "\t"
    return max(_DELIMITERS, key=lambda delimiter: _score(lines[len(lines) // 3 :], delimiter))


def _is_column_of_decimal_commas(lines: list[str]) -> bool:
    cells = [line.strip() for line in lines if not line[0].isalpha()]
    return all(map(_ONE_NUMBER.fullmatch, cells)) and any(map(_ONLY_A_DECIMAL.fullmatch, cells))


def _score(lines: list[str], delimiter: str) -> int:
    rows = [split(line, delimiter) for line in lines]
    parted = sum(len(row) > 1 for row in rows)
    # A stray tab or semicolon must not turn every "1,2" into one number.
    if not parted or 2 * parted < len(rows):
        return 0 if parted and delimiter == "," else -1
    if delimiter == " " and any(_leaves_no_two_values(lines, other) for other in "\t;|,"):
        return -1
    numbers = (cell for row in rows for cell in map(str.strip, row) if is_numeral(cell))
    return sum(character.isdigit() for cell in numbers for character in cell)


def _leaves_no_two_values(lines: list[str], delimiter: str) -> bool:
    """Then the spaces are inside names: "row 1,5" is a name and a 5."""
    rows = [row for line in lines if len(row := split(line.strip(), delimiter)) > 1]
    joined = (_TWO_VALUES.search(cell) for row in rows for cell in row)
    return 2 * len(rows) > len(lines) and not any(joined)
