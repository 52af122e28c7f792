"""A problem's field, and the noisy answers that stand for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.basis import Basis
from saddlelab.core.domain import Player
from saddlelab.core.errors import InputError


class Sampler(Protocol):
    """Makes samples, each a row of `width` numbers.

    Filling two blocks must give the same rows as filling one of twice the size. So a sampler
    takes one generator for each law that it draws from.

    One whose `chain` is set also has `link(rows, state)`. That ties one seed's filled rows to those
    before, and gives the state to go on from, as plain data.
    """

    @property
    def width(self) -> int: ...

    @property
    def generators(self) -> int: ...

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None: ...


class Operator(ABC):
    """Points are `[..., n]`: each player's part in turn."""

    sampler: Sampler
    components = 0  # how many terms it has, if it is a finite sum
    compiles = True  # False spares a trace into C that would fail; a set may say so too
    interleaved = False  # whether it is quicker with the trajectories' numbers side by side

    @abstractmethod
    def field(self, x: Tensor) -> Tensor:
        """V(x), with no noise."""

    @abstractmethod
    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor: ...

    def player_field(self, x: Tensor, sample: Tensor, player: Player) -> Tensor:
        """One player's coordinates of `sampled_field`."""
        return self.sampled_field(x, sample)[..., player.coordinates]

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        with torch.enable_grad():
            point = x.detach().requires_grad_()
            field = self.sampled_field(point, sample)
            if not field.requires_grad:  # it is constant
                return 0 * vector
            return torch.autograd.grad(field, point, vector, materialize_grads=True)[0]

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        """A finite sum's sample for each index. A drawn one ends in a uniform number.

        `draw` gives a fresh sample, for a term that has randomness of its own.
        """
        raise InputError("optimizer: needs a finite sum, and this problem is not one")

    def diagonalised(self) -> tuple[Operator, Basis] | None:
        """The same operator in a basis where it costs less, if there is one."""
        return None

    def sample_device(self, x: Tensor) -> torch.device:
        return x.device


def jacobian_norm(operator: Operator, point: Tensor) -> float:
    """Of one sample's field, by power iteration."""
    random, sampler = np.random.default_rng(0), operator.sampler
    drawn = np.empty((1, sampler.width))
    sampler.fill(random.spawn(sampler.generators), drawn)
    x = point.reshape(1, 1, -1)
    sample = torch.from_numpy(drawn)[None].to(operator.sample_device(x), x.dtype)
    vector = torch.from_numpy(random.standard_normal(x.shape)).to(x)
    largest = 0.0
    for _ in range(20):
        vector = operator.vjp(x, sample, vector / vector.norm())
        if not vector.norm() > 0:
            break
        largest = max(largest, float(vector.norm()))
    return largest or 1.0
