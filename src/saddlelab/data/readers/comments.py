"""Which lines that start with # or % are comments, and which are rows with such a label."""

import re
from collections.abc import Callable, Sequence

from saddlelab.core.errors import InputError
from saddlelab.data.readers.account import Account
from saddlelab.data.readers.grid import Row, usual_width
from saddlelab.data.readers.numerals import is_number, is_value

_SAMPLE_ROWS = 50
_SPACED = re.compile(r"[#%]+\s")


def is_marked(line: str) -> bool:
    # "#N/A,1,2" is a row with a fault, and "#,a,b" a header over row numbers.
    return line.lstrip().startswith(("#", "%")) and not re.match(
        r"\s*(#[,;\t]|#(n/a|nv|[a-z][\w/]+[!?])([,;|\s]|$))", line, re.I
    )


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
    marked = [row for row in rows if row.marked and row.filled > 1]
    like = [row for row in plain if any(map(is_value, row.cells))]
    if not like and len(plain) < 2:
        like = [row for row in marked if is_value(row.cells[-1])]
    like = (like if 2 * len(like) >= len(plain) or not marked else plain)[-_SAMPLE_ROWS:]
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
                "comment, or put its first cell in double quotes if it is a row"
            )
        kept = not _SPACED.match(label)
        if not account.doubts:
            taken = "a row; delete it if it is a comment"
            taken = taken if kept else "a comment; quote its label if it is a row"
            account.doubts.append(f"{place} was taken for {taken}")
        return kept

    return is_row
