"""Train a network whose rate of positive predictions differs by at most 0.05 between two groups.

`Lagrangian` finds the multipliers, so there is no rate or penalty to tune.
"""

import sys

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

from saddlelab.torch_optim import Constraint, Lagrangian

torch.manual_seed(0)
torch.set_num_threads(1)  # tensors this small gain nothing from more
BOUND, EPOCHS = 0.05, 150
group = torch.rand(4096) < 0.4
x = torch.randn(4096, 6) + 0.3 * group[:, None]
y = (x.sum(1) + torch.randn(4096) > 0.5).float()
x = torch.cat([x, group[:, None]], dim=1)


def gaps(rate: torch.Tensor, member: torch.Tensor) -> torch.Tensor:
    """Each group's rate less the other's. It is NaN if a group is absent, and then sits out."""
    gap = rate[member].mean() - rate[~member].mean()
    return torch.stack([gap, -gap])


model = nn.Sequential(nn.Linear(7, 16), nn.ReLU(), nn.Linear(16, 1), nn.Flatten(0))
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
lagrangian = Lagrangian(model.parameters())
history = []
for _ in range(EPOCHS):
    for rows in torch.randperm(len(x)).split(512):
        score = model(x[rows])
        loss = binary_cross_entropy_with_logits(score, y[rows])
        # A rate has no gradient, so the weights follow that of the mean sigmoid.
        exact, smooth = (gaps(rate, group[rows]) for rate in ((score > 0).float(), score.sigmoid()))
        parity = Constraint(exact - BOUND, surrogate=smooth)
        optimizer.zero_grad()
        lagrangian(loss, inequalities={"parity": parity}).backward()
        optimizer.step()
    scheduler.step()
    predicted = (model(x) > 0).float()
    history.append([gaps(predicted, group).max(), lagrangian.multipliers["parity"].max()])

gap, accuracy = history[-1][0], (predicted == y).float().mean()
print(f"gap: {gap:.4f} (the bound is {BOUND}; the labels' is {gaps(y, group).max():.2f})")
print(f"accuracy: {accuracy:.3f}")

_, (left, right) = plt.subplots(1, 2, figsize=(6.5, 2.8), layout="constrained")
left.plot([gap for gap, _ in history], label="on all training rows")
left.axhline(BOUND, color="0.4", linestyle="--", label="the bound")
left.set(xlabel="epoch", ylabel="gap between the rates")
left.legend()
right.plot([multiplier for _, multiplier in history])
right.set(xlabel="epoch", ylabel="multiplier")
plt.savefig("fair_network.png", dpi=150)
if not (abs(gap - BOUND) < 0.005 and accuracy > 0.8):
    sys.exit("did not meet the bound")
