"""The columns of a Parquet file."""

from collections import Counter
from typing import Any, BinaryIO

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.columns import distinct_names
from saddlelab.data.readers.file_columns import FileColumns, floats_of
from saddlelab.data.readers.headings import is_index
from saddlelab.data.readers.limits import MAX_BYTES, table_limit
from saddlelab.data.readers.sources import Source
from saddlelab.data.readers.values import blank_numbers

_SAMPLE_ROWS = 10_000
_BATCH_ROWS, _CAREFUL_BATCH_ROWS = 65_536, 256


def read_parquet(source: Source) -> FileColumns:
    from pyarrow import types

    account = source.account
    with source.open() as stream:
        schema, content = _content(source.name, stream)
    pandas = schema.pandas_metadata or {}
    names = distinct_names(schema.names)
    # An extension, such as pandas' periods, is read as the plain type that stores it.
    plain = (own.cast(getattr(own.type, "storage_type", own.type)) for own in content.columns)
    stored = dict(zip(names, plain, strict=True))
    index = [] if account.options.index is False else pandas.get("index_columns", [])
    table, account.markers = FileColumns(), {}
    for name in (name for name in names if name not in index):
        table[name], markers = _values(stored[name], source)
        account.markers |= {name: markers} if markers else {}
    if not content.num_rows or not table:
        raise InputError(f"{source.name} holds no rows")
    name, first = next(iter(table.items()))
    cells = [str(value).removesuffix(".0") for value in first[:_SAMPLE_ROWS]]
    if account.options.index and len(table) < len(stored):
        pass  # pandas' own was that index
    elif len(table) > 1 and account.guess("index", is_index(name, cells)):
        del table[name]
    account.skip("index column", len(stored) - len(table))
    # Arrow gives back categories that are numbers as plain numbers.
    declared = {c["name"] for c in pandas.get("columns", []) if c["pandas_type"] == "categorical"}
    declared |= {n for n, own in zip(names, schema, strict=True) if types.is_dictionary(own.type)}
    table.categorical = frozenset(declared & set(table))
    table.originals = {name: stored[name] for name in table if table[name].dtype == float}
    return table


def _content(name: str, stream: BinaryIO) -> tuple[Any, Any]:
    """Its schema and table. A small file may hold endless text, so that is counted on the way."""
    from pyarrow import Table, compute, parquet, types

    whole = parquet.ParquetFile(stream)
    about, schema = whole.metadata, whole.schema_arrow
    for column in (column for column in schema if types.is_nested(column.type)):
        raise InputError(f"{name}, column {column.name!r} holds lists or records; flatten it")
    table_limit(name, about.num_rows, about.num_columns, margin=0)
    chunks = [
        about.row_group(group).column(at)
        for group in range(about.num_row_groups)
        for at in range(about.num_columns)
    ]
    texts = [chunk for chunk in chunks if chunk.physical_type.endswith("BYTE_ARRAY")]
    sizes: Counter[str] = Counter()
    for chunk in texts:
        _count_text(name, sizes, chunk.path_in_schema, chunk.total_uncompressed_size)
    # Read as a dictionary, a text is held once however often it comes. These cannot be.
    spelt_out = {
        chunk.path_in_schema
        for chunk in texts
        if chunk.physical_type != "BYTE_ARRAY" or any("DELTA" in way for way in chunk.encodings)
    }
    coded = list({chunk.path_in_schema for chunk in texts} - spelt_out)
    file = parquet.ParquetFile(
        stream, page_checksum_verification=True, pre_buffer=False, read_dictionary=coded
    )
    batches, sizes = [], Counter()
    for batch in file.iter_batches(_CAREFUL_BATCH_ROWS if spelt_out else _BATCH_ROWS):
        batch.validate(full=True)
        for column, cells in zip(batch.schema.names, batch.columns, strict=True):
            size = cells.nbytes
            if types.is_dictionary(cells.type) and column in coded:
                lengths = compute.binary_length(cells.dictionary).take(cells.indices)
                size = compute.sum(lengths).as_py() or 0
            _count_text(name, sizes, column, size)
        batches.append(batch)
    return schema, Table.from_batches(batches, None if batches else schema)


def _count_text(name: str, sizes: Counter[str], column: str, more: int) -> None:
    sizes[column] += more
    if sizes[column] > MAX_BYTES:
        raise InputError(
            f"{name}, column {column!r} is over the limit of {MAX_BYTES // 10**6} MB of text; "
            "save the table without it"
        )


def _values(column: Any, source: Source) -> tuple[np.ndarray, set[str]]:
    """With the markers of missing values that it had."""
    from pyarrow import types

    options, markers = source.account.options, set[str]()
    kind = column.type.value_type if types.is_dictionary(column.type) else column.type
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if any(test(kind) for test in numeric):
        blank_numbers(numbers := floats_of(column), options, markers)
        return numbers, markers
    parts = [np.empty(0, object)]
    for chunk in column.chunks:
        coded = chunk.dictionary_encode()
        texts = [str(value).strip() for value in coded.dictionary.to_pylist()]
        markers |= {*texts} & {*(options.missing_values or ())}
        words = np.array(["" if text in markers else text for text in (*texts, "")], object)
        parts.append(words[coded.indices.cast("int64").fill_null(len(texts)).to_numpy()])
    return np.concatenate(parts), markers
