"""The oracle that the engine hands to a method."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from fractions import Fraction

import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.core.problem import Problem
from saddlelab.optimizers.base import padded

_NUMBERS_AT_ONCE = 2**20

# The streams that a rule may draw from, each named for its count in `Usage`.
STREAMS = ("draws", "uniforms", "normals")
Source = Callable[[str], Tensor]


@dataclass
class Usage:
    """What one trajectory has asked of its oracle."""

    calls: Fraction | int = 0  # one player's part is their share of a call
    products: int = 0
    draws: int = 0
    uniforms: int = 0
    normals: int = 0

    def add(self, other: "Usage", times: int) -> None:
        for count in fields(self):
            vars(self)[count.name] += vars(other)[count.name] * times

    @property
    def whole_calls(self) -> int:
        return math.ceil(self.calls)


def stream_widths(problem: Problem) -> dict[str, int]:
    return dict(zip(STREAMS, (problem.sampler.width, 1, len(problem.start)), strict=True))


def blank_source(problem: Problem, like: Tensor) -> Source:
    """Zeros, for a trial of a rule that must use up no randomness."""
    rows = {name: like.new_zeros(1, 1, width) for name, width in stream_widths(problem).items()}
    return rows.__getitem__


class CountingOracle:
    def __init__(self, problem: Problem, source: Source) -> None:
        self._problem, self._source = problem, source
        self.usage, self.components, self.players = Usage(), problem.components, problem.slices

    def __call__(
        self, x: Tensor, sample: Tensor | None = None, *, player: int | None = None
    ) -> Tensor:
        sample, count = self.draw() if sample is None else sample, len(self.players)
        if player is None:
            self.usage.calls += 1
            return self._problem.sampled_field(x, sample)
        if not isinstance(player, int) or not -count <= player < count:
            raise InputError(f"oracle: player must be from 0 to {count - 1} here, not {player!r}")
        self.usage.calls += Fraction(1, count)
        part = self._problem.player_field(x, sample, player % count)
        return padded(part, self.players[player], x)

    def draw(self) -> Tensor:
        self.usage.draws += 1
        return self._source("draws")

    def uniform(self) -> Tensor:
        self.usage.uniforms += 1
        return self._source("uniforms")

    def normal(self) -> Tensor:
        self.usage.normals += 1
        return self._source("normals")

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        self.usage.products += 1
        return self._problem.vjp(x, sample, vector)

    def mean(self, x: Tensor, count: int) -> Tensor:
        size = max(1, _NUMBERS_AT_ONCE // x.numel())
        parts = (min(size, count - done) for done in range(0, count, size))
        total = torch.zeros_like(x)
        for part in parts:
            total += self._sum(x, torch.stack([self.draw() for _ in range(part)]))
        return total / count

    def whole(self, x: Tensor) -> Tensor:
        indices = torch.arange(self.components, device=x.device).reshape(-1, 1, 1)
        parts = indices.split(max(1, _NUMBERS_AT_ONCE // x.numel()))
        return sum((self._sum(x, self.term(part)) for part in parts), 0 * x) / self.components

    def _sum(self, x: Tensor, samples: Tensor) -> Tensor:
        self.usage.calls += len(samples)
        return self._problem.sampled_field(x.expand(len(samples), *x.shape), samples).sum(0)

    def term(self, index: Tensor) -> Tensor:
        return self._problem.term(index, self.draw)

    def shuffle(self) -> Tensor:
        return torch.stack([self.draw()[..., -1] for _ in range(self.components)], -1).argsort(-1)

    def project(self, x: Tensor) -> Tensor:
        return self._problem.project(x)

    def mirror(self, x: Tensor, step: Tensor) -> Tensor:
        return self._problem.mirror_step(x, step)
