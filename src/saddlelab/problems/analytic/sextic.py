import torch
from torch import Tensor

from saddlelab.core.arrays import Array, as_vector
from saddlelab.core.facts import Facts
from saddlelab.core.noise import Noise
from saddlelab.core.power import Power
from saddlelab.problems.closed_form import NoisyProblem


class Sextic(NoisyProblem):
    """L = θφ + ψ(θ) − ψ(φ), with ψ(z) = z⁴/4 − z⁶/6: a game for the local theorems.

    At the solution 0 the Jacobian is a rotation. The field points inwards while |θ|, |φ| < 1 and
    outwards far from there, so it is not monotone, and a distant start diverges. The default start
    is (0.4, 0.4).
    """

    name = "sextic"
    split = 1

    def __init__(
        self,
        *,
        start: Array | None = None,
        sigma: float = 0.3,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        self.solution = torch.zeros(2, dtype=torch.float64)
        self.start = as_vector("problem.start", start, self.solution + 0.4)
        self._rotation = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=torch.float64)
        self.sampler = Noise(2, 2, sigma, kappa, noise, df)
        facts = Facts(locally_stable=True, lipschitz_everywhere=False, solution=self.solution)
        self.facts = self.sampler.describe(facts)

    def stepsizes(self) -> dict[str, Power]:
        """For a start near the solution."""
        return dict.fromkeys(("dseg", "og"), Power(0.4, 0.1, 0.1, 0.9, 49.0))

    def field(self, x: Tensor) -> Tensor:
        square = x * x
        return x @ self._rotation + x * square * (1 - square)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        square = x * x
        return square * (3 - 5 * square) * vector - vector @ self._rotation
