"""Finishes a payoff table exactly, once it is clear of most actions whether they are played."""

from collections.abc import Iterator

import torch
from torch import Tensor

from saddlelab.core.linear import LinearMap, times
from saddlelab.problems.games.matrix_game import MatrixGame

_MOST_ACTIONS = 5000  # of one player, in the equations
_ROUNDS = 6
_RIDGE = 1e-13  # repeated rows would make the equations singular


def finished(game: MatrixGame, x: Tensor, step: float, doubts: int) -> Iterator[Tensor]:
    """Guesses at a solution near `x`.

    Every action that is played earns the value, and that is a linear system. An action counts as
    played if a projected `step` leaves it some weight. For each player, the `doubts` actions that
    come nearest to the other verdict keep both a weight and a slack, neither of them negative.
    """
    domain, scores = game.domain, _weight_less_slack(game, x, step)
    in_doubt = torch.cat([own.abs().argsort().argsort() < doubts for own in domain.split(scores)])
    for _ in range(_ROUNDS):
        kept = in_doubt | (scores > 0)
        rows, columns = (own.nonzero()[:, 0] for own in domain.split(kept))
        if max(len(rows), len(columns)) > _MOST_ACTIONS:
            return
        table, z = _part(game.centred, rows, columns) / (game.span or 1), torch.zeros_like(x)
        z[kept] = _equalised(table, x[kept], in_doubt[kept])
        yield z
        parts = zip(domain.split(game.field(z)), domain.split(kept), strict=True)
        better = torch.cat([losses < losses[own].min() for losses, own in parts])
        if not (wrong := (better | (z < 0)) & ~in_doubt).any() or wrong.sum() > doubts:
            return
        in_doubt |= wrong


def _weight_less_slack(game: MatrixGame, x: Tensor, step: float) -> Tensor:
    moved = x - step * game.field(x)
    parts = zip(*map(game.domain.split, (moved, game.domain.project(moved))), strict=True)
    return torch.cat([own - own.max() + projected.max() for own, projected in parts])


def _part(matrix: Tensor | LinearMap, rows: Tensor, columns: Tensor) -> Tensor:
    if isinstance(matrix, Tensor):
        return matrix[rows][:, columns]
    axes = (torch.nn.functional.one_hot(own, matrix.shape[0]).double() for own in rows.split(64))
    return torch.cat([times(own, matrix)[:, columns] for own in axes])


def _equalised(table: Tensor, x: Tensor, in_doubt: Tensor) -> Tensor:
    """The weights that are not in doubt are eliminated, and the rest is a small least squares."""
    from scipy.optimize import nnls

    table = table - table.mean()
    points, doubts = x.split(table.shape), in_doubt.split(table.shape)
    sides = [
        _Side(table, points[0], doubts[0], doubts[1]),
        _Side(-table.T, points[1], doubts[1], doubts[0]),
    ]
    # The value is above −1, so with 1 added it is one more unknown that is not negative.
    value = torch.cat([-sides[0].of_value, sides[1].of_value])
    system = torch.column_stack([torch.block_diag(*(side.of_doubts for side in sides)), value])
    wanted = torch.cat([side.wanted for side in sides]) + value
    square = torch.linalg.qr(torch.column_stack([system, wanted]), mode="r").R.numpy()
    try:
        found = torch.from_numpy(nnls(square[:, :-1], square[:, -1], maxiter=50 * len(square))[0])
    except RuntimeError:  # it took too many iterations
        return x
    own, level = found[:-1].split([side.of_doubts.shape[1] for side in sides]), found[-1] - 1
    return torch.cat([sides[0].weights(own[0], level), sides[1].weights(own[1], -level)])


class _Side:
    """One player's equations: xᵀ·table + slacks = value, and the weights sum to 1."""

    def __init__(self, table: Tensor, x: Tensor, in_doubt: Tensor, has_slack: Tensor) -> None:
        equations = torch.cat([table.T, torch.ones_like(x)[None]])
        axes = torch.eye(len(equations), dtype=x.dtype)
        self._x, self._in_doubt, sure = x, in_doubt, equations[:, ~in_doubt]
        doubted = [equations[:, in_doubt], axes[:, :-1][:, has_slack]]
        given = torch.column_stack([*doubted, 1 - axes[-1], axes[-1] - sure @ x[~in_doubt]])
        gram = sure.T @ sure
        gram.diagonal().add_(_RIDGE * gram.trace())
        factor, self._fit = torch.linalg.cholesky(gram), 0 * sure.T @ given
        for _ in range(2):  # the second takes out the ridge's bias
            self._fit += torch.cholesky_solve(sure.T @ (given - sure @ self._fit), factor)
        left = given - sure @ self._fit
        self.of_doubts, self.of_value, self.wanted = left[:, :-2], left[:, -2], left[:, -1]

    def weights(self, unknowns: Tensor, value: Tensor) -> Tensor:
        x = self._x.clone()
        x[self._in_doubt] = unknowns[: int(self._in_doubt.sum())]
        x[~self._in_doubt] += self._fit @ torch.cat([-unknowns, x.new_tensor([value, 1.0])])
        return x
