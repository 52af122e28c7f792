from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from saddlelab.core.power import Power
from saddlelab.core.sets import Simplex
from saddlelab.problems.tasks.scorer import error_chance, logistic_loss
from saddlelab.problems.tasks.task import Rows, Task, accuracies, decaying_stepsizes


class GroupDRO(Task):
    """L(w, q) = Σ q_g · loss_g(w) + l2/2·|w|², with q on the simplex (Sagawa et al., 2020).

    loss_g is group g's mean logistic loss, so the model minimises that of the worst group. The
    metrics are `worst_group_loss`, `worst_group_accuracy`, `accuracy`, and the training
    `objective`. On a small table that is nearly separable, a run ends a few percent above the
    optimum.
    """

    name = "group_dro"
    title = "group DRO"
    judged_by = "worst_group_loss"
    sets = (None, Simplex())

    def _own_start(self) -> tuple[Tensor, Tensor]:
        return self._shares[:0], torch.full_like(self._shares, 1 / len(self.groups))

    def _slopes(self, scores: Tensor, own: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        margins = rows.signs * scores
        slopes = -rows.signs * error_chance(margins) * (own @ rows.means.T)
        return slopes, -(logistic_loss(margins) @ rows.means)

    def loss(self, scores: Tensor, rows: Rows) -> Tensor:
        return (logistic_loss(rows.signs * scores) @ rows.means).amax(-1)

    def terms(self, scores: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        losses = softplus(-rows.signs * scores) @ rows.means
        return losses.new_zeros(()), losses, losses

    def _measure(self, scores: Tensor, rows: Rows) -> dict[str, Tensor]:
        overall, by_group = accuracies(scores, rows)
        return {
            "worst_group_loss": self.loss(scores, rows),
            "worst_group_accuracy": by_group.amin(-1),
            "accuracy": overall,
        }

    def stepsizes(self) -> dict[str, Power]:
        # The nearer the classes are to separable, the flatter the loss, and the less the noise.
        return decaying_stepsizes(self, min(500, 40 / self.plain["train_worst_group_loss"]))

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        pairs = zip(self.groups, self.domain.split(x)[1].mean(0).tolist(), strict=True)
        weights = ", ".join(f"{name!r} {weight:.2f}" for name, weight in pairs if weight >= 0.005)
        return super().conclusions(x) | {"findings": f"The groups' weights: {weights}."}
