import numpy as np
import torch

from saddlelab.core.arrays import haar_orthogonal, instance_generator, random_point
from saddlelab.core.errors import check_number
from saddlelab.core.problem import Hints
from saddlelab.problems.analytic.affine import Affine


class Quadratic(Affine):
    """L = θᵀCφ + curvature/2·(|θ|² − |φ|²), around a random solution and from a random start.

    C's singular values run geometrically from 1 down to 1 / condition. The maximiser's units are
    then changed, so that the minimiser's curvature is `imbalance` times its own.
    """

    name = "quadratic"

    def __init__(
        self,
        *,
        dim: int = 10,
        condition: float = 2.0,
        curvature: float = 0.0,
        imbalance: float = 1.0,
        distance: float = 3.0,
        seed: int = 0,
        sigma: float = 0.5,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        random, dim = instance_generator(dim, seed), int(dim)
        check_number("problem.condition", condition, at_least=1, at_most=1e8)
        check_number("problem.curvature", curvature, at_least=-1e8, at_most=1e8)
        check_number("problem.imbalance", imbalance, at_least=1e-8, at_most=1e8)
        check_number("problem.distance", distance, above=0, below=1e50)
        values = torch.from_numpy(np.geomspace(1, 1 / condition, dim))
        coupling = haar_orthogonal(random, dim) * values @ haar_orthogonal(random, dim).T
        own = curvature * torch.eye(dim, dtype=torch.float64)
        coupling /= imbalance**0.5
        matrix = torch.cat(
            [torch.cat([own, coupling], 1), torch.cat([-coupling.T, own / imbalance], 1)]
        )
        solution, start = (random_point(random, 2 * dim, distance) for _ in range(2))
        settings = {"sigma": sigma, "kappa": kappa, "noise": noise, "df": df}
        super().__init__(matrix, -matrix @ solution, split=dim, start=start, **settings)  # type: ignore[arg-type]
        span = max(Hints.ratio_span, 3 * imbalance, 3 / imbalance)
        self.hints = Hints(unequal_players=imbalance != 1, ratio_span=span)
