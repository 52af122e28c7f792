from itertools import permutations
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number
from saddlelab.core.power import Power
from saddlelab.core.sets import NonNegative
from saddlelab.data.examples import Name, Names
from saddlelab.data.tables import SYNTHETIC, Columns, Table
from saddlelab.problems.tasks.scorer import error_chance
from saddlelab.problems.tasks.task import Rows, Task, accuracies, decaying_stepsizes

_TOLERANCE = 0.005


class FairClassifier(Task):
    """L(w, λ) = loss(w) + l2/2·|w|² + Σ λ_gh · (rate_g − rate_h − bound), with λ ≥ 0.

    rate_g is the share of group g that is predicted positive. It has no gradient, so the model sees
    a sigmoid in its place, while λ answers to the true rates (Cotter et al., 2019).

    The main metric, `penalised_error`, is the error rate plus what the largest gap between two
    rates exceeds the bound by. The others are `gap` and `accuracy`.

    The game is not convex, and it is hard for many small groups. A run says so if it misses its
    bound, if a group is too small for the bound to mean much, or if always predicting one class
    would do better.
    """

    name = "fair_classifier"
    title = "fair classifier"
    passes_keywords_on = True
    judged_by = "penalised_error"
    sets = (None, NonNegative())

    def __init__(
        self,
        data: Table = SYNTHETIC,
        *,
        bound: float = 0.02,
        batch: int | None = 256,
        **settings: Any,
    ) -> None:
        check_number("problem.bound", bound, at_least=0, at_most=1)
        self.bound = float(bound)
        super().__init__(data, batch=batch, **settings)
        axes = torch.eye(len(self.groups), dtype=torch.float64)
        self._pairs = torch.stack([first - second for first, second in permutations(axes, 2)])

    def _usual_groups(self, columns: Columns, target: Name) -> Names:
        if (found := super()._usual_groups(columns, target)) is None:
            names = ", ".join(list(columns)[:30])
            raise InputError(f"problem.group: name the column of groups. The columns are: {names}")
        return found

    def _own_start(self) -> tuple[Tensor, Tensor]:
        return self._shares[:0], self._shares.new_zeros(len(self.groups) * (len(self.groups) - 1))

    def _slopes(self, scores: Tensor, own: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        soft = error_chance(-scores)
        # The chance given to the positive class, less 1 if the row is of that class.
        plain = (soft - (rows.signs + 1) / 2) * (rows.means @ self._shares)
        slopes = plain + soft * (1 - soft) * (own @ self._pairs @ rows.means.T)
        return slopes, self.bound - _rates(scores, rows) @ self._pairs.T

    def _measure(self, scores: Tensor, rows: Rows) -> dict[str, Tensor]:
        accuracy, rates = accuracies(scores, rows)[0], _rates(scores, rows)
        gap = rates.amax(-1) - rates.amin(-1)
        excess = (gap - self.bound).clamp(0.0)
        return {"gap": gap, "accuracy": accuracy, "penalised_error": 1 - accuracy + excess}

    def stepsizes(self) -> dict[str, Power]:
        # Slow multipliers keep the last gap steady, and a group has one for each other group.
        return decaying_stepsizes(self, min(75, 15 * len(self.groups)), 1 / len(self.groups))

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        metrics = self.measure(x)
        gap, positives = float(metrics["train_gap"].max()), self._parts["train"].signs > 0
        findings = f"The bound is {self.bound:g}; the largest training gap of a seed is {gap:.4f}."
        if gap > self.bound + _TOLERANCE:
            findings += " That misses it: try more run.steps, or a larger problem.batch."
        smallest = round(float(self._shares.min()) * len(positives))
        if (chance := 0.5 / smallest**0.5) > max(self.bound, _TOLERANCE):
            findings += (
                f"\nThe smallest group has {smallest:,} training rows, so its rate may be off by "
                f"{chance:.2f} on new rows. A bound below that partly fits chance."
            )
        share = float(positives.double().mean())
        if metrics["train_accuracy"].min() < max(share, 1 - share):
            findings += "\nAlways predicting one class would be more accurate, and has no gap."
        return super().conclusions(x) | {"findings": findings}


def _rates(scores: Tensor, rows: Rows) -> Tensor:
    one = torch.ones_like(scores)
    return torch.where(scores > 0, one, 0 * one) @ rows.means
