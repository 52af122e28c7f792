"""A sampled Jacobian: the steps that it suggests, and how far it can be trusted."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.answers.mean import Mean
from saddlelab.answers.stacked import SeedOracle

_SINGULAR = 1e-13  # of the largest singular value
_CLEAR = 5.0  # standard errors
_ACROSS = 0.6  # most of the noise is across a coordinate's error, and adds only its square
REACH, DIRECTIONS = 2.5, 8  # of a probe, in standard errors; and how many it takes


class Doubts(NamedTuple):
    """Errors of the linear model over an interval, as shares of the worst coordinate's width."""

    noise: float  # from the Jacobian's samples
    misfit: float  # beyond that noise, as from having been measured elsewhere
    bend: float = 0.0

    @property
    def total(self) -> float:
        return math.hypot(*self)


class Jacobian:
    """The mean over `count` samples, each of them asked at a point and beside it on every axis."""

    def __init__(self, matrix: Tensor, count: int) -> None:
        self.matrix, self.count = matrix, count

    @staticmethod
    def measured(oracle: SeedOracle, x: Tensor, lengths: Tensor, pairs: int) -> Jacobian:
        """Half of the samples step backwards, which cancels the field's bend."""
        oracle.afford(2 * pairs * (len(x) + 1))
        total = torch.zeros(len(x), len(x), dtype=x.dtype)
        for sign in (1, -1):
            points = oracle.rounded(torch.cat([x[None], x + torch.diag(sign * lengths)]))
            for part in oracle.parts(points, pairs):
                total += (part[1:] - part[0]).sum(1).T / (points[1:] - x).diagonal()
        return Jacobian(total / (2 * pairs), 2 * pairs)

    def joined(self, other: Jacobian) -> Jacobian:
        count = self.count + other.count
        return Jacobian(self.matrix.lerp(other.matrix, other.count / count), count)

    @cached_property
    def _svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U, S and V with J⁻¹ = V·S⁻¹·Uᵀ. Rows and columns are scaled first, to forget units."""
        rows, columns = (torch.ones_like(self.matrix[0]) for _ in range(2))
        for _ in range(4):
            scaled = rows[:, None] * self.matrix * columns
            for scales, norms in ((rows, scaled.norm(dim=1)), (columns, scaled.norm(dim=0))):
                scales /= torch.where(norms > 0, norms, 1.0).sqrt()
        left, values, right = torch.linalg.svd(rows[:, None] * self.matrix * columns)
        return rows[:, None] * left, values, columns[:, None] * right.T

    @property
    def condition(self) -> float:
        values = self._svd[1]
        return float(values[0] / values[-1]) if values[-1] else math.inf

    @property
    def singular(self) -> bool:
        return self.condition * _SINGULAR > 1

    @cached_property
    def inverse(self) -> Tensor:
        left, values, right = self._svd
        return right / values.clamp(_SINGULAR * float(values[0]) or 1e-30) @ left.T

    @cached_property
    def repulsion(self) -> float:
        """The rate at which the field's flow leaves the point, if that is faster than it turns."""
        roots = torch.linalg.eigvals(self.matrix)
        return float(torch.where(-roots.real > roots.imag.abs(), -roots.real, 0.0).max())

    def step(self, mean: Mean, scale: float, radius: float) -> tuple[Tensor, Tensor]:
        """A step against the field, and the matrix that turns a field into such a step.

        It is Newton's, without the directions in which noise alone would move it beyond `scale`.
        If that is longer than `radius`, or leads to a point that repels, it is an implicit step.
        """
        left, values, right = self._svd
        values = values.clamp(_SINGULAR * float(values[0]) or 1e-30)
        pulls, errors = mean.value @ left, (mean.covariance @ left * left).sum(0).abs().sqrt()
        errors = errors + 100 * _SINGULAR * (errors.max() + pulls.abs().max())
        useful = (pulls.abs() > _CLEAR * errors) | (errors * right.norm(dim=0) < scale * values)
        solver = right * (useful / values) @ left.T
        step, repelled = -solver @ mean.value, self.repulsion > _SINGULAR**0.5 * self.matrix.norm()
        if self.singular and (useful & (values <= _SINGULAR * values[0])).any():
            radius = min(radius, scale)
        if step.norm() <= radius and not repelled:
            return step, solver
        field = mean.value if useful.all() else torch.linalg.solve(left.T, useful * pulls)
        damping = 2 * self.repulsion + float(field.norm()) / radius
        solver = torch.linalg.inv(self.matrix + damping * torch.eye(len(field), dtype=field.dtype))
        return -solver @ field, solver

    def probed(
        self, oracle: SeedOracle, x: Tensor, shifts: Tensor, errors: Tensor, count: int
    ) -> Doubts:
        """On `count` fresh samples for each of the `shifts`, either way."""
        oracle.afford(3 * len(shifts) * count)
        odd, even = [], []
        for shift in shifts:
            points = oracle.rounded(torch.stack([x + shift, x, x - shift]))
            ahead, here, behind = oracle(points, count) @ self.inverse.T
            odd.append((ahead - behind - (points[0] - points[2])) / 2)
            even.append((ahead + behind - 2 * here - (points[0] + points[2] - 2 * x)) / 2)
        slopes, bends = (torch.stack(own) / (REACH * errors) for own in (odd, even))

        def beyond_noise(found: Tensor, share: float) -> float:
            excess = found.mean(1).square().mean(0) - 3 * share * found.var(1).mean(0).max()
            return float(excess.nan_to_num(math.inf).clamp(0.0).max().sqrt())

        noise = float(slopes.var(1).mean(0).nan_to_num(math.inf).max() / self.count) ** 0.5
        misfit = beyond_noise(slopes, 1 / count + 1 / self.count)
        return Doubts(_ACROSS * noise, misfit, beyond_noise(bends, 1 / count))

    def weakest(
        self, oracle: SeedOracle, x: Tensor, shifts: Tensor, lengths: Tensor, count: int
    ) -> Doubts:
        """Of the flattest slope, at the interval's ends. Noise may never move the point that way.

        Beside a curve of solutions the Jacobian is regular, but this slope changes its sign.
        """
        oracle.afford(4 * len(shifts) * count)
        left, _, right = (own[..., -1] for own in self._svd)
        way, gains = right / (right / lengths).abs().max(), []
        for base in (*(x + shifts), *(x - shifts)):
            points = oracle.rounded(torch.stack([base, base + way]))
            here, ahead = oracle(points, count) @ left
            gains.append((ahead - here) / (left @ self.matrix @ (points[1] - points[0])))
        found = torch.stack(gains).nan_to_num(1e100)
        variance = float(found.var(1).mean())
        excess = float((found.mean(1) - 1).abs().max()) - 3 * (variance / count) ** 0.5
        return Doubts((variance / self.count) ** 0.5, 0.0, max(0.0, excess) / REACH)


def shifts_of(covariance: Tensor, seed: int) -> Tensor:
    """Errors as large as an interval allows: `REACH` times each principal one, either way."""
    values, axes = torch.linalg.eigh(covariance)
    signs = np.random.default_rng(seed).choice([-REACH, REACH], (DIRECTIONS, len(values)))
    return torch.from_numpy(signs) * values.clamp(0.0).sqrt() @ axes.T
