"""The columns of a Parquet file."""

from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.columns import distinct_names
from saddlelab.data.readers.headings import is_index
from saddlelab.data.readers.limits import table_limit
from saddlelab.data.readers.sources import Source

_SAMPLE_ROWS = 10_000


def read_parquet(source: Source) -> tuple[dict[str, np.ndarray], set[str]]:
    """The columns, and the names of those that are declared to be categories."""
    import pyarrow.parquet

    with source.open() as stream:
        file = pyarrow.parquet.ParquetFile(
            stream, page_checksum_verification=True, pre_buffer=False
        )
        table_limit(source.name, file.metadata.num_rows, file.metadata.num_columns, margin=0)
        table = file.read(use_threads=False)
    table.validate(full=True)
    pandas = table.schema.pandas_metadata or {}
    stored = dict(zip(distinct_names(table.column_names), table.columns, strict=True))
    columns = {
        name: _as_array(source, name, column)
        for name, column in stored.items()
        if name not in pandas.get("index_columns", [])
    }
    if not table.num_rows or not columns:
        raise InputError(f"{source.name} holds no rows")
    name, first = next(iter(columns.items()))
    cells = [str(value).removesuffix(".0") for value in first[:_SAMPLE_ROWS]]
    if len(columns) > 1 and is_index(name, cells):
        del columns[name]
    source.account.skip("index column", len(stored) - len(columns))
    # Arrow gives back categories that are numbers as plain numbers.
    declared = {c["name"] for c in pandas.get("columns", []) if c["pandas_type"] == "categorical"}
    declared |= {name for name in stored if pyarrow.types.is_dictionary(stored[name].type)}
    return columns, declared & set(columns)


def _as_array(source: Source, name: str, column: Any) -> np.ndarray:
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if types.is_nested(column.type):
        raise InputError(f"{source.name}, column {name!r} holds lists or records; flatten it")
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if any(test(column.type) for test in numeric):
        return np.array(column.cast("float64", safe=False).to_numpy())
    texts = ["" if value is None else str(value).strip() for value in column.to_pylist()]
    return np.array(texts, object)
