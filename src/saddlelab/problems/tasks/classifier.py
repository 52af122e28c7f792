"""A trained model that predicts on new rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from saddlelab.core.errors import InputError
from saddlelab.data.coding import Coding
from saddlelab.data.tables import Table
from saddlelab.problems.tasks.scorer import Scorer

FORMAT = 2


def as_note(classes: list[str], labels: np.ndarray, coding: Coding) -> dict[str, Any]:
    """All of a model but its network, as plain data."""
    if labels.dtype == object and not any(isinstance(label, str) for label in labels):
        inferred = np.array(labels.tolist())  # they were objects only beside a missing value
        labels = inferred if inferred.shape == (2,) else labels
    pairs = zip(labels.tolist(), classes, strict=True)
    plain = [own if isinstance(own, int | str) else name for own, name in pairs]
    note = {"format": FORMAT, "classes": classes, "labels": plain, "dtype": labels.dtype.str}
    # As pairs, since the order of the columns matters and JSON's keys may be sorted.
    note |= {"columns": [*map(list, coding.columns.items())], "fills": coding.fills}
    return note | {"texts": coding.texts, "table_width": coding.table_width}


@dataclass(frozen=True, eq=False)
class Classifier:
    """A trained model, from `result.model()`.

    `rows` is a table as it came, unscaled and uncoded. Columns are found by name, and neither the
    target nor the group is needed. A category that training never saw gives a warning. A missing
    value is filled if training filled them, and is otherwise refused. `classes` has the two
    classes' names, as text.
    """

    classes: list[str]  # the negative one, then the positive one
    _hidden: int
    _coding: Coding = field(repr=False)
    _weights: np.ndarray = field(repr=False)
    _labels: np.ndarray | None = field(default=None, repr=False)  # which format 1 did not keep

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_labels": None} | state)

    @classmethod
    def from_note(cls, note: dict[str, Any], place: int) -> Classifier:
        if note["format"] > FORMAT:
            raise InputError("This model was saved by a later saddlelab; upgrade to use it")
        texts, width = note.get("texts", ()), note.get("table_width")
        coding = Coding(dict(note["columns"]), note["fills"], texts, width)
        labels = np.array(note["labels"], note["dtype"]) if "labels" in note else None
        weights = np.array(note["weights"][place])
        return cls(note["classes"], note["hidden"], coding, weights, labels)

    def decision_function(self, rows: Table) -> np.ndarray:
        """Each row's score, which is above 0 for the positive class."""
        features = self._coding.new_rows(rows)
        inputs = torch.from_numpy(np.column_stack([features, np.ones(len(features))]))
        scorer = Scorer(inputs.shape[1], self._hidden)
        return scorer(torch.from_numpy(self._weights), inputs)[0].numpy()

    def predict(self, rows: Table) -> np.ndarray:
        """Each row's class, as the label and the dtype that the target had."""
        labels = self._labels
        if labels is None:
            try:
                labels = np.array(self.classes, dtype=float)
            except ValueError:
                labels = np.array(self.classes)
        return labels[(self.decision_function(rows) > 0).astype(int)]

    def __repr__(self) -> str:
        kind = f"{self._hidden} hidden units" if self._hidden else "linear"
        return f"Classifier({kind}, {len(self._coding.columns)} columns, classes {self.classes})"
