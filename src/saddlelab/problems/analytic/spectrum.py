"""What the singular values of M tell of the field M x + v. Nothing is computed until it is read."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

EPSILON = torch.finfo(torch.float64).eps


class Spectrum:
    """`factorise()` gives M as left · diag(values) · rightᵀ."""

    def __init__(
        self, factorise: Callable[[], tuple[Tensor, Tensor, Tensor]], vector: Tensor, start: Tensor
    ) -> None:
        self._factorise, self._vector, self._start = factorise, vector, start

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        left, values, right = self._factorise()
        kept = values > values.max() * len(left) * EPSILON
        return left[:, kept], values[kept], right[:, kept]

    @property
    def values(self) -> Tensor:
        """Those above rounding."""
        return self._factors[1]

    def largest(self) -> float:
        return float(self.values.max())

    def least(self) -> float:
        return float(self.values.min())

    def outside_the_range(self) -> float:
        """How far v lies from every M x."""
        left = self._factors[0]
        return float((self._vector - left @ (self._vector @ left)).norm())

    def solution(self) -> Tensor:
        left, values, right = self._factors
        return -right @ (self._vector @ left / values)

    def row_space(self) -> Tensor | None:
        """None if it is everything. Moving across it leads from one solution to another."""
        return self._factors[2] if len(self.values) < len(self._start) else None

    def curvatures(self) -> Tensor:
        """For each singular vector, the cosine between it and its field."""
        return (self._factors[0] * self._factors[2]).sum(0)

    def start_shares(self) -> Tensor:
        """Each singular vector's part of the first dist2."""
        return ((self._start - self.solution()) @ self._factors[2]).square()

    def on_device(self, *_: Any) -> "Spectrum":
        return self
