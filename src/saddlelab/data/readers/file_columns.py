"""A table from a file, which remembers how its numbers were written."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from saddlelab.data.readers.account import Account
from saddlelab.data.readers.numerals import CODE
from saddlelab.data.readers.values import TRUTH, blank_numbers, distinct_cells, numbers_of
from saddlelab.data.tables import Columns

_WHOLE = re.compile(r"[-+]?[0-9]+")


class FileColumns(Columns):
    account: Account
    originals: Mapping[str, Any] = {}  # Arrow's arrays, for the columns that became floats

    @property
    def summary(self) -> str:
        """One line on what was read, skipped and guessed."""
        return self.account.line(len(next(iter(self.values()))), len(self))

    def why_missing(self, name: str) -> str:
        return self.account.on_markers([name])

    def labels(self, name: str, *, as_text: bool = False) -> np.ndarray:
        """As text, unless whole numbers, floats or booleans say all that the text does."""
        numbers, cells = self[name], self.originals.get(name)
        if cells is None or not self._is_as_read(numbers, cells):
            return numbers
        present = ~np.isnan(numbers)
        if cells.type != "string":
            own = cells.filter(present).to_numpy()
        else:
            texts, places = distinct_cells(cells.filter(present))
            values = np.empty(len(texts) - 1)
            values[places] = numbers[present]
            own = (np.array(texts, object) if as_text else _typed(texts[:-1], values))[places]
        if present.all():
            return own
        labels = np.full(len(numbers), None)
        labels[present] = own
        return labels

    def _is_as_read(self, numbers: Any, cells: Any) -> bool:
        """The user may have changed it since."""
        if cells.type == "string":
            read = getattr(numbers_of(cells, self.account.options), "array", None)
        else:
            blank_numbers(read := floats_of(cells), self.account.options, set())
        is_float = isinstance(numbers, np.ndarray) and numbers.dtype == float
        return is_float and read is not None and np.array_equal(numbers, read, equal_nan=True)


def floats_of(cells: Any) -> np.ndarray:
    return np.array(cells.cast("float64", safe=False).to_numpy())


def _typed(texts: list[str], values: np.ndarray) -> np.ndarray:
    if all(text.lower() in TRUTH for text in texts):
        return values.astype(bool)
    if not any(map(CODE.fullmatch, texts)):
        exact = [*map(int, texts)] if all(map(_WHOLE.fullmatch, texts)) else values.tolist()
        if len(set(exact)) == len(set(texts)):
            return np.array(exact, object if any(abs(n) >= 2**63 for n in exact) else None)
    return np.array(texts, object)
