"""A text file's conventions: its delimiter, and which lines with # or % are comments."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice

from saddlelab.core.errors import InputError
from saddlelab.data.readers.account import Account
from saddlelab.data.readers.grid import Row, usual_width
from saddlelab.data.readers.numerals import is_number, is_numeral, is_value
from saddlelab.data.readers.records import split

# In order of preference. A space stands for any run of white space.
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 50
_SAMPLE_CHARACTERS = 2000
_WORD = re.compile(r"[^\W\d_]{2}")
_TWO_VALUES = re.compile(r"(?<!\S)\S*[\d:=]\s+[-+−–]?\.?\d[\d.,eE+-]*(?!\S)")
_ONE_NUMBER = re.compile(r"-?[0-9]+(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?")
# No program writes the whole numbers -0, 05 and 848e+00.
_ONLY_A_DECIMAL = re.compile(r"-0,[0-9]+|-?[0-9]+,0[0-9]+|-?[0-9],[0-9]{2,}[eE][-+][0-9]{2}")
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
_PROSE = re.compile(r"[\r\n]|[^\W\d_][,;|]")
_SPACED = re.compile(r"[#%]+\s")


def find_delimiter(text: str, decimal: str | None) -> str:
    """The delimiter that leaves the most digits inside numbers.

    csv.Sniffer will not do: in "1,5;2,5" it takes the comma.
    """
    # Punctuation and line breaks among quoted words say nothing about the table.
    text = _QUOTED_CELL.sub(lambda cell: '"text"' if _PROSE.search(cell[0]) else cell[0], text)
    lines = [line[:_SAMPLE_CHARACTERS] for line in re.split("[\r\n]", text) if line.strip()]
    plain = (line for line in lines if line.lstrip()[0] not in "#%")
    lines = list(islice(plain, _SAMPLE_LINES)) or lines[-_SAMPLE_LINES:]
    # The punctuation of a title says nothing about the table.
    for fits in (re.compile("[0-9]").search, lambda line: not _WORD.search(line)):
        lower = lines[len(lines) // 2 :]
        if 2 * sum(bool(fits(line)) for line in lower) >= len(lower):
            lines = list(filter(fits, lines))
    if decimal != "." and _is_column_of_decimal_commas(lines):
        return "\t"
    # Between commas, a decimal comma needs quotes.
    is_taken = decimal == "," and not re.search(r'"-?\d*,\d', text)
    choices = _DELIMITERS.replace(",", "") if is_taken else _DELIMITERS
    return max(choices, key=lambda delimiter: _score(lines[len(lines) // 3 :], delimiter))


def _is_column_of_decimal_commas(lines: list[str]) -> bool:
    cells = [line.strip() for line in lines if not line[0].isalpha()]
    return all(map(_ONE_NUMBER.fullmatch, cells)) and any(map(_ONLY_A_DECIMAL.fullmatch, cells))


def _score(lines: list[str], delimiter: str) -> int:
    rows = [split([line], delimiter) for line in lines]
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
    rows = [row for line in lines if len(row := split([line.strip()], delimiter)) > 1]
    joined = (_TWO_VALUES.search(cell) for row in rows for cell in row)
    return 2 * len(rows) > len(lines) and not any(joined)


def check_octave_header(name: str, comments: str) -> None:
    """Octave says in comments how the numbers under them are laid out."""
    variables = re.findall(r"^# name: (.*)\n# type: (.*)(\n# ndims)?", comments, re.M)
    fix = "save the one that you mean with save('-v7', 'file.mat', 'A')"
    if len(variables) > 1:
        count = "two" if len(variables) == 2 else len(variables)
        names = ", ".join(variable[0] for variable in variables[:9])
        raise InputError(f"{name} holds {count} Octave variables ({names}); {fix}")
    for _, kind, is_flattened in variables:
        if is_flattened or not re.fullmatch(r"(global |float )*(matrix|.*scalar|bool)\s*", kind):
            raise InputError(f"{name} lists the entries of an Octave {kind}, not its rows; {fix}")


def row_test(account: Account, rows: Sequence[Row], delimiter: str) -> Callable[[Row], bool]:
    """Tells whether a line is a row. A marked one must look like the labelled rows around it."""
    plain = [row for row in rows if row.cells and not row.marked]
    if account.options.header is not None:
        widths = Counter(row.written for row in plain or rows).most_common(1)
        return lambda row: not row.marked or row.written == widths[0][0] > 1
    marked = [row for row in rows if row.marked and row.filled > 1]
    like = [row for row in plain if any(map(is_value, row.cells))]
    if not like and len(plain) < 2:
        like = [row for row in marked if is_value(row.cells[-1])]
    like = (like if 2 * len(like) >= len(plain) or not marked else plain)[-_SAMPLE_LINES:]
    if not like:
        return lambda row: not row.marked
    width, top = usual_width(like), plain[0] if plain else like[0]
    numeric = [at for at in range(width) if all(is_number(row.at(at)) for row in like[-5:])]
    labelled = 0 not in numeric or not top.at(0)

    def fits(row: Row) -> bool:
        sized = len(row.cells) <= width <= row.written and row.filled > 1
        is_bare = delimiter == " " and not row.cells[0].strip("#%")
        return sized and not is_bare and all(is_value(row.at(at)) for at in numeric if at)

    makes_square = len(like) + sum(map(fits, marked)) == width - 1

    def is_row(row: Row) -> bool:
        if not row.marked:
            return True
        label = row.cells[0]
        if row.number < top.number and not any(map(is_value, row.cells[1:])):
            # np.savetxt's "# a,b" is a comment, but "% fat,age" names the columns.
            is_header = row.number + 1 == top.number and row.filled == width > 1
            is_over_data = bool(numeric) and is_value(top.at(numeric[-1]))
            return is_header and is_over_data and delimiter != " " and not label.startswith("# ")
        is_over_header = row.number < top.number and not any(map(is_value, top.cells))
        if is_over_header or not (labelled and fits(row)):
            return False
        if makes_square or label in top.cells or like[-1].marked:
            return True
        place = f"row {row.number} ({label[:40]!r})"
        if _SPACED.match(label) and len(like) != width - 1:
            raise InputError(
                f"{account.name}, {place} could be a comment or a row; delete it if it is a "
                "comment, or set header to true or false if it is a row"
            )
        kept = not _SPACED.match(label)
        if not account.doubts:
            taken = "a row; delete it if it is a comment"
            taken = taken if kept else "a comment; set header to true or false if it is a row"
            account.doubts.append(f"{place} was taken for {taken}")
        return kept

    return is_row
