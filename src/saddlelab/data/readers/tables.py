"""Users' tables of examples, from a file of any supported format."""

from collections.abc import Sequence
from pathlib import Path

from saddlelab.core.errors import InputError
from saddlelab.data.readers.arff import read_arff
from saddlelab.data.readers.columns import extract_columns
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.delimited import read_delimited
from saddlelab.data.readers.file_columns import FileColumns
from saddlelab.data.readers.libsvm import read_libsvm
from saddlelab.data.readers.limits import table_limit
from saddlelab.data.readers.options import Options
from saddlelab.data.readers.parquet import read_parquet
from saddlelab.data.readers.sheets import read_sheet
from saddlelab.data.readers.sources import Source, reading


def read_table(
    source: str | Path,
    *,
    header: bool | None = None,
    index: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    missing_values: Sequence[str | float] | None = None,
    skip: int = 0,
) -> FileColumns:
    """Read a file with one example to a row, for a problem's `data`.

    It may be delimited text, LIBSVM, ARFF, Parquet or .xlsx (`"book.xlsx:Sheet"` names a sheet),
    and packed with gzip, bzip2 or xz. The result is a dict of columns in the file's order. A
    column of numbers is float64, with NaN where a value is missing; any other holds strings,
    with "" for missing. Its `labels(name)` gives a column as a class or a group sees it, with codes
    such as `007` kept as text. Its `summary` says what was read, skipped and guessed.

    Each keyword [overrules a guess](files.md#overrule-a-guess), and None leaves it to one.

    Raises InputError if the file is damaged, ambiguous or too large.
    """
    with reading(source, Options(header, index, sep, decimal, missing_values, skip)) as file:
        table = _read(file)
    table.account = file.account
    if missing_values is not None:
        table.marker = ""
    return table


def _read(file: Source) -> FileColumns:
    if file.format == "xlsx":
        return extract_columns(read_sheet(file, table_limit))
    if file.format == "parquet":
        file.account.form.append("Parquet")
        return read_parquet(file)
    if file.format in ("npy", "npz", "mat") or (text := Text(file)).format in ("mtx", "nfg"):
        raise InputError(f"{file.name} holds a matrix, not a table; save it as .csv or .parquet")
    if text.format == "arff":
        file.account.form.append("ARFF")
        return read_arff(text)
    if text.format == "libsvm":
        file.account.form.append("LIBSVM")
        return read_libsvm(text)
    return extract_columns(read_delimited(text, table_limit, whole=False))
