"""Convex sets, each with its Euclidean projection over the last axis."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number


class ConvexSet(Protocol):
    def project(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Box:
    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if not self.low <= self.high:
            raise InputError(f"constraints: a box needs low ≤ high, not {self.low} and {self.high}")

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)


@dataclass(frozen=True)
class NonNegative:
    def project(self, x: Tensor) -> Tensor:
        return x.clamp(0.0)


@dataclass(frozen=True)
class Ball:
    """Around the origin."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        check_number("constraints: a ball's radius", self.radius, above=0)

    def project(self, x: Tensor) -> Tensor:
        return x * (self.radius / (x * x).sum(-1, keepdim=True).sqrt().clamp(self.radius))


@dataclass(frozen=True)
class Simplex:
    """The probability vectors."""

    def project(self, x: Tensor) -> Tensor:
        # Lower every entry by the level at which the positive parts sum to 1.
        sums, counts = x.sort(-1, descending=True)[0].cumsum(-1), torch.ones_like(x).cumsum(-1)
        level = ((sums - 1) / counts).amax(-1, keepdim=True)
        # A level that is mere rounding would wipe out the small entries of a feasible point.
        # Over many entries even such a level adds up, so the sum must be right as well.
        error = torch.maximum(level.abs(), (sums.amax(-1, keepdim=True) - 1).abs() / 32)
        return (x - level * (error > 2 * torch.finfo(x.dtype).eps)).clamp(0.0)

    def mirror(self, x: Tensor, step: Tensor) -> Tensor:
        """x * exp(-step), normalised: the step that entropy takes in place of a projected one."""
        logits = x.log() - step
        weights = (logits - logits.amax(-1, keepdim=True)).exp()
        limits = torch.finfo(x.dtype)
        # An entry that underflowed to 0 could never come back.
        return (weights / weights.sum(-1, keepdim=True)).clamp(limits.tiny / limits.eps)
