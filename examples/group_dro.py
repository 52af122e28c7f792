"""Group DRO: a network minimises the groups' losses, under weights that an adversary picks."""

import sys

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


def worst_accuracy(robust: bool) -> float:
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
    return accuracies.min().item()


plain, robust = worst_accuracy(robust=False), worst_accuracy(robust=True)
print(f"worst group's accuracy: {plain:.2f} plain, {robust:.2f} with group DRO")
if not robust > max(0.8, plain + 0.2):
    sys.exit("the worst group did not gain")
