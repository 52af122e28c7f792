import copy

import torch
from torch import Tensor

from saddlelab.core.arrays import (
    Array,
    as_vector,
    first_axes,
    instance_generator,
    random_coupling,
)
from saddlelab.core.basis import Basis
from saddlelab.core.facts import lazy
from saddlelab.core.linear import bilinear_field
from saddlelab.core.power import Power
from saddlelab.problems.analytic.affine import Affine


class Bilinear(Affine):
    """L = θᵀCφ, for a C of any shape and rank.

    Without `coupling`, C is random, as in the paper. The default start is θ = φ = e₁. C may be
    sparse or matrix-free, as for `affine`.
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
        svd: bool | None = None,
    ) -> None:
        self.as_in_the_paper = coupling is None
        if coupling is None:
            coupling = random_coupling(instance_generator(dim, seed), int(dim))
        self.coupling = self._taken("problem.coupling", coupling, svd)
        self.split = self.coupling.shape[0]
        self.start = as_vector("problem.start", start, first_axes(*self.coupling.shape))
        self._svd = lazy(torch.linalg.svd, self.coupling, False)
        self._describe("problem.coupling", self.coupling, vector, (sigma, kappa, noise, df))

    def stepsizes(self) -> dict[str, Power]:
        """The paper's Table 2, which suits only instances that are drawn as its own were."""
        table = {"dseg": Power(1.0, 0.1, 0.0, 1.0, 19.0), "og": Power(0.5, 0.05, 0.0, 0.9, 19.0)}
        return table if self.as_in_the_paper else {}

    def _factorise(self) -> tuple[Tensor, Tensor, Tensor]:
        # M = [[0, C], [-Cᵀ, 0]] has each singular value of C twice.
        u, values, w_transposed = self._svd.value
        right = torch.block_diag(u, w_transposed.T).roll(len(values), dims=1)
        return torch.block_diag(u, -w_transposed.T), values.repeat(2), right

    def _is_monotone(self) -> bool:
        return True

    def _linear_part(self, x: Tensor) -> Tensor:
        return bilinear_field(x, self.coupling)

    def diagonalised(self) -> tuple[Affine, Basis] | None:
        if not self._has_svd or self.coupling.shape[0] != self.coupling.shape[1]:
            return None
        simple, (u, values, w_transposed) = copy.copy(self), self._svd.value
        basis = Basis(u, w_transposed.T)
        simple.coupling, simple.vector = values, basis.turned(self.vector)
        simple.solution = basis.turned(self.solution)
        simple._row_space = None if self._row_space is None else basis.turned(self._row_space.T).T
        return simple, basis

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return -self._linear_part(vector)
