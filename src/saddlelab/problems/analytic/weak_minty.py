import math

from saddlelab.core.arrays import Array
from saddlelab.core.errors import check_number
from saddlelab.problems.analytic.affine import Affine


class WeakMinty(Affine):
    """L = aθφ + rho/2·(θ² − φ²), with a² + rho² = 1: concave-convex, so not monotone.

    It meets the weak Minty condition ⟨V(x), x⟩ ≥ rho·|V(x)|² with equality. The field spirals
    outwards, and only an exploration step above −rho / (1 − 2·rho²) turns it in. The default start
    is (1, 1).
    """

    name = "weak_minty"
    title = "weak Minty"

    def __init__(
        self,
        *,
        rho: float = -0.1,
        start: Array | None = None,
        sigma: float = 0.1,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        check_number("problem.rho", rho, above=-1, below=0)
        a = math.sqrt(1 - rho**2)
        matrix = [[rho, a], [-a, rho]]
        super().__init__(matrix, split=1, start=start, sigma=sigma, kappa=kappa, noise=noise, df=df)
