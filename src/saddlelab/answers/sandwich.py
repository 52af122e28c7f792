"""The sampling error of a game's solution on a data set: the sandwich J⁻¹·Σ·J⁻ᵀ / rows."""

import numpy as np
import torch
from torch import Tensor

from saddlelab.answers.jacobian import Jacobian
from saddlelab.answers.mean import covariance_of_mean
from saddlelab.answers.stacked import Stacked
from saddlelab.backends.batch import Batch
from saddlelab.core.errors import InputError
from saddlelab.core.problem import Problem
from saddlelab.core.sizes import MOST_COORDINATES
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.game.operator import GameOperator
from saddlelab.optimizers.gda import GDA
from saddlelab.schedules import Power

_ROWS_AT_ONCE, _ROUNDS = 4096, 8
_SETTLED, _NEAR = 0.01, 10  # standard errors
_NONE = 'interval: there is none of="data", since'


@torch.no_grad()
def sandwich(
    problem: Problem, point: np.ndarray, buffers: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The data's own solution, by Newton's steps from `point`, and its covariance."""
    x = torch.tensor(point, device=problem.start.device)
    problem = _checked(problem, len(x)).to(x.device, x.dtype)
    held = {name: torch.tensor(value, device=x.device)[None] for name, value in buffers.items()}
    game: GameOperator = problem.operator  # type: ignore[assignment]
    if game.is_random(x[None]) or game.trains_buffers(x[None]):
        raise InputError(f"{_NONE} the field depends on more than the rows and the weights")
    whole, single = game.in_batches_of(_ROWS_AT_ONCE), game.in_batches_of(1)
    plan = Plan(seeds=1, dtype=str(x.dtype).removeprefix("torch."))
    stacked = Stacked(Batch.of(problem.replaced(operator=single), [Setting(GDA(), Power())], plan))
    for _ in range(_ROUNDS):
        parts = _terms(single, x).split(_ROWS_AT_ONCE, 1)
        rows = torch.cat([stacked(x[None, None], own, held)[0] for own in parts]).cpu().double()
        field = whole.but(buffers=held).field(x).cpu().double()
        jacobian = Jacobian(_jacobian(whole.but(buffers=held), x), 1)
        if not (rows.isfinite().all() and jacobian.matrix.isfinite().all()):
            raise InputError(f"{_NONE} the field of a single row is not finite")
        if jacobian.condition > 0.01 / torch.finfo(x.dtype).eps:
            raise InputError(f"{_NONE} the Jacobian is singular: the data leave a direction free")
        covariance = jacobian.inverse @ covariance_of_mean(rows) @ jacobian.inverse.T
        errors = covariance.diagonal().sqrt() + torch.finfo(x.dtype).eps * 100 * x.abs().cpu()
        step = -jacobian.inverse @ field
        _check_it_is_a_mean(game, single, x, held)
        if (step.abs() <= _SETTLED * errors).all():
            if ((x.cpu() - torch.tensor(point)).abs() > _NEAR * errors).any():
                break
            return (x.cpu() + step).numpy(), covariance.numpy()
        x = x + step.to(x)
    raise InputError(
        f"{_NONE} no solution of this data is within {_NEAR} standard errors of the run's point"
    )


def _checked(problem: Problem, size: int) -> Problem:
    operator = problem.operator
    if not isinstance(operator, GameOperator) or operator.sampler.rows is None:
        raise InputError(f"{_NONE} that needs a Game with `data`")
    if size != len(problem.start):
        raise InputError(f"problem: has {len(problem.start):,} coordinates; the run had {size:,}")
    if problem.domain.constrained:
        raise InputError(f"{_NONE} the sandwich does not hold under constraints or penalties")
    if size > MOST_COORDINATES:
        raise InputError(f"{_NONE} {size:,} coordinates are over the limit of {MOST_COORDINATES:,}")
    if operator.sampler.rows.count <= size:
        raise InputError(f"{_NONE} that needs more rows than the {size:,} coordinates")
    return problem


def _terms(game: GameOperator, like: Tensor) -> Tensor:
    """A sample for each batch of one pass."""
    blank = torch.zeros(1, 1, game.sampler.width, dtype=like.dtype)
    return game.term(torch.arange(game.components)[None], lambda: blank)


def _jacobian(game: GameOperator, x: Tensor) -> Tensor:
    axes = torch.eye(len(x)).to(x)[:, None]
    samples = _terms(game, x).split(1, 1)
    total = sum(game.vjp(x[None, None], own, axes)[:, 0].cpu().double() for own in samples)
    return torch.as_tensor(total) / len(samples)


def _check_it_is_a_mean(
    game: GameOperator, single: GameOperator, x: Tensor, buffers: dict[str, Tensor]
) -> None:
    """Else one row's field says nothing of what that row adds to the whole."""
    few = game.in_batches_of(8)
    together = few.but(buffers=buffers).sampled_field(x[None, None], _terms(few, x)[:, :1])
    count = len(few.sampler.rows.terms[0])  # type: ignore[union-attr]
    together = together[0, 0] / few.sampler.rows.weight(0)  # type: ignore[union-attr]
    apart = single.but(buffers=buffers).sampled_field(x[None, None], _terms(single, x)[:, :count])[
        0
    ]
    if (together - apart.mean(0)).norm() > 1e-3 * apart.norm():
        raise InputError(f"{_NONE} the loss of a batch is not the mean of its rows' losses")
