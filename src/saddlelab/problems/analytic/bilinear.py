import copy

import torch
from torch import Tensor

from saddlelab.core.arrays import (
    Array,
    as_matrix,
    as_vector,
    first_axes,
    instance_generator,
    random_coupling,
)
from saddlelab.core.basis import Rotated, times, turned
from saddlelab.problems.analytic.affine import Affine


class Bilinear(Affine):
    """L = θᵀCφ, for a C of any shape and rank. `vector` is added to the field.

    Without `coupling`, C is the paper's: `dim` × `dim`, with singular values uniform on [1, 2].
    """

    name = "bilinear"

    def __init__(
        self,
        coupling: Array | None = None,
        vector: Array | None = None,
        *,
        dim: int = 50,
        seed: int = 0,
        start: Array | None = None,
        sigma: float | None = None,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        self.as_in_the_paper = coupling is None
        if coupling is None:
            coupling = random_coupling(instance_generator(dim, seed), int(dim))
        self.coupling = as_matrix("problem.coupling", coupling)
        self.split = len(self.coupling)
        self.start = as_vector("problem.start", start, first_axes(*self.coupling.shape))
        # M = [[0, C], [-Cᵀ, 0]] has each singular value of C twice.
        u, values, w_transposed = torch.linalg.svd(self.coupling, full_matrices=False)
        self._diagonal, self._bases = values, (u, w_transposed.T)
        left = torch.block_diag(u, -w_transposed.T)
        right = torch.block_diag(u, w_transposed.T).roll(len(values), dims=1)
        self._solve("problem.coupling", left, values.repeat(2), right, vector)
        self._add_noise(sigma, kappa, noise, df, monotone=True)

    def _linear_part(self, x: Tensor) -> Tensor:
        theta, phi = self.by_player(x)
        return torch.cat(
            [times(phi, self.coupling, transposed=True), -times(theta, self.coupling)], -1
        )

    def rotated(self) -> Rotated | None:
        if self.coupling.shape[0] != self.coupling.shape[1]:
            return None
        simple = copy.copy(self)
        simple.coupling, simple.vector = self._diagonal, turned(self.vector, self._bases)
        simple.solution = turned(self.solution, self._bases)
        if self._row_space is not None:
            simple._row_space = turned(self._row_space.T, self._bases).T
        return Rotated(self, simple, self._bases)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return -self._linear_part(vector)
