from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from saddlelab.core.errors import check_number
from saddlelab.core.generators import seeded
from saddlelab.core.power import Power
from saddlelab.game.game import Game
from saddlelab.game.metric import Metric

_LATENT, _PIXELS, _HELD_OUT = 16, 64, 497


class DigitsGAN(Game):
    """A Wasserstein GAN with a gradient penalty, on scikit-learn's 8×8 digits.

    Each network has one hidden layer, and trains on 1,300 digits. The metric `frechet` is the
    Fréchet distance from 1,000 samples to the other 497 digits, in pixels scaled to [0, 1]. Each
    job draws `samples.png`. With several seeds on a busy machine, set `OMP_NUM_THREADS=1`, or
    torch's threads wait for each other.
    """

    name = "digits_gan"
    title = "digits GAN"

    def __init__(
        self, *, hidden: int = 128, batch: int = 64, penalty: float = 1.0, seed: int = 0
    ) -> None:
        from sklearn.datasets import load_digits

        for key, value in (("hidden", hidden), ("batch", batch)):
            check_number(f"problem.{key}", value, at_least=1, at_most=4096, whole=True)
        check_number("problem.penalty", penalty, at_least=0)
        check_number("problem.seed", seed, at_least=0, whole=True)
        images = np.random.default_rng(0).permutation(load_digits().data / 16)
        self._train = torch.from_numpy(images[_HELD_OUT:]).float()
        held_out = images[:_HELD_OUT]
        values, vectors = np.linalg.eigh(np.cov(held_out.T))
        self._mean = torch.from_numpy(held_out.mean(0))
        self._root = torch.from_numpy(vectors * np.sqrt(values.clip(0)))
        self._size, self._penalty = int(batch), penalty
        with seeded(int(seed)):
            generator = nn.Sequential(
                nn.Linear(_LATENT, hidden), nn.ReLU(), nn.Linear(hidden, _PIXELS), nn.Sigmoid()
            )
            critic = nn.Sequential(nn.Linear(_PIXELS, hidden), nn.ReLU(), nn.Linear(hidden, 1))
        super().__init__(
            generator,
            critic,
            loss=self._loss,
            sample=self._sample,
            metrics={"frechet": Metric(self._frechet, higher_is_better=False, log=True)},
        )

    def stepsizes(self) -> dict[str, Power]:
        adams = ("adam", "extra_adam", "optimistic_adam", "alt_adam")
        return {
            "dseg": Power(0.1, 0.05, 0.0, 0.5, 999.0),
            "og": Power(0.05, 0.05, 0.0, 0.5, 999.0),
            **dict.fromkeys(adams, Power(2e-3, 2e-3, 0.5, 0.5, 999.0)),
        }

    def _sample(self) -> tuple[Tensor, Tensor, Tensor]:
        rows = torch.randint(len(self._train), (self._size,))
        real = self._train.index_select(0, rows)
        return real, torch.randn(self._size, _LATENT), torch.rand(self._size, 1)

    def _loss(self, generator: nn.Module, critic: Any, batch: tuple[Tensor, ...]) -> Tensor:
        real, latent, blend = batch
        of_real, of_fake = critic[0](real), critic[0](generator(latent))
        # The first layer is affine, so this is its output between the two images.
        active = torch.lerp(of_fake, of_real, blend) > 0
        slope = (active * critic[2].weight) @ critic[0].weight
        penalty = (slope.norm(dim=-1) - 1).square().mean()
        gap = (of_real.relu() - of_fake.relu()).mean(0)
        return (gap * critic[2].weight).sum() - self._penalty * penalty

    def _frechet(self, generator: nn.Module, critic: nn.Module) -> Tensor:
        fake, root = _generate(generator, 1000).cpu().double(), self._root
        centred = fake - fake.mean(0)
        covariance = centred.T @ centred / (len(fake) - 1)
        squares = torch.linalg.eigvalsh(root.T @ covariance.nan_to_num() @ root)
        spread = covariance.diag().sum() + root.square().sum() - 2 * squares.clamp(0).sqrt().sum()
        return (fake.mean(0) - self._mean).square().sum() + spread

    def pictures(self, x: Tensor) -> dict[str, np.ndarray]:
        digits = self._inspect(lambda generator, _: _generate(generator, 72), x).cpu()
        framed = nn.functional.pad(digits.reshape(6, 12, 8, 8), (1, 1, 1, 1))
        return {"samples": 1 - framed.permute(0, 2, 1, 3).reshape(60, 120).numpy()}


def _generate(generator: nn.Module, count: int) -> Tensor:
    return generator(torch.randn(count, _LATENT).to(generator[0].weight))  # type: ignore[index]
