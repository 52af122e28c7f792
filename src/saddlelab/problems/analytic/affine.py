import torch
from torch import Tensor

from saddlelab.core.arrays import Array, as_matrix, as_vector
from saddlelab.core.errors import InputError, check_number
from saddlelab.core.noise import Noise, NoisyProblem
from saddlelab.core.problem import Facts

_EPSILON = torch.finfo(torch.float64).eps


class Affine(NoisyProblem):
    """V(x) = M x + v, for a square M that may be singular. `dist2` is to the solution set."""

    name = "affine"
    solution: Tensor

    def __init__(
        self,
        matrix: Array | None = None,
        vector: Array | None = None,
        *,
        split: int | None = None,
        start: Array | None = None,
        sigma: float | None = None,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        if matrix is None:
            raise InputError("problem.matrix: give a file, or a list such as [[0,1],[-1,0]]")
        self.matrix = as_matrix("problem.matrix", matrix, square=True)
        size = len(self.matrix)
        if split is not None:
            check_number("problem.split", split, at_least=1, below=size, whole=True)
            self.split = int(split)
        self.start = as_vector("problem.start", start, torch.ones(size, dtype=torch.float64))
        left, values, right = torch.linalg.svd(self.matrix)
        self._solve("problem.matrix", left, values, right.T, vector)
        lowest = torch.linalg.eigvalsh(self.matrix + self.matrix.T)[0]
        monotone = bool(lowest >= -100 * size * _EPSILON * values[0])
        self._add_noise(sigma, kappa, noise, df, monotone=monotone)

    def _solve(
        self, key: str, left: Tensor, values: Tensor, right: Tensor, vector: Array | None
    ) -> None:
        """Find the solution set from M = left · diag(values) · rightᵀ."""
        size = len(left)
        kept = values > values.max() * size * _EPSILON
        if not kept.any():
            raise InputError(f"{key}: every entry is zero, so there is nothing to solve")
        if values.max() < 1e-100:  # stepsizes divide by its square
            raise InputError(f"{key}: its entries are too small, all under 1e-100; rescale it")
        left, right, self.singular_values = left[:, kept], right[:, kept], values[kept]
        self.vector = as_vector("problem.vector", vector, torch.zeros(size, dtype=torch.float64))
        self._shifted = bool(self.vector.any())
        residual = (self.vector - left @ (self.vector @ left)).norm()
        if residual > 1e-8 * self.vector.norm():
            raise InputError(
                "problem.vector: M x + v = 0 has no solution, because the matrix is singular "
                f"(rank {len(self.singular_values)} of {size}) and v lies {residual:.3g} "
                "outside its range"
            )
        self.solution = -right @ (self.vector @ left / self.singular_values)
        # For each singular vector: the cosine between it and its field, and its part of dist2.
        self.curvatures = (left * right).sum(0)
        self.start_shares = ((self.start - self.solution) @ right).square()
        # Moving along the null space leads from one solution to another.
        self._row_space = right if right.shape[1] < size else None

    def _add_noise(
        self, sigma: float | None, kappa: float, law: str, df: float, *, monotone: bool
    ) -> None:
        beta, tau = float(self.singular_values.max()), float(self.singular_values.min())
        if sigma is None:
            # The paper's level, but never enough to drown a field given in small units.
            sigma = 0.5 * min(1.0, beta)
        self.sampler = Noise(len(self.start), len(self.start), sigma, kappa, law, df)
        self.facts = self.sampler.describe(Facts(beta, tau, monotone=monotone, affine=True))

    def _linear_part(self, x: Tensor) -> Tensor:
        return x @ self.matrix.T

    def dense_matrix(self) -> Tensor:
        return self._linear_part(torch.eye(len(self.start)).to(self.start)).T

    def field(self, x: Tensor) -> Tensor:
        return self._linear_part(x) + self.vector if self._shifted else self._linear_part(x)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return vector @ self.matrix

    def error(self, x: Tensor) -> Tensor:
        offset = x - self.solution if self._shifted else x
        return offset if self._row_space is None else offset @ self._row_space

    def typical_norm2(self) -> float:
        noise_radius2 = (self.facts.variance or 0) / float(self.singular_values.min()) ** 2
        return max(super().typical_norm2(), float(self.solution.square().sum()), noise_radius2)
