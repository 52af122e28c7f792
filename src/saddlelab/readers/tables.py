"""Users' tables of examples, from a text file, a sheet or a Parquet file."""

from pathlib import Path

import numpy as np

from saddlelab.errors import InputError
from saddlelab.readers.columns import extract_columns
from saddlelab.readers.delimited import read_delimited
from saddlelab.readers.limits import TABLE_LIMIT
from saddlelab.readers.parquet import read_parquet
from saddlelab.readers.sheets import read_sheet
from saddlelab.readers.sources import reading, split_source

_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx")


def read_table(source: str) -> dict[str, np.ndarray]:
    """The columns at `path` or `book.xlsx:Sheet`, in order, each of float64 or of str.

    A missing value is NaN in a column of numbers, and "" in a column of text.
    """
    path, part = split_source(source)
    with reading(path, _SUFFIXES):
        return _read(path, part)


def _read(path: Path, part: str | None) -> dict[str, np.ndarray]:
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        return extract_columns(read_sheet(path, part, TABLE_LIMIT))
    if part:
        raise InputError(f"{path.name} holds a single table; leave out ':{part}'")
    if suffix == ".parquet":
        return read_parquet(path)
    return extract_columns(read_delimited(path, TABLE_LIMIT))
