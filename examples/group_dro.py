"""Group DRO: a network minimises the groups' losses, under weights that an adversary picks."""

import sys

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from saddlelab.torch_optim import DSEG

torch.manual_seed(0)
torch.set_num_threads(1)  # tensors this small gain nothing from more
SHARES = torch.tensor([0.6, 0.35, 0.05])
SHORTCUT = torch.tensor([2.0, 1.0, -2.0])  # how a second feature follows the label, by group


def sample(size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Features and labels, with a row for each group."""
    labels = torch.randint(2, (3, size)).float()
    centres = torch.stack([torch.ones(3), SHORTCUT], dim=1)[:, None]
    return (2 * labels[..., None] - 1) * centres + torch.randn(3, size, 2), labels


def group_accuracies(robust: bool) -> torch.Tensor:
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(1))
    weights = SHARES.clone().requires_grad_(robust)
    players: list[dict] = [
        {"params": model.parameters()},
        {"params": [weights], "maximize": True, "constraint": "simplex", "lr": 0.02},
    ]
    optimizer = DSEG(players, lr=0.1, explore_lr=0.2, one_gradient=True)
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.99))
    for _ in range(2000):
        features, labels = sample(64)
        losses = binary_cross_entropy_with_logits(model(features), labels, reduction="none")
        optimizer.zero_grad()
        (weights @ losses.mean(1)).backward()
        optimizer.step()
        if optimizer.at_leading_point:
            average.update_parameters(model)

    features, labels = sample(10_000)
    accuracies = ((average(features) > 0) == labels).float().mean(1)
    print(f"weights {weights.detach().numpy().round(2)}: accuracies {accuracies.numpy().round(2)}")
    return accuracies


plain, robust = group_accuracies(robust=False), group_accuracies(robust=True)
print(f"worst group's accuracy: {plain.min():.2f} plain, {robust.min():.2f} with group DRO")

plt.figure(figsize=(5, 3.4), layout="constrained")
plt.bar(torch.arange(3) - 0.2, plain, 0.4, label="plain training")
plt.bar(torch.arange(3) + 0.2, robust, 0.4, label="group DRO")
plt.xticks(range(3), [f"{share:.0%} of the data" for share in SHARES])
plt.ylabel("each group's accuracy")
plt.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
plt.savefig("group_dro.png", dpi=150)
if not robust.min() > max(0.8, plain.min() + 0.2):
    sys.exit("the worst group did not gain")
