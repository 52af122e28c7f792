"""The columns of a block of regular lines, split and parsed by Arrow."""

import re

from saddlelab.data.readers.decoding import count_lines
from saddlelab.data.readers.grid import Block, Expected

# Any other spelling of a missing number is found later, more slowly.
_MISSING = ["", "?", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "\\N", "-", "."]


def split_block(block: str, delimiter: str, expected: Expected) -> Block | None:
    """None if a line needs a closer look. The block has no comments and no empty lines."""
    import pyarrow
    from pyarrow import compute, csv

    if delimiter == " ":
        block = block.replace("\t", " ")
        while "  " in block:
            block = block.replace("  ", " ")
        block = block.replace("\n ", "\n").replace(" \n", "\n").lstrip()
    elif '"' in block and re.search(rf'"(?<= ")(?<=[ {re.escape(delimiter)}] ")', block):
        return None  # Arrow sees no quote after a space
    content, width = block.encode(), expected.width
    written = range(block.count(delimiter, 0, block.find("\n")) + 1)
    for numeric in (expected.numeric, ()):
        try:
            table = csv.read_csv(
                pyarrow.py_buffer(content),
                csv.ReadOptions(
                    use_threads=False, block_size=len(content) + 1, autogenerate_column_names=True
                ),
                csv.ParseOptions(delimiter=delimiter),
                csv.ConvertOptions(
                    column_types={f"f{at}": "f8" if at in numeric else "string" for at in written},
                    null_values=[*_MISSING, *(f" {word}" for word in _MISSING)],
                    decimal_point=expected.decimal_mark,
                ),
            )
        except pyarrow.ArrowInvalid:
            continue
        columns = [
            compute.utf8_trim_whitespace(cells) if cells.type == "string" else cells
            for cells in (column.chunk(0) for column in table.columns)
        ]
        spills = any(column.unique().to_pylist() != [""] for column in columns[width:])
        is_regular = len(columns) >= width and table.num_rows == count_lines(block) and not spills
        return tuple(columns[:width]) if is_regular else None
    return None
