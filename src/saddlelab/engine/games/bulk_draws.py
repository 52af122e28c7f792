"""What torch's generator draws first under each of many seeds, without seeding it for each.

A seeding costs as much as a hundred compiled steps of a formula. torch does not promise to go on
drawing this way, so the caller compares the two.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from saddlelab.engine.games.trace import Draw
from saddlelab.engine.native.compiler import compile_function
from saddlelab.engine.native.program import Untraceable

_MOST_WORDS, _BLOCK = 227, 16
_NORMAL = ("randn", "randn_like", "normal", "normal_")
_UNIFORM = ("rand", "rand_like", "uniform_")


class BulkDraws:
    """Raises `Untraceable` for a law that it does not know, or for too many numbers."""

    def __init__(self, draws: Sequence[Draw]) -> None:
        self._draws = [(draw, draw()) for draw in draws]
        source = Path(__file__).with_name("twister.c").read_text(encoding="utf-8")
        self._first_words = compile_function(source, "first_words", integers=2)
        trial = _Words(torch.zeros(1, _MOST_WORDS, dtype=torch.int64))
        self._from(trial)
        self._count = trial.used

    def __call__(self, seeds: Tensor) -> list[Tensor]:
        """Each draw, with a row for each seed."""
        seeds, words = seeds.long().contiguous(), torch.empty(len(seeds), self._count).long()
        self._first_words(seeds.data_ptr(), words.data_ptr(), len(seeds), self._count)
        return self._from(_Words(words))

    def _from(self, words: "_Words") -> list[Tensor]:
        drawn = []
        for draw, like in self._draws:
            name, count = draw.operation.overloadpacket.__name__, like.numel()
            bounds = [value for value in draw.arguments if isinstance(value, int | float)]
            first, second = [*bounds, *(0, 1)[len(bounds) :]][:2]
            if name in _NORMAL:
                values = words.normal(count, like.dtype) * second + first
            elif name in _UNIFORM:
                values = words.uniform(count, like.dtype) * (second - first) + first
            elif name == "randint":
                low, high = [0, *bounds][-2:]
                values = words.take(count) % (high - low) + low
            else:
                raise Untraceable(f"a draw by {name}")
            drawn.append(values.to(like.dtype).reshape(-1, *like.shape))
        return drawn


class _Words:
    """The generator's 32-bit words, a row for each seed, and torch's ways of using them."""

    def __init__(self, words: Tensor) -> None:
        self._words, self.used = words, 0
        self._spare = words[:, :0].double()  # Box-Muller makes two normal numbers at a time

    def take(self, count: int) -> Tensor:
        self.used += count
        if self.used > self._words.shape[1]:
            raise Untraceable("this many random numbers")
        return self._words[:, self.used - count : self.used]

    def uniform(self, count: int, dtype: torch.dtype) -> Tensor:
        if dtype != torch.float64:
            return (self.take(count) & (2**24 - 1)).to(dtype) / 2**24
        words = self.take(2 * count)
        return ((words[:, ::2] & (2**21 - 1)) * 2**32 + words[:, 1::2]).double() / 2**53

    def normal(self, count: int, dtype: torch.dtype) -> Tensor:
        if count < _BLOCK:
            pairs = self.uniform((count - self._spare.shape[1] + 1) // 2 * 2, torch.float64)
            fresh = torch.stack(_box_muller(pairs[:, 1::2], pairs[:, ::2]), -1).flatten(1)
            both = torch.cat([self._spare, fresh], 1)
            self._spare = both[:, count:]
            return both[:, :count]
        values = _in_blocks(self.uniform(count, dtype)[:, : count - count % _BLOCK])
        if count % _BLOCK:  # the last block is drawn anew, and overlaps the one before
            last = _in_blocks(self.uniform(_BLOCK, dtype))
            values = torch.cat([values[:, : count - _BLOCK], last], 1)
        return values


def _box_muller(for_radius: Tensor, for_angle: Tensor) -> list[Tensor]:
    radius, angle = (-2 * (-for_radius).log1p()).sqrt(), 2 * math.pi * for_angle
    return [radius * angle.cos(), radius * angle.sin()]


def _in_blocks(uniform: Tensor) -> Tensor:
    return torch.cat(_box_muller(*uniform.unflatten(1, (-1, _BLOCK)).chunk(2, -1)), -1).flatten(1)
