"""Users' tables of examples, from a file of any supported format."""

from pathlib import Path

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.account import Account
from saddlelab.data.readers.arff import read_arff
from saddlelab.data.readers.columns import extract_columns
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.delimited import read_delimited
from saddlelab.data.readers.libsvm import read_libsvm
from saddlelab.data.readers.limits import table_limit
from saddlelab.data.readers.parquet import read_parquet
from saddlelab.data.readers.sheets import read_sheet
from saddlelab.data.readers.sources import Source, reading
from saddlelab.data.tables import Columns


class FileColumns(Columns):
    account: Account

    @property
    def summary(self) -> str:
        """One line on what was read and what was skipped."""
        return self.account.line(len(next(iter(self.values()))), len(self))


def read_table(source: str | Path) -> FileColumns:
    """Read a file with one example to a row, for a problem's `data`.

    It may be delimited text, LIBSVM, ARFF, Parquet or .xlsx (`"book.xlsx:Sheet"` names a sheet),
    and packed with gzip, bzip2 or xz. The result is a dict of columns in the file's order. A
    column of numbers is float64, with NaN where a value is missing; any other holds strings,
    with "" for missing. Its `summary` says what was read and skipped.

    Raises InputError if the file is damaged, ambiguous or too large.
    """
    with reading(source) as file:
        columns, categorical = _read(file)
    table = FileColumns(columns)
    table.account, table.categorical = file.account, frozenset(categorical)
    table.sparse = "LIBSVM" in file.account.form
    return table


def _read(file: Source) -> tuple[dict[str, np.ndarray], set[str]]:
    if file.format == "xlsx":
        return extract_columns(read_sheet(file, table_limit)), set()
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
        return read_libsvm(text), set()
    return extract_columns(read_delimited(text, table_limit, whole=False)), set()
