"""A problem of your own: fit a model that stays fair across two groups.

Commands take it too:
`saddlelab run problem=custom problem.factory=examples/game.py:make`
"""

import torch
from torch import nn

from saddlelab import Game, Metric, solve


def make(batch: int = 32):
    inputs = torch.randn(500, 3)
    group = (inputs[:, 0] + torch.randn(500) > 0).to(inputs.dtype)
    targets = inputs.sum(1) + group
    weights = 2 * (group - group.mean())  # so that `gap` compares the groups' mean predictions

    def gap(model, rows):
        return (weights[rows] * model(inputs[rows]).squeeze(1)).mean()

    def lagrangian(model, multiplier, rows):
        error = (model(inputs[rows]).squeeze(1) - targets[rows]).square().mean()
        return error / 2 + multiplier * gap(model, rows)

    def gap2(model, multiplier):
        return gap(model, slice(None)) ** 2

    return Game(
        min_player=nn.Linear(3, 1),
        max_player=torch.zeros(()),
        loss=lagrangian,
        sample=lambda: torch.randint(len(inputs), (batch,)),
        metrics={"gap2": Metric(gap2, higher_is_better=False, log=True)},
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    result = solve(make(), "dseg", steps=1000, seeds=3)
    print(result)
    result.save("game.png")
    assert result.mean()[-1] < 0.01, "the groups' predictions should have drawn level"
