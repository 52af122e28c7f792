"""From columns to a matrix of features: one-hot categories, and missing numbers filled in."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from saddlelab.core.errors import InputError
from saddlelab.data.cells import (
    Categories,
    Cells,
    as_categories,
    as_numbers,
    by_value,
    fault,
    is_missing,
)
from saddlelab.data.tables import Table, columns_of, find_column

_MOST_NUMBERS = 200_000_000
_MISSING = ""  # its category, which no cell can be called


@dataclass(frozen=True)
class Coding:
    """Plain data, so that a result can hold it."""

    columns: dict[str, list[str] | float]  # each one's categories, or else its median
    fills: bool
    texts: Sequence[str] = ()  # the columns whose categories came as text, and not as numbers
    table_width: int | None = None  # with the columns that are no features

    @classmethod
    def learn(cls, features: Mapping[str, Cells], *, fills: bool, table_width: int) -> Coding:
        texts = [n for n, own in features.items() if isinstance(own, Categories) and own.are_text]
        columns = {name: _learn(cells) for name, cells in features.items()}
        return cls(columns, fills, texts, table_width)

    @property
    def width(self) -> int:
        return sum(len(own) if isinstance(own, list) else 1 for own in self.columns.values())

    def matrix(self, features: Mapping[str, Cells]) -> np.ndarray:
        """A category that it has not learnt is all zeros."""
        rows = len(is_missing(next(iter(features.values()))))
        if rows * self.width > _MOST_NUMBERS:
            raise InputError(
                f"problem.data: {rows:,} rows of {self.width:,} features are over the limit of "
                f"{_MOST_NUMBERS:,} numbers; leave columns out with problem.drop"
            )
        matrix, at = np.zeros((rows, self.width)), 0
        for name, learnt in self.columns.items():
            cells = features[name]
            if isinstance(cells, Categories):
                assert isinstance(learnt, list)
                places = _places(cells, learnt)
                matrix[places >= 0, at + places[places >= 0]] = 1
                at += len(learnt)
            else:
                matrix[:, at] = np.where(np.isnan(cells), learnt, cells)
                at += 1
        return matrix

    def new_rows(self, data: Table) -> np.ndarray:
        """Columns are found by name, and any others are ignored."""
        table, features = columns_of(data, "rows"), {}
        if table.sparse and ("0" in table) != ("0" in self.columns):
            message = "only one of these rows and the training rows have a feature 0"
            warnings.warn(f"rows: {message}; check that both count from 0 or from 1", stacklevel=4)
        if not table.sparse and all(re.fullmatch(r"(column)?\d+", name) for name in table):
            self._check_width(list(table))
        zeros = np.zeros(len(next(iter(table.values()))))
        for name, learnt in self.columns.items():
            absent = table.sparse and name.isdigit() and name not in table
            found, where = (
                None if absent else find_column("rows", name, table),
                f"rows: column {name!r}",
            )
            cells: Cells
            if isinstance(learnt, list):
                were_text = name in self.texts
                labels = table.labels(found, as_text=were_text) if found else zeros
                cells = _as_learnt(where, as_categories(labels, table.marker), learnt, were_text)
            else:
                cells = as_numbers(where, np.asarray(table[found]) if found else zeros)
            if (gaps := is_missing(cells)).any() and not self.fills:
                advice = "fill it in, or train with problem.missing=fill"
                raise fault(where, int(gaps.argmax()), f"is empty or missing; {advice}")
            if isinstance(cells, Categories) and isinstance(learnt, list):
                _warn_of_unseen(where, sorted({*cells.names} - {*learnt}))
            features[name] = cells
        return self.matrix(features)

    def _check_width(self, names: list[str]) -> None:
        """Of columns that are known only by their places."""
        width = self.table_width or len(names)
        said = f"rows: has {len(names)} columns without names, but the training table had {width}"
        if len(names) > width:
            raise InputError(said)
        last = max((at for at, name in enumerate(names, 1) if name in self.columns), default=0)
        if len(names) < width and last > len(self.columns) and self.columns.keys() <= {*names}:
            message = "They are taken for its first ones, with those that are no features"
            warnings.warn(f"{said}. {message}", stacklevel=5)


def _learn(cells: Cells) -> list[str] | float:
    if isinstance(cells, Categories):
        return [[*cells.names, _MISSING][at] for at in np.unique(cells.codes)]
    present = cells[~np.isnan(cells)]
    return float(np.median(present)) if len(present) else 0.0


def _as_learnt(where: str, cells: Categories, learnt: list[str], were_text: bool) -> Categories:
    """Text matches only the same text. A number matches the one category that has its value."""
    if were_text and cells.are_text:
        return cells
    alike: dict[str, list[str]] = {}
    for name in learnt:
        alike.setdefault(by_value(name), []).append(name)
    matches = [alike.get(by_value(name), []) for name in cells.names]
    pairs = list(zip(cells.names, matches, strict=True))
    for name, own in pairs:
        if were_text and len(own) > 1:
            raise InputError(
                f"{where} has the number {name}, which could be any of {own}; give it as text"
            )
    return cells._replace(names=[own[0] if len(own) == 1 else name for name, own in pairs])


def _warn_of_unseen(where: str, names: list[str]) -> None:
    if names:
        listed = ", ".join(map(repr, names[:5]))
        message = f"{where} has categories that training never saw ({listed})"
        warnings.warn(f"{message}; they count as none of the others", stacklevel=5)


def _places(cells: Categories, learnt: list[str]) -> np.ndarray:
    places = {name: at for at, name in enumerate(learnt)}
    return np.array([places.get(name, -1) for name in (*cells.names, _MISSING)])[cells.codes]
