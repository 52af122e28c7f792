"""Examples as a learning task takes them: a matrix of features, signs, groups, and their parts."""

from __future__ import annotations

from typing import Any

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.cells import Categories
from saddlelab.data.examples import Examples, Label
from saddlelab.data.splits import split_rows
from saddlelab.data.tables import as_divisor

_MOST_FEATURES, _MOST_GROUPS = 5000, 50


class Dataset:
    """`units` are what each feature is divided by before its weight is penalised.

    They are infinite for a constant feature. Without `parts`, every row trains.
    """

    def __init__(
        self,
        features: Any,
        units: np.ndarray,
        signs: np.ndarray,
        classes: list[str],
        groups: Categories,
        parts: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.features, self.units, self.signs = features, units, signs
        self.classes, self.groups = classes, groups
        self.parts = parts or {"train": np.arange(len(signs))}


def dataset_of(
    examples: Examples, positive: Label, validation: float, test: float, seed: int
) -> tuple[Dataset, Any]:
    """With its coding. That and the units are learnt from the training rows."""
    signs = examples.signs(positive)
    groups = by_class(signs, examples.classes)
    if examples.group_columns:
        groups = examples.groups()
        check_groups(groups, " with ".join(map(repr, examples.group_columns)))
    parts = split_rows(groups, signs, validation, test, seed)
    if len(set(signs[parts["train"]])) < 2:
        raise InputError("problem.data: a class is so rare that no training row has it")
    features, coding = examples.coded(learn_from=parts["train"])
    if (width := features.shape[1]) > _MOST_FEATURES:
        raise InputError(f"problem.data: has {width:,} features; the limit is {_MOST_FEATURES}")
    seen = features[parts["train"]]
    units = as_divisor(seen.std(0), seen)
    units[np.isfinite(units) & ((seen == 0) | (seen == 1)).all(0)] = 1
    return Dataset(features, units, signs, examples.classes, groups, parts), coding


def by_class(signs: np.ndarray, classes: list[str]) -> Categories:
    return Categories(classes, (signs > 0).astype(int))


def check_groups(groups: Categories, source: str) -> None:
    if not 2 <= len(groups.names) <= _MOST_GROUPS:
        raise InputError(
            f"problem.group: must make from 2 to {_MOST_GROUPS} groups, but {source} makes "
            f"{len(groups.names):,}"
        )
