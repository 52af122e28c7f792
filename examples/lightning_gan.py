"""A GAN in Lightning, with accumulation, clipping and averaged weights.

It needs `pip install lightning`.
"""

import sys

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import nn
from torch.nn.functional import logsigmoid
from torch.utils.data import DataLoader

from saddlelab.torch_optim import ExtraAdam

torch.manual_seed(0)
torch.set_num_threads(1)  # tensors this small gain nothing from more
DATA = torch.tensor([1.0, -0.5]) + torch.randn(4096, 2) @ torch.tensor([[1.0, 0.5], [0.0, 0.8]])


def network(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, outputs))


class GAN(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.generator, self.critic = network(2), network(1)

    def training_step(self, real: torch.Tensor) -> torch.Tensor:
        fake = self.generator(torch.randn_like(real))
        return (logsigmoid(self.critic(real)) + logsigmoid(-self.critic(fake))).mean()

    def configure_optimizers(self) -> ExtraAdam:
        players: list[dict] = [
            {"params": self.generator.parameters(), "lr": 1e-3},
            {"params": self.critic.parameters(), "lr": 5e-3, "maximize": True},
        ]
        return ExtraAdam(players, one_gradient=True)


gan = GAN()
lightning.Trainer(
    accelerator="cpu",
    max_steps=2000,  # half-steps: 1,000 whole ones
    accumulate_grad_batches=2,
    gradient_clip_val=1.0,
    callbacks=EMAWeightAveraging(decay=0.995),  # the model ends with the average in it
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
).fit(gan, DataLoader(DATA, batch_size=128, shuffle=True))

with torch.no_grad():
    fake = gan.generator(torch.randn(20_000, 2))
mean_error = (fake.mean(0) - DATA.mean(0)).norm().item()
covariance_error = (fake.T.cov() - DATA.T.cov()).norm().item()
print(f"error in the mean: {mean_error:.3f}; in the covariance: {covariance_error:.3f}")

plt.figure(figsize=(5, 3.4), layout="constrained")
plt.scatter(*DATA[:800].T, s=5, alpha=0.6, label="data")
plt.scatter(*fake[:800].T, s=5, alpha=0.6, label="generated")
plt.legend(markerscale=3)
plt.savefig("lightning_gan.png", dpi=150)
if not (mean_error < 0.1 and covariance_error < 0.2):
    sys.exit("did not converge")
