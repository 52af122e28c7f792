"""Games as a user would write them, and the plain PyTorch loop that they would otherwise have."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn
from torch.nn.functional import softplus

from saddlelab import Game, torch_optim

GAMMA, ETA = 0.02, 0.01
FEATURES = ("penalty", "dropout", "batchnorm", "spectral")


class Parts(NamedTuple):
    players: tuple
    loss: Callable
    sample: Callable | None
    metric: Callable
    sigma: float = 0.0

    def game(self):
        keys = {"loss": self.loss, "sample": self.sample, "sigma": self.sigma}
        return Game(*self.players, **keys, metrics={"error": self.metric})

    def weights(self):
        return [[*p.parameters()] if isinstance(p, nn.Module) else [p] for p in self.players]


def gan(feature=None, device="cpu"):
    """Two 3-layer tanh networks of width 32, on batches of 64."""

    def network(inputs, outputs, layer=nn.Linear, between=list):
        first, second = [layer(inputs, 32), *between()], [layer(32, 32), *between()]
        return nn.Sequential(*first, nn.Tanh(), *second, nn.Tanh(), layer(32, outputs))

    def loss(generator, critic, batch):
        real, fake = batch[0], generator(batch[1])
        value = -softplus(-critic(real)).mean() - softplus(critic(fake)).mean()
        if feature == "penalty":
            between = torch.lerp(real, fake, torch.rand(64, 1)).detach().requires_grad_()
            (slope,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
            value = value - (slope.norm(dim=1) - 1).square().mean()
        return value

    def sample():
        return 1 + 0.5 * torch.randn(64, 2, device=device), torch.randn(64, 8, device=device)

    def error(generator, critic):
        return (generator(torch.randn(64, 8, device=device)).mean(0) - 1).square().sum()

    torch.manual_seed(0)
    of_generator = {"batchnorm": {"between": lambda: [nn.BatchNorm1d(32)]}}
    of_critic = {
        "dropout": {"between": lambda: [nn.Dropout(0.2)]},
        "spectral": {"layer": lambda *sizes: nn.utils.spectral_norm(nn.Linear(*sizes))},
    }
    players = (
        network(8, 2, **of_generator.get(feature, {})).to(device),
        network(2, 1, **of_critic.get(feature, {})).to(device),
    )
    return Parts(players, loss, sample, error)


def formula(noise="sigma"):
    """`noise` says how the user gives it: as `sigma`, by `sample`, or within the `loss`."""

    def draw():
        return 0.1 * torch.randn(2)

    def loss(x, y, batch):
        value = x * y + 0.1 * x**2 - 0.05 * y**4
        if noise == "sigma":
            return value
        shift = draw() if noise == "loss" else batch
        return value + shift[0] * x + shift[1] * y

    players, sample = (torch.ones(1), torch.ones(1)), draw if noise == "sample" else None
    return Parts(players, loss, sample, lambda x, y: x**2 + y**2, 0.1 * (noise == "sigma"))


def convolutional(device="cpu"):
    """A DCGAN of 10⁷ parameters, on batches of 16 images of 32 × 32."""

    def block(layer):
        return layer, nn.BatchNorm2d(layer.out_channels), nn.LeakyReLU(0.2)

    def up(inputs, outputs):
        return nn.ConvTranspose2d(inputs, outputs, 4, 2, 1)

    def down(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 4, 2, 1)

    def loss(generator, critic, batch):
        return -softplus(-critic(batch[0])).mean() - softplus(critic(generator(batch[1]))).mean()

    def sample():
        return torch.randn(16, 3, 32, 32, device=device), torch.randn(16, 100, 1, 1, device=device)

    torch.manual_seed(0)
    first = block(nn.ConvTranspose2d(100, 672, 4))
    generator = nn.Sequential(*first, *block(up(672, 336)), *block(up(336, 168)), up(168, 3))
    last = block(down(336, 672))
    critic = nn.Sequential(
        *block(down(3, 168)), *block(down(168, 336)), *last, nn.Conv2d(672, 1, 4)
    )
    players = generator.to(device), critic.to(device)
    return Parts(players, loss, sample, lambda g, c: g[-1].bias.square().sum())


def transformer():
    """An encoder of 10⁷ parameters, against a shift of its inputs: 16 sequences of 32."""

    def loss(model, shift, batch):
        return (model(batch[0] + shift) - batch[1]).square().mean() - shift.square().sum()

    def sample():
        return torch.randn(16, 32, 384), torch.randn(16, 32, 384)

    torch.manual_seed(0)
    layers = (nn.TransformerEncoderLayer(384, 6, 1536, batch_first=True) for _ in range(6))
    players = nn.Sequential(*layers), torch.zeros(384)
    return Parts(players, loss, sample, lambda model, shift: shift.square().sum())


def make(kind: str = "gan"):
    """For problem.factory."""
    return {"gan": gan, "formula": formula}[kind]().game()


def plain_loop(parts, steps, recorded=()):
    """DSEG by hand. Returns the metric at the `recorded` steps."""
    first, second = parts.weights()
    weights = [weight.requires_grad_() for weight in first + second]
    signs, curve = [-1] * len(first) + [1] * len(second), []
    for step in range(1, steps + 1):
        start = [weight.detach().clone() for weight in weights]
        for size in (GAMMA, ETA):
            batch = parts.sample() if parts.sample else None
            gradients = torch.autograd.grad(parts.loss(*parts.players, batch), weights)
            with torch.no_grad():
                for weight, old, slope, sign in zip(weights, start, gradients, signs, strict=True):
                    noisy = slope + parts.sigma * torch.randn_like(slope) if parts.sigma else slope
                    torch.add(old, noisy, alpha=sign * size, out=weight)
        if step in recorded:
            with torch.no_grad():
                curve.append(parts.metric(*parts.players).item())
    return curve


def optimizer_loop(parts, steps):
    first, second = ([w.requires_grad_() for w in own] for own in parts.weights())
    groups = [{"params": first}, {"params": second, "maximize": True}]
    optimizer = torch_optim.DSEG(groups, lr=ETA, explore_lr=GAMMA)

    def closure():
        optimizer.zero_grad()
        parts.loss(*parts.players, parts.sample()).backward()

    for _ in range(steps):
        optimizer.step(closure)
