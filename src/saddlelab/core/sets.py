"""Convex sets, each with its Euclidean projection over the last axis."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number


@dataclass(frozen=True)
class Box:
    """The points between two bounds. Each is a number, or has an entry for each coordinate."""

    low: Any = -1.0
    high: Any = 1.0

    def __post_init__(self) -> None:
        try:
            low, high = (
                torch.as_tensor(v, dtype=torch.float64, device="cpu") for v in (self.low, self.high)
            )
            ordered = max(low.ndim, high.ndim) < 2 and bool((low <= high).all())
        except (TypeError, ValueError, RuntimeError):
            ordered = False
        if not ordered:
            raise InputError(
                "constraints: a box needs low ≤ high, as numbers or as vectors of one length, "
                f"not {self.low} and {self.high}"
            )
        if low.ndim or high.ndim:
            vars(self).update(low=low.detach().clone(), high=high.detach().clone())

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)


@dataclass(frozen=True)
class NonNegative:
    """The points whose coordinates are all at least 0."""

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(0.0)


@dataclass(frozen=True)
class Ball:
    """The Euclidean ball around the origin."""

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
