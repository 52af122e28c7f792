"""What a file's column holds: numbers if every cell is one or is missing, or else text."""

import math
import re
import unicodedata
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from saddlelab.data.readers.numerals import (
    CODE,
    MAYBE_THOUSANDS,
    MISSING,
    MISSING_NUMBER,
    is_number,
    is_numeral,
    to_float,
)
from saddlelab.data.readers.options import Options

TRUTH = {"true": 1.0, "false": 0.0}
_TO_POINTS = bytes.maketrans(b",", b".")
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.I)
# Any other spelling of a missing number is found later, more slowly.
_USUAL_MARKERS = ("?", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "\\N", "-", ".")


class Values(NamedTuple):
    array: np.ndarray
    markers: set[str]  # the texts that were taken for missing values
    oddities: dict[str, str]  # a number for each way in which they have commas or thousands


def values_of(cells: Any, options: Options) -> Values:
    if isinstance(cells, np.ndarray):
        blank_numbers(cells, options, markers := set[str]())
        return Values(cells, markers, {})
    return numbers_of(cells, options) or texts_of(cells, options)


def numbers_of(cells: Any, options: Options) -> Values | None:
    """Each chunk takes the quickest of three ways that has not failed on an earlier one."""
    import pyarrow

    found, done, ways = (
        Values(np.empty(len(cells)), set(), {}),
        0,
        [_plain, _tidied][has_coded_markers(options) :],
    )
    for chunk in cells.chunks:
        numbers = None
        for way in ways:
            with suppress(pyarrow.ArrowInvalid):
                numbers = way(chunk, options, found).to_numpy(zero_copy_only=False)
                break
            ways = [_tidied]
        if numbers is None and (numbers := _one_by_one(chunk, options, found)) is None:
            return None
        found.array[done : (done := done + len(chunk))] = numbers
    blank_numbers(found.array, options, found.markers)
    return found


def has_coded_markers(options: Options) -> bool:
    """Whether a missing value looks like a number, and only its text tells it from one."""
    return any(is_number(own) and CODE.fullmatch(own) for own in options.missing_values or ())


def blank_numbers(numbers: np.ndarray, options: Options, markers: set[str]) -> None:
    """The marker -999 also stands for -999.0, but 007 only for itself."""
    for marker in filter(is_number, options.missing_values or ()):
        if not CODE.fullmatch(marker) and (same := numbers == to_float(marker)).any():
            numbers[same] = np.nan
            markers.add(marker)


def _plain(cells: Any, options: Options, found: Values) -> Any:
    return cells.cast("float64")


def _tidied(cells: Any, options: Options, found: Values) -> Any:
    """Without padding, markers and decimal commas."""
    import pyarrow
    from pyarrow import compute

    markers = _USUAL_MARKERS if options.missing_values is None else options.missing_values
    text = raw_text(cells)
    cells = compute.ascii_trim_whitespace(cells) if b" " in text else cells
    absent = compute.is_in(cells, pyarrow.array(["", *markers]))
    if absent.true_count:
        found.markers.update(filter(None, cells.filter(absent).unique().to_pylist()))
        cells = compute.if_else(absent, None, cells)
    if options.decimal == "." or b"," not in text:
        return cells.cast("float64")
    parts = [*cells.buffers()[:2], pyarrow.py_buffer(raw_text(cells).translate(_TO_POINTS))]
    pointed = pyarrow.Array.from_buffers(cells.type, len(cells), parts, offset=cells.offset)
    numbers = pointed.cast("float64")
    if "decimal" not in found.oddities:
        for cell in cells.filter(compute.match_substring(cells, ",")):
            if _note_comma(cell.as_py(), found):
                break
    return numbers


def raw_text(cells: Any) -> bytes:
    """All of a chunk's cells, end to end. That is far quicker to search than each by itself."""
    return bytes(cells.buffers()[2] or b"")


def _note_comma(cell: str, found: Values) -> bool:
    """Whether it can only be a decimal mark."""
    is_decimal = not MAYBE_THOUSANDS.fullmatch(cell)
    found.oddities.setdefault("decimal" if is_decimal else "comma", cell)
    return is_decimal


def _one_by_one(cells: Any, options: Options, found: Values) -> np.ndarray | None:
    """None if there is a word."""
    distinct, places = distinct_cells(cells)
    numbers = []
    for cell in distinct:
        number: float | None = math.nan
        if _is_missing(cell, options, MISSING_NUMBER):
            found.markers.update([cell] if cell else [])
        elif is_number(cell) and not (options.decimal == "." and "," in cell):
            number = to_float(cell)
            if "," in cell:
                _note_comma(cell, found)
        elif is_numeral(cell) and options.decimal != ".":
            found.oddities["thousands"] = cell
        elif _NOT_FINITE.fullmatch(cell):
            number = float(cell)
        elif (number := TRUTH.get(cell.lower())) is None:
            return None
        numbers.append(number)
    return np.array(numbers)[places]


def texts_of(cells: Any, options: Options) -> Values:
    """A missing one is empty."""
    distinct, places = distinct_cells(cells)
    markers = {word for word in distinct if word and _is_missing(word, options, MISSING)}
    words = ["" if word in markers else unicodedata.normalize("NFC", word) for word in distinct]
    return Values(np.array(words, object).take(places), markers, {})


def distinct_cells(cells: Any) -> tuple[list[str], np.ndarray]:
    """Without their padding; and each cell's place among them."""
    import pyarrow

    coded = cells.dictionary_encode()
    coded = coded.combine_chunks() if isinstance(coded, pyarrow.ChunkedArray) else coded
    distinct = [cell.strip() for cell in coded.dictionary.to_pylist()]
    return [*distinct, ""], coded.indices.fill_null(len(distinct)).to_numpy()


def _is_missing(cell: str, options: Options, usual: re.Pattern) -> bool:
    if options.missing_values is None:
        return usual.fullmatch(cell) is not None
    return not cell or cell in options.missing_values
