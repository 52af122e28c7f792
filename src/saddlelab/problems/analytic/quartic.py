import copy
from collections.abc import Callable

import torch
from torch import Tensor

from saddlelab.core.arrays import (
    Array,
    as_matrix,
    as_positive_definite,
    as_vector,
    first_axes,
    instance_generator,
    random_coupling,
    random_point,
    random_positive_definite,
)
from saddlelab.core.basis import Basis
from saddlelab.core.errors import InputError, check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.linear import times
from saddlelab.core.noise import Noise
from saddlelab.core.power import Power
from saddlelab.optimizers.base import dot
from saddlelab.problems.closed_form import NoisyProblem


class Quartic(NoisyProblem):
    """L = ¼(θᵀA₂θ)² + ½θᵀA₁θ + θᵀCφ − ½φᵀB₁φ − ¼(φᵀB₂φ)²: strongly convex-concave.

    A matrix that is not given is random, with its spectrum uniform on [1, 2]. `shift` moves the
    whole game, with its default start, that far in a random direction. That start is θ = φ = e₁.
    """

    name = "quartic"

    def __init__(
        self,
        *,
        dim: int = 50,
        seed: int = 0,
        coupling: Array | None = None,
        a1: Array | None = None,
        a2: Array | None = None,
        b1: Array | None = None,
        b2: Array | None = None,
        start: Array | None = None,
        shift: float = 0.0,
        sigma: float = 0.5,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        random = instance_generator(dim, seed)
        self.as_in_the_paper = all(given is None for given in (coupling, a1, a2, b1, b2))
        if coupling is None:
            coupling = random_coupling(random, int(dim))
        self.coupling = as_matrix("problem.coupling", coupling)
        rows, columns = self.coupling.shape

        def curvature(key: str, given: Array | None, size: int) -> Tensor:
            if given is None:
                return random_positive_definite(random, size)
            matrix = as_positive_definite(f"problem.{key}", given)
            if len(matrix) != size:
                raise InputError(f"problem.{key}: must be {size}×{size}, to match the coupling")
            return matrix

        self.a1, self.a2 = curvature("a1", a1, rows), curvature("a2", a2, rows)
        self.b1, self.b2 = curvature("b1", b1, columns), curvature("b2", b2, columns)
        check_number("problem.shift", shift, at_least=0, below=1e50)
        self.solution, self._shifted = random_point(random, rows + columns, shift) + 0.0, shift > 0
        self.start = as_vector("problem.start", start, self.solution + first_axes(rows, columns))
        self.split = rows
        self.sampler = Noise(rows + columns, rows + columns, sigma, kappa, noise, df)
        beta, tau = lazy(self._beta), lazy(self._curvature, torch.min)
        facts = Facts(beta, tau, monotone=True, lipschitz_everywhere=False, solution=self.solution)
        self.facts = self.sampler.describe(facts)

    def _curvature(self, pick: Callable[[Tensor], Tensor]) -> float:
        return float(pick(torch.cat([torch.linalg.eigvalsh(m) for m in (self.a1, self.b1)])))

    def _beta(self) -> float:
        quartic = max(torch.linalg.matrix_norm(m, 2) for m in (self.a2, self.b2))
        bend = self._curvature(torch.max) + 3 * quartic**2 * self.error(self.start).square().sum()
        return float(bend + torch.linalg.matrix_norm(self.coupling, 2))

    def stepsizes(self) -> dict[str, Power]:
        """The paper's Table 2, which suits only instances that are drawn as its own were."""
        names = ("dseg", "og") if self.as_in_the_paper else ()
        return dict.fromkeys(names, Power(0.1, 0.05, 0.0, 0.9, 19.0))

    def field(self, x: Tensor) -> Tensor:
        theta, phi = self.domain.split(self.error(x))
        first = _gradient(theta, self.a1, self.a2) + phi @ self.coupling.T
        second = _gradient(phi, self.b1, self.b2) - theta @ self.coupling
        return torch.cat([first, second], -1)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        (theta, phi), (u, w) = self.domain.split(self.error(x)), self.domain.split(vector)
        first = _hessian_times(u, theta, self.a1, self.a2) - w @ self.coupling.T
        second = _hessian_times(w, phi, self.b1, self.b2) + u @ self.coupling
        return torch.cat([first, second], -1)

    def diagonalised(self) -> tuple[NoisyProblem, Basis]:
        simple = copy.copy(self)
        (simple.a2, u), (simple.b2, w) = (torch.linalg.eigh(m) for m in (self.a2, self.b2))
        simple.a1, simple.b1 = u.T @ self.a1 @ u, w.T @ self.b1 @ w
        simple.coupling = u.T @ self.coupling @ w
        simple.solution = Basis(u, w).turned(self.solution)
        return simple, Basis(u, w)

    def error(self, x: Tensor) -> Tensor:
        return x - self.solution if self._shifted else x


def _gradient(z: Tensor, quadratic: Tensor, quartic: Tensor) -> Tensor:
    stretched = times(z, quartic)
    return dot(z, stretched) * stretched + z @ quadratic


def _hessian_times(u: Tensor, z: Tensor, quadratic: Tensor, quartic: Tensor) -> Tensor:
    stretched = times(z, quartic)
    return dot(z, stretched) * times(u, quartic) + 2 * dot(u, stretched) * stretched + u @ quadratic
