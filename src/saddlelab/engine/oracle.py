"""The oracle that the engine hands to a method."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number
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

    def add(self, other: "Usage", times: int = 1) -> None:
        for name, count in vars(other).items():
            vars(self)[name] += count * times

    @property
    def cost(self) -> Fraction | int:
        """What counts against a budget."""
        return self.calls + self.products

    @property
    def whole_calls(self) -> int:
        return math.ceil(self.calls)


class OutOfCalls(BaseException):
    """The budget is spent. It is no `Exception`, so that no rule catches it."""


def stream_widths(problem: Problem) -> dict[str, int]:
    return dict(zip(STREAMS, (problem.operator.sampler.width, 1, len(problem.start)), strict=True))


def blank_source(problem: Problem, like: Tensor) -> Source:
    """Zeros, for a trial of a rule that must use up no randomness."""
    rows = {name: like.new_zeros(1, 1, width) for name, width in stream_widths(problem).items()}
    return rows.__getitem__


def _aligned(*given: Tensor) -> Sequence[Tensor]:
    """Where one is a stack, with axes before [settings, seeds, n], all get those axes."""
    if all(len(tensor.shape) <= 3 for tensor in given):
        return given
    stack = np.broadcast_shapes(*(tensor.shape[:-3] for tensor in given))
    return [tensor.expand(*stack, *tensor.shape[-3:]) for tensor in given]


class CountingOracle:
    """It counts on from `usage`, and makes no call that would go over `budget`."""

    def __init__(
        self,
        problem: Problem,
        source: Source,
        usage: Usage | None = None,
        budget: int | None = None,
        trajectories: int = 1,
    ) -> None:
        self._operator, self._domain, self._scale = problem.operator, problem.domain, problem.scale
        self._source, self._budget, self._trajectories = source, budget, trajectories
        self.usage = Usage(**vars(usage)) if usage else Usage()
        self.components, self.players = self._operator.components, self._domain.slices
        self.sets = tuple(player.geometry for player in self._domain.players)
        self.penalised = self._domain.penalised

    def spend(self, more: Usage) -> None:
        self.usage.add(more)
        self._count()

    def _count(self, calls: Fraction | int = 0, products: int = 0) -> None:
        self.usage.calls += calls
        self.usage.products += products
        if self._budget and self.usage.cost > self._budget:
            raise OutOfCalls

    def _questions(self, *given: Tensor) -> int:
        """For each trajectory. A rule may put several points or samples in one call."""
        axes = zip_longest(*(tensor.shape[-2::-1] for tensor in given), fillvalue=1)
        return max(1, math.prod(map(max, axes)) // self._trajectories)

    def _scaled(self, answer: Tensor) -> Tensor:
        return answer if self._scale == 1 else self._scale * answer

    def __call__(
        self, x: Tensor, sample: Tensor | None = None, *, player: int | None = None
    ) -> Tensor:
        x, sample = _aligned(x, self.draw() if sample is None else sample)
        if player is not None:
            return padded(self.part(x, player, sample), self.players[player], x)
        self._count(self._questions(x, sample))
        return self._scaled(self._operator.sampled_field(x, sample))

    def part(self, x: Tensor, player: int, sample: Tensor | None = None) -> Tensor:
        x, sample = _aligned(x, self.draw() if sample is None else sample)
        if not isinstance(player, int) or not -(count := len(self.players)) <= player < count:
            last = len(self.players) - 1
            raise InputError(f"oracle: player must be from 0 to {last} here, not {player!r}")
        self._count(Fraction(self._questions(x, sample), count))
        return self._scaled(self._operator.player_field(x, sample, self._domain.players[player]))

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
        x, sample, vector = _aligned(x, sample, vector)
        self._count(products=self._questions(x, sample, vector))
        return self._scaled(self._operator.vjp(x, sample, vector))

    def _charged_for_mean(self, x: Tensor, count: int | Tensor) -> int:
        number = count.item() if isinstance(count, Tensor) else count
        check_number("oracle.mean: count", number, at_least=1, whole=True)
        self._count(int(number) * self._questions(x))
        return int(number)

    def mean(self, x: Tensor, count: int) -> Tensor:
        count = self._charged_for_mean(x, count)
        size = max(1, _NUMBERS_AT_ONCE // x.numel())
        parts = (min(size, count - done) for done in range(0, count, size))
        return self._mean(x, (torch.stack([self.draw() for _ in range(n)]) for n in parts), count)

    def whole(self, x: Tensor) -> Tensor:
        self._count(self.components * self._questions(x))
        indices = torch.arange(self.components, device=self._operator.sample_device(x))
        parts = indices.reshape(-1, 1, 1).split(max(1, _NUMBERS_AT_ONCE // x.numel()))
        return self._mean(x, map(self.term, parts), self.components)

    def _mean(self, x: Tensor, stacks: Iterable[Tensor], count: int) -> Tensor:
        shared = (None,) * (x.ndim - 3)  # by the points of a stack
        fields = (self._operator.sampled_field(*_aligned(x, s[:, *shared])) for s in stacks)
        return sum((self._scaled(field).sum(0) for field in fields), torch.zeros_like(x)) / count

    def term(self, index: Tensor | int) -> Tensor:
        if isinstance(index, int | np.integer):
            index = torch.tensor([[index]])
        return self._operator.term(index, self.draw)

    def shuffle(self) -> Tensor:
        return torch.stack([self.draw()[..., -1] for _ in range(self.components)], -1).argsort(-1)

    def project(self, x: Tensor) -> Tensor:
        return self._domain.project(x)

    def prox(self, x: Tensor, size: Tensor | float) -> Tensor:
        return self._domain.prox(x, self._of_the_penalty(size, x))

    def mirror(self, x: Tensor, step: Tensor, size: Tensor | float | None = None) -> Tensor:
        if self.penalised and size is None:
            raise InputError("oracle.mirror: under a penalty it needs the stepsize too, as `size`")
        return self._domain.mirror(x, step, self._of_the_penalty(size, x))

    def _of_the_penalty(self, size: Any, x: Tensor) -> Any:
        """As a tensor with a row for each point. A factor on the field is one on the penalty."""
        return self._scale * size + torch.zeros_like(x[..., :1]) if self.penalised else size
