"""The tables that problems are given: checked, and split into features and a target."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from saddlelab.errors import InputError, suggest

# A bundled table's name, columns by name, or rows. In a config it may also be a file.
Table: TypeAlias = str | Mapping[str, Any] | np.ndarray

# These are installed with scikit-learn, so nothing is downloaded.
BUNDLED = ("breast_cancer", "digits", "iris", "wine", "diabetes")


class Columns(dict[str, np.ndarray]):
    """A table from a file, with what its format declares."""

    categorical: frozenset[str] = (
        frozenset()
    )  # these are categories, even if they look like numbers
    sparse = False  # whether a column that is not there is all zeros


def features_and_target(data: Table, target: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The finite float64 `[rows, features]`, and the target's column of numbers or text.

    With no `target`, a bundled table gives its own and any other table gives None.
    """
    columns = columns_of(data)
    if target is None and isinstance(data, str):
        target = "target"
    labels = None
    if target is not None:
        target = str(target)
        if target not in columns:
            raise InputError(f"problem.target: no column {target!r}. {suggest(target, columns)}")
        labels = _labels(target, columns.pop(target))
    if not columns:
        raise InputError("problem.data: has no column besides the target")
    return np.stack([_feature(name, values) for name, values in columns.items()], 1), labels


def columns_of(data: Table) -> dict[str, np.ndarray]:
    if isinstance(data, str):
        return _bundled(data)
    try:
        if hasattr(data, "items"):  # a DataFrame has this too, but is no Mapping
            pairs = [(str(name), np.asarray(values)) for name, values in data.items()]
        else:
            pairs = [(f"column{at + 1}", values) for at, values in enumerate(np.asarray(data).T)]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or any(np.ndim(values) != 1 for _, values in pairs):
        raise InputError("problem.data: must be a table: named columns, or rows of one length")
    columns = dict(pairs)
    if len(columns) < len(pairs):
        raise InputError("problem.data: two columns have the same name; rename one")
    first, rows = pairs[0][0], len(pairs[0][1])
    for name, values in pairs:
        if len(values) != rows:
            raise InputError(
                f"problem.data: column {name!r} has {len(values)} rows, but {first!r} has {rows}"
            )
    if rows < 2:
        raise InputError(f"problem.data: needs at least 2 rows, but has {rows}")
    return columns


def standardised(features: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and variance 1; a constant one becomes 0."""
    centred = features - features.mean(0)
    spread = centred.std(0)
    # Rounding leaves a constant column a little spread, which must not be scaled up.
    varies = spread > 1e-14 * np.abs(features).max(0)
    return centred / np.where(varies, spread, np.inf)


def _bundled(name: str) -> dict[str, np.ndarray]:
    if name not in BUNDLED:
        raise InputError(f"problem.data: no bundled table {name!r}. {suggest(name, BUNDLED)}")
    from sklearn import datasets

    table = getattr(datasets, f"load_{name}")()
    target = table.target_names[table.target] if "target_names" in table else table.target
    return dict(zip(map(str, table.feature_names), table.data.T, strict=True)) | {"target": target}


def _fault(name: str, row: int, fault: str) -> InputError:
    return InputError(f"problem.data: column {name!r}, data row {row + 1} {fault}")


def _texts(name: str, values: np.ndarray) -> list[str]:
    texts = [str(value).strip() for value in values]
    for row, (value, text) in enumerate(zip(values, texts, strict=True)):
        if value is None or text in ("", "nan", "<NA>", "NaT"):
            raise _fault(name, row, "is empty or missing; fill it in, or delete the row")
    return texts


def _labels(name: str, values: np.ndarray) -> np.ndarray:
    return _feature(name, values) if values.dtype.kind in "biuf" else np.array(_texts(name, values))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _feature(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        texts = _texts(name, values)
        if wrong := [row for row, text in enumerate(texts) if not _is_number(text)]:
            # In a file with decimal commas, the cell to blame is the one that is no number at all.
            words = (row for row in wrong if not _is_number(texts[row].replace(",", ".")))
            row = next(words, wrong[0])
            raise _fault(
                name,
                row,
                f"is {texts[row][:40]!r}, not a number; "
                "correct it, delete the column, or name the column in problem.target",
            )
        values = np.array(texts)
    numbers = values.astype(np.float64)
    if (unusable := ~(np.abs(numbers) < 1e100)).any():
        row = int(unusable.argmax())
        if np.isnan(numbers[row]):
            raise _fault(name, row, "is empty or missing; fill it in, or delete the row")
        raise _fault(name, row, f"is {numbers[row]}; values must be finite and under 1e100")
    return numbers
