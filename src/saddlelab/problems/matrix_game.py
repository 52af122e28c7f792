from dataclasses import replace

import torch
from torch import Tensor

from saddlelab.errors import InputError, check_choice
from saddlelab.problems.arrays import Array, as_matrix, as_vector
from saddlelab.problems.base import Facts, Problem
from saddlelab.problems.kuhn_poker import kuhn_payoffs
from saddlelab.problems.noise import LAWS, Noise
from saddlelab.problems.sets import Simplex
from saddlelab.scales import Scale

NAMED_PAYOFFS = {"kuhn_poker": kuhn_payoffs}


class MatrixGame(Problem):
    """The row player minimises xᵀAy and the column player maximises it, over mixed strategies.

    With `noise="actions"` each player sees the payoffs against one action drawn from the other's
    strategy. Any other law adds noise of size `sigma`; by default a tenth of the payoffs' range.
    """

    name = "matrix_game"
    main_metric = "gap"
    main_output = "average"
    sets = (Simplex(), Simplex())

    def __init__(
        self,
        payoff: Array | str = "kuhn_poker",
        *,
        start: Array | None = None,
        sigma: float | None = None,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        check_choice("problem.noise", noise, (*LAWS, "actions"))
        if isinstance(payoff, str):
            check_choice("problem.payoff", payoff, NAMED_PAYOFFS)
            payoff = NAMED_PAYOFFS[payoff]()
        self.payoff = matrix = as_matrix("problem.payoff", payoff)
        self.split, size = len(matrix), sum(matrix.shape)
        self._by_actions = noise == "actions"
        if self._by_actions and sigma is not None:
            raise InputError("problem.sigma: plays no part when the noise comes from actions")
        self.start = as_vector("problem.start", start, matrix.new_zeros(size))
        self.start = self.project(self.start)
        self.span = span = float(matrix.max() - matrix.min())
        self.sampler = (
            Noise(2, 2, 12**-0.5, law="uniform")  # two numbers from −1/2 to 1/2
            if self._by_actions
            else Noise(size, size, span / 10 if sigma is None else sigma, 0.0, noise, df)
        )
        # Only differences within a simplex count. The span stands in if there are none.
        centred = matrix - matrix.mean(0) - matrix.mean(1, keepdim=True) + matrix.mean()
        beta = max(float(torch.linalg.matrix_norm(centred, 2)), span / 2) or 1.0
        facts = self.sampler.describe(Facts(beta, monotone=True, constrained=True))
        self.facts = replace(facts, variance=None) if self._by_actions else facts

    def metric_scale(self, metric: str) -> Scale:
        # The game's value is neither good when low nor when high.
        return Scale() if metric == "value" else super().metric_scale(metric)

    def _payoffs(self, rows: Tensor, columns: Tensor) -> Tensor:
        return torch.cat([columns @ self.payoff.T, -(rows @ self.payoff)], -1)

    def field(self, x: Tensor) -> Tensor:
        return self._payoffs(*self.by_player(x))

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        if self._by_actions:
            rows, columns = self.by_player(x)
            return self._payoffs(_action(rows, sample[..., :1]), _action(columns, sample[..., 1:]))
        return self.field(x) + sample if self.sampler.width else self.field(x)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return -self.field(vector)

    def metrics(self, x: Tensor) -> dict[str, Tensor]:
        against_columns, against_rows = self.by_player(self.field(x))
        gap = (-against_rows).amax(-1) - against_columns.amin(-1)
        value = (self.by_player(x)[0] * against_columns).sum(-1)
        return {"gap": gap.clamp(0.0), "value": value} | self.natural_residual(x)


def _action(strategy: Tensor, chance: Tensor) -> Tensor:
    """One-hot: the first action at which the running sum passes `chance` + 1/2."""
    one = torch.ones_like(strategy)
    passed = torch.where(strategy.cumsum(-1) > chance + 0.5, one, 0 * one)
    return torch.where(passed.cumsum(-1) == 1, one, 0 * one)
