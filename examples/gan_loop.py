"""Fit a two-dimensional Gaussian with a Wasserstein GAN, in a plain PyTorch loop."""

import sys

import matplotlib.pyplot as plt
import torch
from torch import nn

from saddlelab.torch_optim import DSEG, PowerLR

torch.manual_seed(0)
torch.set_num_threads(1)  # tensors this small gain nothing from more
MEAN = torch.tensor([1.0, -0.5])
ROOT = torch.tensor([[1.0, 0.0], [0.5, 0.8]])
BATCH = 256

generator = nn.Linear(2, 2)
critic = nn.Linear(6, 1, bias=False)


def score(points: torch.Tensor) -> torch.Tensor:
    """The critic is quadratic, so it can tell means and covariances apart."""
    products = (points[:, :, None] * points[:, None, :]).flatten(1)
    return critic(torch.cat([points, products / 2], dim=1)).mean()


players: list[dict] = [
    {"params": generator.parameters()},
    {"params": critic.parameters(), "maximize": True},
]
optimizer = DSEG(players, lr=0.1, explore_lr=0.3)
scheduler = PowerLR(optimizer, r_gamma=0.0, r_eta=0.7, offset=99)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    # Drawn in here, so that each half-step has a fresh batch.
    real = MEAN + torch.randn(BATCH, 2) @ ROOT.T
    fake = generator(torch.randn(BATCH, 2))
    loss = score(real) - score(fake)
    loss.backward()
    return loss


for _ in range(2000):
    optimizer.step(closure)
    scheduler.step()

mean_error = (generator.bias - MEAN).norm().item()
covariance_error = (generator.weight @ generator.weight.T - ROOT @ ROOT.T).norm().item()
print(f"error in the mean: {mean_error:.3f}; in the covariance: {covariance_error:.3f}")

noise = torch.randn(2, 800, 2)
plt.figure(figsize=(5, 3.4), layout="constrained")
plt.scatter(*(MEAN + noise[0] @ ROOT.T).T, s=5, alpha=0.6, label="data")
plt.scatter(*generator(noise[1]).detach().T, s=5, alpha=0.6, label="generated")
plt.legend(markerscale=3)
plt.savefig("gan_loop.png", dpi=150)
if not (mean_error < 0.1 and covariance_error < 0.1):
    sys.exit("did not converge")
