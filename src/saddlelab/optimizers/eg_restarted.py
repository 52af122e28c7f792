from dataclasses import dataclass

import torch
from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.optimizers.base import Oracle, State, Stepsizes, around, constant_gamma
from saddlelab.optimizers.eg_same_sample import SameSampleEG


@dataclass(frozen=True)
class RestartedEG(SameSampleEG):
    """Same-sample EG with scheduled restarts of its average (Li et al., 2022).

        every `period` steps, `restarts` times:  x = the mean of that period's iterates

    It makes two oracle calls a step. The outputs are `average`, which is the mean since the last
    restart, and `last`. The best period depends on the smallest singular value.

    Neither the paper's text nor its authors' code has confirmed this rule.
    """

    name, title, colour, dashes = "eg_restarted", "Restarted EG", "#882255", 3
    family = "eg_average"
    adapt = constant_gamma
    ranges = {
        "schedule.gamma1": around(0.01, 2.0),
        "optimizer.period": "tag(log, interval(10.0, 3000.0))",
        "optimizer.restarts": "interval(0.0, 10.0)",
    }
    isotropic = takes_penalties = True
    averages = True
    # Both are real numbers, so that a sweep over them runs as one batch.
    period: float = 200.0
    restarts: float = 3.0

    def __post_init__(self) -> None:
        check_number("optimizer.period", self.period, at_least=1)
        check_number("optimizer.restarts", self.restarts, at_least=0)

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, average=x, count=0 * x[..., :1], made=0 * x[..., :1])

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        x, count = oracle.project(super().step(state, oracle, sizes).x), state.count + 1
        average = state.average + (x - state.average) / count
        due = (count >= self.period) * (state.made + 1 <= self.restarts)
        return State(
            torch.where(due, average, x),
            average=average,
            count=torch.where(due, 0 * count, count),
            made=state.made + due,
        )
