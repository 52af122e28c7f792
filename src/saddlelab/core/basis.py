"""A problem in a basis where some of its matrices are diagonal.

A seed's noise is turned into that basis once, for all settings, and each setting is spared those
matrices' products. A rule that treats all directions alike takes the same steps in any basis.
"""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from saddlelab.core.problem import Problem


class Rotated(Problem):
    """`simple` is `original`, for each player's coordinates times their basis."""

    def __init__(self, original: Problem, simple: Problem, bases: Sequence[Tensor]) -> None:
        self._simple = simple
        self._first, self._second = bases
        self.facts, self.main_output = original.facts, original.main_output
        self.start = turned(original.start, bases)
        self.sampler, self.split = original.sampler, original.split

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = super().to(device, dtype)
        moved._simple = self._simple.to(device, dtype)
        return moved

    def field(self, x: Tensor) -> Tensor:
        return self._simple.field(x)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        return self._simple.sampled_field(x, sample)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return self._simple.vjp(x, sample, vector)

    def adopted(self, x: Tensor) -> Tensor:
        return turned(x, (self._first, self._second))

    def reported(self, x: Tensor) -> Tensor:
        return turned(x, (self._first.T, self._second.T))

    def metrics(self, x: Tensor) -> dict[str, Tensor]:
        return self._simple.metrics(x)


def turned(x: Tensor, bases: Sequence[Tensor]) -> Tensor:
    rows, sizes = x.reshape(-1, x.shape[-1]), [len(basis) for basis in bases]
    result = rows.new_empty(rows.shape)
    for part, basis, out in zip(rows.split(sizes, 1), bases, result.split(sizes, 1), strict=True):
        torch.mm(part, basis, out=out)
    return result.reshape(x.shape)


def times(x: Tensor, matrix: Tensor, *, transposed: bool = False) -> Tensor:
    """x·matrix, where a vector stands for a diagonal matrix."""
    if matrix.ndim == 1:
        return x * matrix
    return x @ (matrix.T if transposed else matrix)
