"""A table in LIBSVM's format: on each line a label, and then index:value for what is not zero."""

import re
from io import BytesIO
from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.readers.decoding import Text
from saddlelab.data.readers.file_columns import FileColumns
from saddlelab.data.readers.limits import table_limit
from saddlelab.data.readers.values import blank_numbers

_LONG_INDEX = re.compile(r":(?<=\d{5}:)")
_NO_ROW = re.compile(r"\n[ \t]*(#|(?=\n))")
_SEVERAL_LABELS = re.compile(r"\s*(\d+,[\d,]+(\s|$)|\d+:)")


def read_libsvm(text: Text) -> FileColumns:
    rows = 0
    indices = re.findall(r"\s(\d{1,4}):", re.sub("#.*", "", text.start))
    least_width = max(map(int, indices), default=0) + 1
    for number, block in text.blocks():
        skipped = _NO_ROW.findall("\n" + block)
        rows += block.count("\n") - len(skipped)
        text.account.skip("comment line", skipped.count("#"))
        table_limit(text.name, rows, least_width, margin=0)
        table_limit(text.name, number // 3, 1)  # empty lines take time too
        bare = re.sub("#.*", "", block)
        if long := _LONG_INDEX.search(bare):
            index = int(re.findall(r"\d+", bare[max(long.start() - 20, 0) : long.start()])[-1])
            line = number + bare.count("\n", 0, long.start())
            table_limit(f"{text.name}, with index {index} in line {line},", 1, index + 1, margin=0)
    parts = []
    for number, block in text.blocks():
        parts.append(_parsed(text.name, number, block))
        table_limit(text.name, rows, parts[-1][0].shape[1], margin=0)
    features = np.zeros((max(part.shape[1] for part, _ in parts), rows))
    done = 0
    for part, labels in parts:
        features[: part.shape[1], done : (done := done + len(labels))] = part.toarray().T
    first = 0 if any((part.indices == 0).any() for part, _ in parts) else 1
    text.account.skip("qid column", "qid:" in text.start)
    table = FileColumns((str(index), features[index]) for index in range(first, len(features)))
    table["label"], table.sparse = np.concatenate([labels for _, labels in parts]), True
    for numbers in table.values():
        blank_numbers(numbers, text.account.options, set())
    return table


def _parsed(name: str, number: int, block: str) -> Any:
    from sklearn.datasets import load_svmlight_file

    try:
        return load_svmlight_file(BytesIO(block.encode()), zero_based=True)
    except (ValueError, OverflowError):
        lines = block.removesuffix("\n").split("\n")
    if half := len(lines) // 2:  # scikit-learn does not say which line it is
        _parsed(name, number, "\n".join(lines[:half]) + "\n")
        _parsed(name, number + half, "\n".join(lines[half:]) + "\n")
    if _SEVERAL_LABELS.match(block):
        raise InputError(
            f"{name}, line {number} has several labels or none, as multi-label data does; "
            "give each line one label"
        )
    raise InputError(
        f"{name}, line {number} is {lines[0][:60]!r}; in LIBSVM's format it must be a number, "
        "and then index:value with rising indices and decimal points"
    )
