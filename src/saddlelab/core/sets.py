"""Convex sets, each with its Euclidean projection over the last axis."""

import math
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
    separable = True  # each coordinate is projected by itself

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

    separable = True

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

    def play(self, weights: Tensor) -> Tensor:
        """The strategy that picks in proportion to `weights`, or uniformly if they are all 0."""
        weights = weights + (weights.sum(-1, keepdim=True) == 0)
        return weights / weights.sum(-1, keepdim=True)

    behaviour = play  # with one decision, a strategy is its own chances

    def regrets(self, weights: Tensor, losses: Tensor) -> Tensor:
        """How much less each action loses than `play(weights)` does."""
        return (self.play(weights) * losses).sum(-1, keepdim=True) - losses


@dataclass(frozen=True)
class CappedSimplex:
    """The probability vectors with no entry above `cap`.

    As weights on n losses, with cap = 1 / (alpha·n), they give the CVaR: the mean of the worst
    share alpha of the losses. A run with this set is not compiled into C.
    """

    cap: float
    compiles = False

    def __post_init__(self) -> None:
        check_number("constraints: a simplex's cap", self.cap, above=0)

    def project(self, x: Tensor) -> Tensor:
        size, cap = x.shape[-1], min(self.cap, 1.0)
        if cap * size < 1 - 1e-9:
            raise InputError(f"constraints: {size} entries cannot sum to 1 under a cap of {cap}")
        # The answer is clamp(x + lift, 0, cap). Measured from the entry at which the caps add up
        # to 1, the lift is between 0 and `cap`, and each entry has one kink within that range.
        rank = max(1, size + 1 - math.ceil(1 / cap))
        x = (x - x.kthvalue(rank, -1, keepdim=True)[0]).clamp(-cap, cap)
        kinks, order = torch.where(x >= 0, cap - x, -x).sort(-1)
        changes = torch.where(x >= 0, -1, 1).gather(-1, order)
        slopes = (x >= 0).sum(-1, keepdim=True) + changes.cumsum(-1) - changes
        lengths = kinks.diff(dim=-1, prepend=0 * x[..., :1])
        # Each stretch between kinks lifts by what the sum still lacks, or by its whole length.
        gains = slopes * lengths
        lacking = 1 - x.clamp(0.0).sum(-1, keepdim=True) - (gains.cumsum(-1) - gains)
        lifts = torch.where(lacking > 0, (lacking / slopes).minimum(lengths), 0.0)
        return (x + lifts.sum(-1, keepdim=True)).clamp(0.0, cap)
