"""Which delimiter a text file uses, and how a line splits by it."""

import csv
import re
from itertools import islice

from saddlelab.readers.numerals import is_numeral

# In order of preference. A space stands for any run of white space.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 50
_SAMPLE_CHARACTERS = 2000
_WORD = re.compile(r"[^\W\d_]{2}")
_COMMA_BY_A_LETTER = re.compile(r'[^\W\d]"?,|, ?"?[^\W\d]')
_ONE_NUMBER = re.compile(r"-?[0-9]+(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?")
# No program writes the whole numbers -0 and 05.
_ONLY_A_DECIMAL = re.compile(r"-0,[0-9]+|-?[0-9]+,0[0-9]+")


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
        if any(map(fits, lines[len(lines) // 3 :])):
            lines = list(filter(fits, lines))
    if _is_column_of_decimal_commas(lines):
        return "\t"
    return max(_DELIMITERS, key=lambda delimiter: _score(lines, delimiter))


def _is_column_of_decimal_commas(lines: list[str]) -> bool:
    cells = [line.strip() for line in lines if not line[0].isalpha()]
    return all(map(_ONE_NUMBER.fullmatch, cells)) and any(map(_ONLY_A_DECIMAL.fullmatch, cells))


def _score(lines: list[str], delimiter: str) -> int:
    rows = [split(line, delimiter) for line in lines]
    numbers = [[cell for cell in map(str.strip, row) if is_numeral(cell)] for row in rows]
    parted = sum(len(row) > 1 for row in rows)
    # A stray tab or semicolon must not turn every "1,2" into one number.
    if not parted or (delimiter != "," and 2 * parted < len(rows)):
        return -1
    # "row 1,5" is a name and a 5, and "room 12 to 14,yes" is two names.
    if delimiter == " " and len(split(lines[-1], ",")) > 1:
        bare = (re.sub(r'"[^"]*"', '"a"', line) for line in lines)
        if max(map(len, numbers)) < 2 or all(map(_COMMA_BY_A_LETTER.search, bare)):
            return -1
    return sum(character.isdigit() for row in numbers for cell in row for character in cell)
