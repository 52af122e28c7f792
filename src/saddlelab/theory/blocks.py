"""An affine problem around its solution, as independent blocks of coordinates."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from saddlelab.problems.analytic.affine import Affine
from saddlelab.problems.analytic.bilinear import Bilinear


class Blocks(NamedTuple):
    """Each tensor has the blocks as its first axis. Points are rows."""

    basis: Tensor  # [blocks, size, n]: orthonormal rows, or zero ones as padding
    matrix: Tensor  # [blocks, size, size]
    noise: Tensor  # [blocks, size]: each coordinate's standard deviation
    distance: Tensor  # [blocks, size, size]: y·distance·yᵀ is y's share of dist²
    players: tuple[slice, ...] | None  # their coordinates in each block, unless it mixes them

    def split(self, x: Tensor) -> Tensor:
        return self.basis @ x

    def join(self, parts: Tensor) -> Tensor:
        return parts.flatten(-2) @ self.basis.flatten(0, 1)


def whole(problem: Affine) -> Blocks:
    """One block, for a matrix or a method that does not split."""
    identity = torch.eye(len(problem.start), dtype=torch.float64)
    return _in_basis(problem, identity[None], problem.domain.slices)


@lru_cache(maxsize=4)
def player_planes(problem: Affine) -> Blocks | None:
    """A bilinear game's singular planes, in which each player has one coordinate."""
    if not isinstance(problem, Bilinear) or problem.sampler.noisy < len(problem.start):
        return None
    u, _, w_transposed = torch.linalg.svd(problem.coupling)
    basis = u.new_zeros(max(problem.coupling.shape), 2, len(problem.start))
    for player, vectors in enumerate((u.T, w_transposed)):
        basis[: len(vectors), player, problem.domain.slices[player]] = vectors
    return _in_basis(problem, basis, (slice(0, 1), slice(1, 2)))


@lru_cache(maxsize=4)
def planes(problem: Affine) -> Blocks | None:
    """The invariant planes of a normal matrix, if the noise is the same in every direction."""
    matrix, size = problem.dense_matrix().numpy(), len(problem.start)
    tolerance = 1e-12 * size * (problem.facts.beta or 0) ** 2
    if problem.sampler.noisy < size or abs(matrix @ matrix.T - matrix.T @ matrix).max() > tolerance:
        return None
    form, vectors = scipy.linalg.schur(matrix)
    paired = [index for first in np.flatnonzero(form.diagonal(-1)) for index in (first, first + 1)]
    # Real eigenvalues come last, two to a block.
    rows = vectors.T[[*paired, *sorted(set(range(size)) - set(paired))]]
    rows = np.vstack([rows, np.zeros((size % 2, size))])
    return _in_basis(problem, torch.from_numpy(rows).reshape(-1, 2, size), None)


def _in_basis(problem: Affine, basis: Tensor, players: tuple[slice, ...] | None) -> Blocks:
    noise = problem.sampler
    errors = problem.error(basis + problem.solution)
    return Blocks(
        basis,
        basis @ problem.dense_matrix() @ basis.mT,
        noise.sigma * basis[..., : noise.noisy].norm(dim=-1),
        errors @ errors.mT,
        players,
    )
