"""The tables that problems are given: bundled ones, and users' own as columns by name."""

import copy
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import numpy as np

from saddlelab.core.errors import InputError, suggest
from saddlelab.data.cells import name_of

# A bundled table's name, columns by name, or rows. In a config it may also be a file.
Table: TypeAlias = str | Mapping[str, Any] | np.ndarray

SYNTHETIC = "synthetic"
# The others are installed with scikit-learn, so nothing is downloaded.
BUNDLED = (SYNTHETIC, "breast_cancer", "digits", "iris", "wine", "diabetes")


class Columns(dict[str, np.ndarray]):
    """A table by column, with what its format declares."""

    categorical: frozenset[str] = frozenset()  # categories, even if they look like numbers
    sparse = False  # whether a column that is not there is all zeros
    marker = "?"  # a text that means a missing value, as an empty one does

    @property
    def summary(self) -> str:
        """What was read, if it came from a file."""
        return ""

    def copy(self) -> Self:
        return copy.copy(self)

    def __or__(self, other: Any) -> Any:
        (both := self.copy()).update(other)
        return both

    def labels(self, name: str, *, as_text: bool = False) -> np.ndarray:
        """A column of classes, groups or categories; `as_text`, if it was written as text."""
        return np.asarray(self[name])

    def why_missing(self, name: str) -> str:
        return f"took {self.marker!r} as missing" * (self.marker in map(name_of, self[name]))


def columns_of(data: Table, key: str = "problem.data", seed: int = 0) -> Columns:
    """`seed` draws the synthetic table."""
    if isinstance(data, Columns):
        return data
    if isinstance(data, str):
        return _synthetic(seed) if data == SYNTHETIC else _bundled(key, data)
    try:
        # A DataFrame has items too, but is no Mapping.
        given = list(data.items() if hasattr(data, "items") else _numbered(data))
        pairs = [(str(name), as_column(values)) for name, values in given]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or any(np.ndim(values) != 1 for _, values in pairs):
        raise InputError(f"{key}: must be a table: named columns, or rows of one length")
    columns = Columns(pairs)
    if len(columns) < len(pairs):
        raise InputError(f"{key}: two columns have the same name; rename one")
    first, rows = pairs[0][0], len(pairs[0][1])
    for name, values in pairs:
        if len(values) != rows:
            raise InputError(
                f"{key}: column {name!r} has {len(values)} rows, but {first!r} has {rows}"
            )
    _check_order(key, given)
    columns.categorical = frozenset(
        str(name) for name, values in given if str(getattr(values, "dtype", "")) == "category"
    )
    return columns


def as_column(values: Any) -> np.ndarray:
    """NumPy would turn a list's NaN into text, and pandas its whole numbers into floats."""
    array = np.asarray(values)
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), array)
    is_mixed = isinstance(values, list | tuple) and array.dtype.kind == "U"
    if is_mixed and not all(isinstance(value, str) for value in values):
        return np.array(values, object)
    if array.dtype.kind == "f" and str(getattr(values, "dtype", "")).startswith(("Int", "UInt")):
        return values.to_numpy(object, na_value=None)
    return array


def _check_order(key: str, given: list[tuple[Any, Any]]) -> None:
    """Whether Series are meant to pair by their index or by position, only the user knows."""
    indexes = [(name, own.index) for name, own in given if hasattr(own, "iloc")]
    for name, index in indexes[1:]:
        first, other = indexes[0]
        if not index.equals(other) and (index.isin(other) & (index.values != other.values)).any():
            raise InputError(
                f"{key}: the Series {name!r} has its rows in another order than {first!r}. To pair "
                "them by index, give pandas.DataFrame(columns); to pair them by position, give "
                "each one's .to_numpy()"
            )


def _numbered(rows: Any) -> list[tuple[str, Any]]:
    return [
        (f"column{at}", values)
        for at, values in enumerate((rows if np.ma.isMA(rows) else np.asarray(rows)).T, 1)
    ]


def find_column(key: str, name: object, columns: Mapping[str, Any]) -> str:
    """pandas keeps the space after a comma in a name, and a file's reader does not."""
    if str(name) in columns:
        return str(name)
    names = {known.strip(): known for known in columns} | {known: known for known in columns}
    if found := names.get(str(name).strip()):
        return found
    raise InputError(f"{key}: no column {str(name)!r}. {suggest(str(name), list(columns)[:200])}")


def standardised(features: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and variance 1; a constant one becomes 0."""
    centred = features - features.mean(0)
    return centred / as_divisor(centred.std(0), features)


def as_divisor(spread: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Infinite for a constant column, whose computed spread is all rounding."""
    varies = np.ptp(features, axis=0) > 1e-14 * np.abs(features).max(0)
    return np.where(varies & (spread > 0), spread, np.inf)


def _bundled(key: str, name: str) -> Columns:
    if name not in BUNDLED:
        raise InputError(
            f"{key}: no bundled table {name!r}. {suggest(name, BUNDLED)}. "
            "In Python, give a file as saddlelab.read_table(path)"
        )
    from sklearn import datasets

    table = getattr(datasets, f"load_{name}")()
    target = table.target_names[table.target] if "target_names" in table else table.target
    return Columns(zip(map(str, table.feature_names), table.data.T, strict=True), target=target)


def _synthetic(seed: int) -> Columns:
    """Invented rows, on which a plain classifier serves the minority worse and favours it less."""
    random, rows = np.random.default_rng(seed), 4000
    minority = random.random(rows) < 0.2
    x, region = random.standard_normal((rows, 6)), random.integers(3, size=rows)
    x[:, 0] -= minority
    x[:, 5] += 2 * x[:, 4]
    # The second feature means one thing in the majority, and the opposite in the minority.
    turned = np.where(minority, -1.5, 1.5) * x[:, 1]
    odds = 1.5 * x[:, 0] + turned + x[:, 2] + 0.5 * (region - 1) + x[:, 3] * x[:, 4]
    return Columns(
        {f"x{at}": values for at, values in enumerate(x.T, 1)},
        region=np.array(["north", "east", "south"])[region],
        group=np.where(minority, "minority", "majority"),
        target=np.where(odds + random.logistic(size=rows) > 0, "yes", "no"),
    )
