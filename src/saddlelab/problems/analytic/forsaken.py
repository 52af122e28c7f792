import torch
from torch import Tensor

from saddlelab.core.arrays import Array, as_vector
from saddlelab.core.facts import Facts
from saddlelab.core.noise import Noise
from saddlelab.core.power import Power
from saddlelab.problems.closed_form import NoisyProblem

_SHIFT = 0.45


class Forsaken(NoisyProblem):
    """L = θ(φ − 0.45) + ψ(θ) − ψ(φ), with ψ(z) = z²/4 − z⁴/2 + z⁶/6.

    This is the example of Hsieh, Mertikopoulos and Cevher (2021). A repelling cycle shields the one
    solution, and every small-stepped path that starts outside it ends on an attracting cycle. The
    default start is (0.6, 0.6).
    """

    name = "forsaken"
    split = 1

    def __init__(
        self,
        *,
        start: Array | None = None,
        sigma: float = 0.02,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        self._rotation = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=torch.float64)
        self._offset = torch.tensor([-_SHIFT, 0.0], dtype=torch.float64)
        self.solution = torch.tensor([0.08, 0.41], dtype=torch.float64)
        for _ in range(6):  # Newton's method
            jacobian = self._rotation.T + _curvature(self.solution).diag()
            self.solution = self.solution - torch.linalg.solve(jacobian, self.field(self.solution))
        self.start = as_vector("problem.start", start, torch.full_like(self.solution, 0.6))
        self.sampler = Noise(2, 2, sigma, kappa, noise, df)
        # The slope is that on the square |θ|, |φ| ≤ 1.5, which holds the attracting cycle.
        facts = Facts(lipschitz_everywhere=False, lipschitz=12.4, solution=self.solution)
        self.facts = self.sampler.describe(facts)

    def stepsizes(self) -> dict[str, Power]:
        """Small and constant, so that a path follows the field's flow."""
        return dict.fromkeys(("dseg", "og", "bc_seg"), Power(0.05, 0.02, 0.0, 0.0, 99.0))

    def field(self, x: Tensor) -> Tensor:
        square = x * x
        return x @ self._rotation + self._offset + x * (0.5 + square * (square - 2))

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return _curvature(x) * vector - vector @ self._rotation


def _curvature(z: Tensor) -> Tensor:
    square = z * z
    return 0.5 + square * (5 * square - 6)
