import numpy as np
import torch
from torch import Tensor

from saddlelab.core.arrays import (
    Array,
    as_positive_definite,
    as_vector,
    instance_generator,
    random_positive_definite,
)
from saddlelab.core.errors import InputError, check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.operator import jacobian_norm
from saddlelab.core.power import Power
from saddlelab.core.problem import lipschitz_estimate
from saddlelab.data.examples import Examples, Name, Names
from saddlelab.data.tables import Table, columns_of, standardised
from saddlelab.problems.closed_form import ClosedForm
from saddlelab.problems.gans.second_moments import SecondMoments, TableMoments

_MAX_DIM = 500


class GaussianGAN(ClosedForm):
    """L(Y, W) = E[xᵀWx] − E[zᵀYᵀWYz]: a linear generator Y against a quadratic critic W.

    Here x ~ N(0, Σ) and z ~ N(0, I), and the noise is that of minibatches. A point is (Y, W), row
    by row, and the default start is uniform on [0, 0.1]. The metric is `field_norm2`, and the
    dimension is at most 500.

    With `data`, x is a standardised row of that table, and YYᵀ learns the correlation matrix from Y
    = I and W = 0. The table sets the dimension. Columns that are constant, or combinations of
    earlier ones, are left out, and `kept` numbers the rest from 0. Nearly collinear features, such
    as those of `breast_cancer`, are learnt very slowly.
    """

    name = "gaussian_gan"
    title = "Gaussian GAN"
    as_in_the_paper = False
    main_metric = "field_norm2"

    def __init__(
        self,
        covariance: Array | None = None,
        *,
        dim: int = 10,
        seed: int = 0,
        batch: int | None = 128,
        start: Array | None = None,
        data: Table | None = None,
        target: Name | None = None,
        drop: Names = None,
        categorical: Names = None,
        missing: str = "refuse",
    ) -> None:
        if batch is not None:
            check_number("problem.batch", batch, at_least=1, whole=True)
        check_number("problem.dim", dim, at_most=_MAX_DIM)
        random = instance_generator(dim, seed)
        rows = None
        if data is not None:
            if covariance is not None:
                raise InputError("problem.covariance: cannot be given together with problem.data")
            target = "target" if target is None and isinstance(data, str) else target
            examples = Examples(
                columns_of(data), target, drop=drop, categorical=categorical, missing=missing
            )
            features, coding = examples.coded()
            rows = standardised(features)
            self.kept = _independent_columns(rows)
            self.reading = examples.describe(coding)
            if redundant := coding.width - len(self.kept):
                self.reading += f", less {redundant} that the others determine"
            rows = rows[:, self.kept]
            covariance = rows.T @ rows / len(rows)
        elif target is not None or drop is not None:
            key = "drop" if target is None else "target"
            raise InputError(f"problem.{key}: names a column, so it needs problem.data")
        elif covariance is None:
            self.as_in_the_paper = dim <= 10
            covariance = random_positive_definite(random, int(dim))
        self.samples_a_table = rows is not None and bool(batch)
        self.covariance = as_positive_definite("problem.covariance", covariance)
        self.dim = len(self.covariance)
        if self.dim > _MAX_DIM:
            raise InputError(f"problem.covariance: is over the limit of {_MAX_DIM} a side")
        self.split = self.dim**2
        self._identity = torch.eye(self.dim, dtype=torch.float64)
        near_zero = torch.from_numpy(random.uniform(0, 0.1, 2 * self.dim**2))
        self.start = as_vector("problem.start", start, near_zero)
        self.facts = Facts(
            variance=None if batch else 0.0,
            lipschitz_everywhere=False,
            lipschitz=lazy(self._lipschitz),
            radius2=float(self.covariance.trace()),
        )
        if rows is None:
            self.sampler = SecondMoments(self.covariance.numpy(), batch)
            return
        self.sampler = TableMoments(rows, batch)
        if start is None:
            # A table's variances are known to be 1, and Y of full rank keeps every direction alive.
            self.start = _join(self._identity, torch.zeros_like(self._identity))

    def _pair(self, x: Tensor) -> tuple[Tensor, Tensor]:
        matrices = x.reshape(*x.shape[:-1], 2, self.dim, self.dim)
        return matrices[..., 0, :, :], matrices[..., 1, :, :]

    def _moments(self, sample: Tensor | None) -> tuple[Tensor, Tensor]:
        if sample is None or not self.sampler.width:
            return self.covariance, self._identity
        return self._pair(sample)

    def field(self, x: Tensor) -> Tensor:
        return self.sampled_field(x, None)

    def sampled_field(self, x: Tensor, sample: Tensor | None) -> Tensor:
        (y, w), (data, latent) = self._pair(x), self._moments(sample)
        generated = y @ latent
        return _join((-w - w.mT) @ generated, generated @ y.mT - data)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        (y, w), (p, q), (_, latent) = self._pair(x), self._pair(vector), self._moments(sample)
        mixed = p @ (latent @ y.mT)
        return _join(((q + q.mT) @ y - (w + w.mT) @ p) @ latent, -mixed - mixed.mT)

    def _lipschitz(self) -> float:
        # The Jacobian's norm grows with |Y|: from the start's to 2·sqrt(|Σ|) at a solution.
        at_solution = 2 * float(torch.linalg.matrix_norm(self.covariance, 2)) ** 0.5
        return 2 * max(at_solution, jacobian_norm(self, self.start))

    def stepsizes(self) -> dict[str, Power]:
        if self.samples_a_table:
            step, reaches = 1 / lipschitz_estimate(self), {"dseg": 1.6, "og": 0.5}
            return {k: Power(c * step, step / 8, 0.0, 0.9, 499.0) for k, c in reaches.items()}
        table = {"dseg": Power(0.5, 0.05, 0.0, 0.9, 49.0), "og": Power(0.05, 0.025, 0.0, 0.9, 99.0)}
        return table if self.as_in_the_paper else {}


def _independent_columns(rows: np.ndarray) -> list[int]:
    """The columns that earlier ones do not determine. Along any other, convergence is sublinear."""
    if rows.shape[1] > _MAX_DIM:
        raise InputError(f"problem.data: has {rows.shape[1]} features; the limit is {_MAX_DIM}")
    unexplained, kept = rows.T @ rows / len(rows), []
    for at in range(len(unexplained)):
        if unexplained[at, at] > 1e-8:
            kept.append(at)
            unexplained -= np.outer(unexplained[at], unexplained[at] / unexplained[at, at])
    if not kept:
        raise InputError("problem.data: every feature is constant")
    return kept


def _join(first: Tensor, second: Tensor) -> Tensor:
    return torch.cat([first.flatten(-2), second.flatten(-2)], -1)
