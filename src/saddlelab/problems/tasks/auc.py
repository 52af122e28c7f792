from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from saddlelab.core.errors import InputError, check_choice
from saddlelab.core.power import Power
from saddlelab.data.dataset import Dataset
from saddlelab.data.examples import Name, Names
from saddlelab.data.tables import SYNTHETIC, Columns, Table
from saddlelab.problems.tasks.scorer import cuts, error_chance, total
from saddlelab.problems.tasks.task import Rows, Task, decaying_stepsizes


class AUC(Task):
    """A classifier that raises the area under the ROC curve, through a surrogate loss.

    The `square` one is ½E(1 − s₊ + s₋)², over the scores of a positive and a negative row. This
    game has the same minimum, and needs no pairs of rows (Ying, Wen and Lyu, 2016):

        L(w, a, b; α) = ½E(s₋ − a)² + ½E(s₊ − b)² + α·(1 − E s₊ + E s₋) − α²/2 + l2/2·|w|²

    A square also punishes pairs that are far in the right order, so the `logistic` surrogate
    usually ranks better. It weighs the classes alike, which bounds the logistic loss of the pairs
    (Kotłowski, Dembczyński and Hüllermeier, 2011). It has no second player:

        L(w) = ½E log(1 + exp(−s₊)) + ½E log(1 + exp(s₋)) + l2/2·|w|²

    The metrics are `auc`, and `objective`, which is the training value that it minimises. The
    model's threshold lies between two different scores. It gives the training rows as many
    predicted positives as true ones, or as near to that as ties allow.
    """

    name = "auc"
    title = "AUC"
    passes_keywords_on = True
    judged_by = "auc"

    def __init__(
        self, data: Table | Dataset = SYNTHETIC, *, surrogate: str = "square", **settings: Any
    ) -> None:
        if settings.get("group") is not None:
            raise InputError("problem.group: auc has no groups")
        check_choice("problem.surrogate", surrogate, ("square", "logistic"))
        self._is_square = surrogate == "square"
        super().__init__(data, **settings)
        self._sides = self.start.new_tensor([1.0, -1.0])

    def _usual_groups(self, columns: Columns, target: Name) -> Names:
        return None

    def _own_start(self) -> tuple[Tensor, Tensor]:
        return self._shares.new_zeros(2 * self._is_square), self._shares.new_zeros(
            1 * self._is_square
        )

    def _slopes(self, scores: Tensor, own: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        if not self._is_square:
            return -rows.signs * error_chance(rows.signs * scores) * rows.means.sum(1) / 2, own
        centres, alpha, means = own[..., :2], own[..., 2:], scores @ rows.means
        slopes = scores * rows.means.sum(1) + (alpha * self._sides - centres) @ rows.means.T
        return slopes, torch.cat([centres - means, alpha - 1 - total(means * self._sides)], -1)

    def loss(self, scores: Tensor, rows: Rows) -> Tensor:
        if not self._is_square:
            return (softplus(-rows.signs * scores) @ rows.means).mean(-1)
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
        return 2 * self._spread + 1 if self._is_square else super()._lipschitz()

    def stepsizes(self) -> dict[str, Power]:
        return decaying_stepsizes(self, 30 if self._is_square else 100)

    def _to_keep(self, x: Tensor) -> Tensor:
        """The area leaves the last bias free."""
        weights, positives = super()._to_keep(x).clone(), self.training.sizes[1]
        for own, scores in zip(weights, self.score(x, self.training)[0].numpy(), strict=True):
            thresholds, is_clear = cuts(scores)
            counts = np.flatnonzero(is_clear)
            own[-1] -= thresholds[counts[np.abs(counts - positives).argmin()]]
        return weights
