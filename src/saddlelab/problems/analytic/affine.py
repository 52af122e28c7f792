from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.arrays import Array, as_matrix, as_operator, as_vector, suits_an_svd
from saddlelab.core.devices import moved
from saddlelab.core.errors import InputError, check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.linear import LinearMap, extremes, spectral_norm, times
from saddlelab.core.noise import Noise
from saddlelab.core.problem import FIELD_NORM2
from saddlelab.problems.analytic.spectrum import EPSILON, Spectrum
from saddlelab.problems.closed_form import NoisyProblem


class Affine(NoisyProblem):
    """V(x) = M x + v, for a square M that may be singular.

    The default start is all ones. M may be a sparse matrix of SciPy or torch, or a SciPy
    `LinearOperator` with `matvec` and `rmatvec`, and is then kept so.

    A dense M of up to 5,000 a side gets an SVD. That gives `dist2`, the theorems' constants,
    `kappa` and exact mode, and a system with no solution is refused. Any other M has none of those,
    unless `svd` is true. Its main metric is the residual `field_norm2`, and its norm comes from
    iteration.
    """

    name = "affine"
    linear = True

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
        svd: bool | None = None,
    ) -> None:
        if matrix is None:
            raise InputError("problem.matrix: give a file, or a list such as [[0,1],[-1,0]]")
        self.matrix = self._taken("problem.matrix", matrix, svd, square=True)
        size = self.matrix.shape[0]
        if split is not None:
            check_number("problem.split", split, at_least=1, below=size, whole=True)
            self.split = int(split)
        self.start = as_vector("problem.start", start, torch.ones(size, dtype=torch.float64))
        self._describe("problem.matrix", self.matrix, vector, (sigma, kappa, noise, df))

    def _taken(self, key: str, given: Array, svd: bool | None, square: bool = False) -> Any:
        matrix = (as_matrix if svd else as_operator)(key, given, square=square)
        self.interleaved = isinstance(matrix, LinearMap)
        self.compiles = usual = suits_an_svd(matrix)
        self._has_svd = usual if svd is None else svd
        return matrix

    def _describe(self, key: str, entries: Any, vector: Array | None, noise: tuple) -> None:
        size, (sigma, *law) = len(self.start), noise
        largest = max(map(abs, extremes(entries))) if self._has_svd else spectral_norm(entries)
        if not largest:
            raise InputError(f"{key}: every entry is zero, so there is nothing to solve")
        if largest < 1e-100:  # stepsizes divide by its square
            raise InputError(f"{key}: its entries are too small, all under 1e-100; rescale it")
        self.vector = as_vector("problem.vector", vector, torch.zeros(size, dtype=torch.float64))
        self._shifted = bool(self.vector.any())
        facts = self._facts_by_svd() if self._has_svd else self._facts_by_norm(largest)
        if sigma is None:
            # The paper's level, but never enough to drown a field given in small units.
            sigma = 0.5 * min(1.0, facts.beta or 1.0)
        self.sampler = Noise(size, size, sigma, *law)
        if self.sampler.kappa and not self._has_svd:
            raise InputError("problem.kappa: needs the distance to the solutions, so set svd too")
        self.facts = self.sampler.describe(facts)

    def _facts_by_norm(self, beta: float) -> Facts:
        self.metrics, self.main_metric = FIELD_NORM2, "field_norm2"
        radius2 = lazy(self._rough_radius2, beta)
        return Facts(beta, monotone=lazy(self._is_monotone), affine=True, radius2=radius2)

    def _facts_by_svd(self) -> Facts:
        self.spectrum = spectrum = Spectrum(self._factorise, self.vector, self.start)
        if self._shifted and (gap := spectrum.outside_the_range()) > 1e-8 * self.vector.norm():
            raise InputError(
                "problem.vector: M x + v = 0 has no solution, because the matrix is singular "
                f"(rank {len(spectrum.values)} of {len(self.start)}) and v lies {gap:.3g} outside "
                "its range. If constraints or penalties are to give it one, set svd to false"
            )
        return Facts(
            beta=lazy(spectrum.largest),
            tau=lazy(spectrum.least),
            monotone=lazy(self._is_monotone),
            affine=True,
            radius2=lazy(self._radius2),
            solution=lazy(spectrum.solution),
            spectrum=spectrum if self.linear else None,
        )

    def _factorise(self) -> tuple[Tensor, Tensor, Tensor]:
        left, values, right = torch.linalg.svd(self.matrix)
        return left, values, right.T

    def _is_monotone(self) -> bool:
        if not self._has_svd:  # then it is not known
            return False
        lowest = torch.linalg.eigvalsh(self.matrix + self.matrix.T)[0]
        return bool(lowest >= -100 * len(self.start) * EPSILON * self.spectrum.largest())

    def _radius2(self) -> float:
        of_the_noise = (self.facts.variance or 0) / self.spectrum.least() ** 2
        return max(float(self.solution.square().sum()), of_the_noise)

    def _rough_radius2(self, beta: float) -> float:
        return (float(self.vector.square().sum()) + (self.facts.variance or 0)) / beta**2

    @cached_property
    def solution(self) -> Tensor:  # type: ignore[override]
        return self.spectrum.solution().to(self.start)

    @cached_property
    def _row_space(self) -> Tensor | None:
        return moved(self.spectrum.row_space(), self.start.device, self.start.dtype)

    def _linear_part(self, x: Tensor) -> Tensor:
        return times(x, self.matrix, transposed=True)

    def dense_matrix(self) -> Tensor:
        return self._linear_part(torch.eye(len(self.start)).to(self.start)).T

    def field(self, x: Tensor) -> Tensor:
        return self._linear_part(x) + self.vector if self._shifted else self._linear_part(x)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return times(vector, self.matrix)

    def error(self, x: Tensor) -> Tensor:
        offset = x - self.solution if self._shifted else x
        return offset if self._row_space is None else offset @ self._row_space
