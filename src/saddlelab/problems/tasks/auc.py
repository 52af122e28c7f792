from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.core.power import Power
from saddlelab.data.examples import Name, Names
from saddlelab.data.tables import SYNTHETIC, Columns, Table
from saddlelab.problems.tasks.scorer import total
from saddlelab.problems.tasks.task import Rows, Task, decaying_stepsizes


class AUC(Task):
    """A classifier that raises the area under the ROC curve, through a square loss.

    That loss is ½E(1 − s₊ + s₋)², over the scores of a positive and a negative row. This game has
    the same minimum, and needs no pairs of rows (Ying, Wen and Lyu, 2016):

        L(w, a, b; α) = ½E(s₋ − a)² + ½E(s₊ − b)² + α·(1 − E s₊ + E s₋) − α²/2 + l2/2·|w|²

    The metrics are `auc`, and `objective`, which is the training value that it minimises. The
    model's threshold gives the training rows as many predicted positives as true ones.
    """

    name = "auc"
    title = "AUC"
    passes_keywords_on = True
    judged_by = "auc"

    def __init__(self, data: Table = SYNTHETIC, **settings: Any) -> None:
        if settings.get("group") is not None:
            raise InputError("problem.group: auc has no groups")
        super().__init__(data, **settings)
        self._sides = self.start.new_tensor([1.0, -1.0])

    def _usual_groups(self, columns: Columns, target: Name) -> Names:
        return None

    def _own_start(self) -> tuple[Tensor, Tensor]:
        return self._shares.new_zeros(2), self._shares.new_zeros(1)

    def _slopes(self, scores: Tensor, own: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        centres, alpha, means = own[..., :2], own[..., 2:], scores @ rows.means
        slopes = scores * rows.means.sum(1) + (alpha * self._sides - centres) @ rows.means.T
        return slopes, torch.cat([centres - means, alpha - 1 - total(means * self._sides)], -1)

    def _loss(self, scores: Tensor, rows: Rows) -> Tensor:
        means = scores @ rows.means
        variances = (scores - means @ rows.means.T.sign()).square() @ rows.means
        return (variances.sum(-1) + (1 + means @ self._sides).square()) / 2

    def _measure(self, scores: Tensor, rows: Rows) -> dict[str, Tensor]:
        """The share of pairs in the right order, where a tie counts as half."""
        positive = rows.signs > 0
        negatives = torch.where(positive, torch.inf, scores).sort(-1)[0]
        below = sum(torch.searchsorted(negatives, scores, side=side) for side in ("left", "right"))
        in_order = (positive * below).sum(-1).to(scores.dtype) / 2
        return {"auc": in_order / (positive.sum() * (~positive).sum())}

    def _lipschitz(self) -> float:
        return 2 * self._spread + 1

    def stepsizes(self) -> dict[str, Power]:
        return decaying_stepsizes(self, 30)

    def _to_keep(self, x: Tensor) -> Tensor:
        """The loss leaves the last bias free. Set so, each class is predicted as often as seen."""
        weights, scores = super()._to_keep(x).clone(), self._score(x, self._parts["train"])[0]
        weights[:, -1] -= torch.from_numpy(np.quantile(scores, float(self._shares[0]), axis=-1))
        return weights
