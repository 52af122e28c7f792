"""The columns of a Parquet file."""

from pathlib import Path
from typing import Any

import numpy as np

from saddlelab.errors import InputError
from saddlelab.readers.columns import distinct_names
from saddlelab.readers.headings import is_index
from saddlelab.readers.limits import TABLE_LIMIT


def read_parquet(path: Path) -> dict[str, np.ndarray]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        limit = TABLE_LIMIT
        if rows > limit.rows or width > limit.columns or rows * width > limit.cells:
            raise InputError(f"{path.name} is over {limit.description}")
        table = file.read()
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = {
        name: _as_array(path, name, column)
        for name, column in zip(distinct_names(table.column_names), table.columns, strict=True)
        if name not in index
    }
    if not rows or not columns:
        raise InputError(f"{path.name} holds no rows")
    name, first = next(iter(columns.items()))
    if len(columns) > 1 and is_index(name, [str(value).removesuffix(".0") for value in first]):
        del columns[name]
    return columns


def _as_array(path: Path, name: str, column: Any) -> np.ndarray:
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if types.is_nested(column.type):
        raise InputError(f"{path.name}, column {name!r} holds lists or records; flatten it")
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if any(test(column.type) for test in numeric):
        return np.array(column.cast("float64", safe=False).to_numpy())
    return np.array(["" if value is None else str(value).strip() for value in column.to_pylist()])
