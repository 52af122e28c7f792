from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.arrays import Array, as_vector, haar_orthogonal, instance_generator
from saddlelab.core.errors import InputError, check_number
from saddlelab.core.facts import Facts
from saddlelab.core.problem import DIST2, FIELD_NORM2
from saddlelab.problems.closed_form import ClosedForm

_MAX_NUMBERS = 50_000_000


class FiniteSum(ClosedForm):
    """The mean of n games, each with the field M_i (x − x*) + b_i. The b_i sum to zero.

    The mean game is θᵀCφ + curvature/2·(|θ|² − |φ|²) around x*. C's singular values run
    geometrically from 1 down to 1 / condition. Each oracle call sees one term. The default start is
    0.
    """

    name = "finite_sum"
    title = "finite sum"
    metrics = DIST2 | FIELD_NORM2

    def __init__(
        self,
        *,
        dim: int = 10,
        components: int = 20,
        condition: float = 4.0,
        curvature: float = 0.0,
        spread: float = 0.5,
        sigma: float = 0.5,
        seed: int = 0,
        start: Array | None = None,
    ) -> None:
        random = instance_generator(dim, seed)
        check_number("problem.components", components, at_least=2, whole=True)
        check_number("problem.condition", condition, at_least=1, at_most=1e8)
        for key, value in (("curvature", curvature), ("spread", spread), ("sigma", sigma)):
            check_number(f"problem.{key}", value, at_least=0, below=1e100)
        dim, self.components, self._curvature = int(dim), int(components), float(curvature)
        if self.components * dim**2 > _MAX_NUMBERS:
            raise InputError(
                f"problem.components: components × dim² must be at most {_MAX_NUMBERS:,}"
            )

        def centred(*shape: int) -> Tensor:
            values = torch.from_numpy(random.standard_normal((self.components, *shape)))
            return values - values.mean(0)

        values = torch.from_numpy(np.geomspace(1, 1 / condition, dim))
        self.coupling = haar_orthogonal(random, dim) * values @ haar_orthogonal(random, dim).T
        deviations, offsets = spread / (2 * dim**0.5) * centred(dim, dim), sigma * centred(2 * dim)
        self.solution = torch.from_numpy(random.standard_normal(2 * dim)) / dim**0.5
        self.start = as_vector("problem.start", start, torch.zeros_like(self.solution))
        self.split = self._dim = dim
        # A sample is a term's coupling and offset, and then a uniform number to shuffle by.
        parts = [(self.coupling + deviations).flatten(1), offsets, offsets[:, :1] * 0]
        self._terms = torch.cat(parts, 1)
        self.sampler = _Terms(self._terms.numpy())
        squares = torch.stack([deviations.mT @ deviations, deviations @ deviations.mT]).mean(1)
        self.facts = Facts(
            beta=float(np.hypot(float(values[0]), curvature)),
            tau=float(np.hypot(float(values[-1]), curvature)),
            variance=float(offsets.square().sum(1).mean()),
            kappa=float(torch.linalg.eigvalsh(squares).max().sqrt()),
            monotone=True,
            affine=True,
            solution=self.solution,
        )

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        return self._terms[index]

    def _times(self, z: Tensor, coupling: Tensor, sign: int) -> Tensor:
        """M·z, or with sign −1 its transpose times z."""
        theta, phi = z[..., None, : self._dim], z[..., None, self._dim :]
        turned = torch.cat([(phi @ coupling.mT)[..., 0, :], -(theta @ coupling)[..., 0, :]], -1)
        return self._curvature * z + sign * turned

    def _coupling(self, sample: Tensor) -> Tensor:
        return sample[..., : self._dim**2].reshape(*sample.shape[:-1], self._dim, self._dim)

    def field(self, x: Tensor) -> Tensor:
        return self._times(x - self.solution, self.coupling, 1)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        offset = sample[..., self._dim**2 : -1]
        return self._times(x - self.solution, self._coupling(sample), 1) + offset

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return self._times(vector, self._coupling(sample), -1)

    def error(self, x: Tensor) -> Tensor:
        return x - self.solution


class _Terms:
    generators = 1

    def __init__(self, terms: np.ndarray) -> None:
        self._terms, self.width = terms, terms.shape[1]

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None:
        uniform = generators[0].random(len(out))
        self._terms.take((uniform * len(self._terms)).astype(int), axis=0, out=out, mode="clip")
        out[:, -1] = uniform
