import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from saddlelab.core.errors import check_number
from saddlelab.core.power import Power
from saddlelab.core.problem import Hints
from saddlelab.game.game import Game
from saddlelab.game.metric import Metric

_MODES, _RADIUS, _SPREAD, _LATENT, _PENALTY = 8, 2.0, 0.05, 8, 0.1
_ANGLES = torch.arange(_MODES, dtype=torch.float64) * 2 * math.pi / _MODES
_CENTRES = _RADIUS * torch.stack([_ANGLES.cos(), _ANGLES.sin()], 1)
_JUDGED, _NEAR = 2000, 3 * _SPREAD
_PIXELS, _VIEW = 160, 2.6


class RingGAN(Game):
    """A Wasserstein GAN with a one-sided gradient penalty, on 8 Gaussians around a circle.

    The Gaussians have standard deviation 0.05, and the circle has radius 2. Each network has two
    hidden layers, and each seed has its own first weights. The penalty's weight is 0.1.
    Simultaneous steps need a faster critic, so the default stepsizes and ranges include a `ratio`.
    Each job draws `samples.png`.

    The metrics judge 2,000 samples, and higher is better. A sample is good within 3 standard
    deviations of a centre.

    - `coverage` is the share of good samples, with each mode counted only up to 1/8. A collapse
      onto one mode scores at most 0.125.
    - `modes` counts the modes that have a fifth of their due in good samples.
    - `good_share` is the share of good samples.
    """

    name = "ring_gan"
    title = "ring GAN"
    hints = Hints(unequal_players=True)

    def __init__(self, *, hidden: int = 32, batch: int = 128) -> None:
        for key, value in (("hidden", hidden), ("batch", batch)):
            check_number(f"problem.{key}", value, at_least=1, at_most=4096, whole=True)
        self._size = int(batch)
        metrics = {"coverage": _coverage, "modes": _modes, "good_share": _good_share}
        super().__init__(
            lambda: _network(_LATENT, int(hidden), 2),
            lambda: _network(2, int(hidden), 1),
            loss=(_generator_loss, _critic_loss),
            sample=self._sample,
            metrics={name: Metric(f, higher_is_better=True) for name, f in metrics.items()},
        )

    def stepsizes(self) -> dict[str, Power]:
        """Simultaneous steps find the modes only if the critic is the faster."""
        plain, adam = Power(0.01, 0.01, 0.0, 0.5, 999.0, 10.0), Power(0.01, 0.01, 0.5, 0.5, 199.0)
        return {
            **dict.fromkeys(("dseg", "og"), plain),
            **dict.fromkeys(("extra_adam", "optimistic_adam"), replace(adam, ratio=3.0)),
            "adam": Power(0.003, 0.003, 0.5, 0.5, 199.0, 3.0),
            "alt_adam": adam,
        }

    def _sample(self) -> tuple[Tensor, Tensor, Tensor]:
        centres = _CENTRES[torch.randint(_MODES, (self._size,))]
        real = centres + _SPREAD * torch.randn(self._size, 2)
        return real, torch.randn(self._size, _LATENT), torch.rand(self._size, 1)

    def pictures(self, x: Tensor) -> dict[str, np.ndarray]:
        """The samples in black, over a grey disc for each mode."""
        samples = self._inspect(_generate, x).cpu().numpy()
        edges = np.linspace(-_VIEW, _VIEW, _PIXELS + 1)
        counts = np.histogram2d(samples[:, 1], samples[:, 0], (edges, edges))[0]
        pixels = np.stack(np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2), -1)
        near = np.linalg.norm(pixels[:, :, None] - _CENTRES.numpy(), axis=-1).min(-1) < _NEAR
        return {"samples": np.flipud((1 - 0.2 * near) * 0.45**counts)}


def _network(inputs: int, hidden: int, outputs: int) -> nn.Module:
    layers = (nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU())
    return nn.Sequential(*layers, nn.Linear(hidden, outputs))


def _generator_loss(generator: nn.Module, critic: nn.Module, batch: tuple[Tensor, ...]) -> Tensor:
    return -critic(generator(batch[1])).mean()


def _critic_loss(generator: nn.Module, critic: nn.Module, batch: tuple[Tensor, ...]) -> Tensor:
    real, latent, blend = batch
    fake = generator(latent).detach()
    excess = (_slope(critic, torch.lerp(fake, real, blend)).norm(dim=-1) - 1).clamp(0)
    return critic(fake).mean() - critic(real).mean() + _PENALTY * excess.square().mean()


def _slope(critic: Any, x: Tensor) -> Tensor:
    """The critic's gradient in its input, written out, which a short run takes with no trace."""
    first = critic[0](x)
    second = critic[2](first.relu())
    return ((((second > 0) * critic[4].weight) @ critic[2].weight) * (first > 0)) @ critic[0].weight


def _generate(generator: nn.Module, critic: nn.Module) -> Tensor:
    return generator(torch.randn(_JUDGED, _LATENT).to(next(generator.parameters())))


def _shares(generator: nn.Module, critic: nn.Module) -> Tensor:
    """Each mode's good samples, as a share of all samples."""
    samples = _generate(generator, critic)
    return (torch.cdist(samples, _CENTRES.to(samples)) < _NEAR).sum(0).to(samples) / _JUDGED


def _coverage(generator: nn.Module, critic: nn.Module) -> Tensor:
    return _shares(generator, critic).clamp(max=1 / _MODES).sum()


def _modes(generator: nn.Module, critic: nn.Module) -> Tensor:
    return (_shares(generator, critic) >= 0.2 / _MODES).sum()


def _good_share(generator: nn.Module, critic: nn.Module) -> Tensor:
    return _shares(generator, critic).sum()
