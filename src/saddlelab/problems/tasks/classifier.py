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

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Classifier:
    """A trained model, from `result.model()`.

    `rows` is a table as it came, unscaled and uncoded. Columns are found by name, and neither the
    target nor the group is needed. A category that training never saw gives a warning. A missing
    value is filled if training filled them, and is otherwise refused. `classes` has the two
    classes.
    """

    classes: list[str]  # the negative one, then the positive one
    _hidden: int
    _coding: Coding = field(repr=False)
    _weights: np.ndarray = field(repr=False)

    @classmethod
    def from_note(cls, note: dict[str, Any], place: int) -> Classifier:
        if note["format"] > FORMAT:
            raise InputError("This model was saved by a later saddlelab; upgrade to use it")
        coding = Coding(dict(note["columns"]), note["fills"])
        return cls(note["classes"], note["hidden"], coding, np.array(note["weights"][place]))

    def decision_function(self, rows: Table) -> np.ndarray:
        """Each row's score, which is above 0 for the positive class."""
        features = self._coding.new_rows(rows)
        inputs = torch.from_numpy(np.column_stack([features, np.ones(len(features))]))
        scorer = Scorer(inputs.shape[1], self._hidden)
        return scorer(torch.from_numpy(self._weights), inputs)[0].numpy()

    def predict(self, rows: Table) -> np.ndarray:
        """Each row's class: numbers if both classes are numbers, and otherwise text."""
        try:
            classes = np.array(self.classes, dtype=float)
        except ValueError:
            classes = np.array(self.classes)
        return classes[(self.decision_function(rows) > 0).astype(int)]

    def __repr__(self) -> str:
        kind = f"{self._hidden} hidden units" if self._hidden else "linear"
        return f"Classifier({kind}, {len(self._coding.columns)} columns, classes {self.classes})"
