"""What an estimator is given, checked and made into a task's data."""

import warnings
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from saddlelab.core.errors import InputError
from saddlelab.data.cells import Categories, as_categories, crossed, name_of
from saddlelab.data.dataset import check_groups
from saddlelab.data.examples import OTHER_TARGETS, are_measurements
from saddlelab.data.tables import as_column
from saddlelab.data.whitening import MOST_WHITENED

_SPARSE_SHARE, _SAMPLED_ROWS = 0.25, 20_000


def classes_of(y: np.ndarray) -> np.ndarray:
    if (gaps := pd.isna(y)).any():
        raise InputError(f"y: row {gaps.argmax()} is missing")
    try:
        classes = np.unique(y)
    except TypeError:
        raise InputError("y: mixes text and numbers; give its labels in one type") from None
    if len(classes) < 2:
        raise InputError(f"y: has only one class, {name_of(classes[0])!r}")
    if len(classes) == 2:
        return classes
    if y.dtype.kind == "f" and are_measurements([*map(name_of, classes[:100])]):
        raise InputError(f"y: is continuous, and regression is not supported. {OTHER_TARGETS}")
    raise InputError(
        f"y: has {len(classes):,} classes. Only binary classification is supported, and regression "
        f"is not. {OTHER_TARGETS}"
    )


def groups_of(groups: Any, rows: int) -> Categories:
    if not isinstance(groups, pd.DataFrame):
        array = as_column(groups)
        if array.ndim not in (1, 2):
            raise InputError(f"groups: must have a label for each row, not {str(groups)[:60]!r}")
        groups = dict(enumerate(array.reshape(len(array), -1).T))
    columns = [as_categories(as_column(values), marker="") for _, values in groups.items()]
    for column in columns:
        if len(column.codes) != rows:
            raise InputError(f"groups: has {len(column.codes):,} rows, but X has {rows:,}")
        if (gaps := column.codes < 0).any():
            raise InputError(f"groups: row {gaps.argmax()} is missing; give it a label, or drop it")
    check_groups(joint := crossed(columns), "this")
    return joint


def check_order(**given: Any) -> None:
    indexes = {name: own.index for name, own in given.items() if hasattr(own, "iloc")}
    for (first, one), (second, other) in combinations(indexes.items(), 2):
        if len(one) == len(other) and not one.equals(other) and one.isin(other).all():
            warnings.warn(
                f"{first} and {second} have the same index in different orders. Their rows are "
                "paired by position, as everywhere in scikit-learn",
                stacklevel=3,
            )


def units_of(features: Any) -> np.ndarray:
    """A feature's standard deviation; or if it is mostly 0 or is 0 and 1, its other values' size.

    To standardise a rare word or category would all but free its weight from the penalty. And an
    outlier must not so swell a unit that the penalty erases the feature.
    """
    moments = StandardScaler(with_mean=False).fit(features)
    mean, variance = moments.mean_, moments.var_
    filled = np.asarray((features != 0).sum(0)).ravel() / features.shape[0]
    units = np.sqrt((variance + mean**2) / np.maximum(filled, 1e-300))
    is_flag = np.isclose(units, 1) & np.isclose(mean, filled)
    spread_out = np.flatnonzero(~is_flag & (filled >= 0.5))
    sample = features[:: -(-features.shape[0] // _SAMPLED_ROWS)][:, spread_out]
    sample = sample.toarray() if sparse.issparse(sample) else sample
    if len(spread_out):
        low, high = np.quantile(sample, [0.01, 0.99], axis=0, method="nearest")
        is_typical = high - low > 1e-13 * np.abs(high)
        units[spread_out] = np.where(
            is_typical, sample.clip(low, high).std(0), variance[spread_out] ** 0.5
        )
    return np.where(variance > (1e-13 * mean) ** 2, units, np.inf)


def stored(features: Any) -> Any:
    """In the form that is quicker to train on, however it came."""
    rows, width = features.shape
    if width > MOST_WHITENED or (features != 0).sum() < _SPARSE_SHARE * rows * width:
        return sparse.csr_array(features)
    return features.toarray() if sparse.issparse(features) else features
