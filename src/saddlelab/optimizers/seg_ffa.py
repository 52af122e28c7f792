from dataclasses import dataclass, replace

import torch
from torch import Tensor

from saddlelab.core.power import Power
from saddlelab.optimizers.base import Stepsizes
from saddlelab.optimizers.seg_rr import SEGRR


@dataclass(frozen=True)
class SEGFFA(SEGRR):
    """Same-sample extragradient with flip-flop sampling and anchoring (Chae, Yun and Kim, 2024).

        for each term i, forwards and then backwards:  x = x - eta * V_i(x - eta / 2 * V_i(x))
        at the end of the epoch:                       x = (x + the epoch's start) / 2

    Each epoch has a new order. Its oracle calls and outputs are those of `seg_rr`. It needs a
    finite sum, and converges on one that is merely monotone.

    The rule was taken from published code, but has not been run against it.
    """

    name, title, colour, dashes = "seg_ffa", "SEG-FFA", "#332288", 1
    stepsizes = ("eta",)

    def epoch_length(self, components: int) -> int:
        return 2 * components

    def plan_epoch(self, shuffled: Tensor, sizes: Stepsizes) -> tuple[Tensor, Tensor, Tensor]:
        return torch.cat([shuffled, shuffled.flip(-1)], -1), sizes.eta / 2, sizes.eta

    def end_epoch(self, x: Tensor, start: Tensor) -> Tensor:
        return (x + start) / 2

    def adapt(self, schedule: Power) -> Power:
        # A whole epoch acts as one extragradient step, so each of its steps must be small.
        return replace(schedule, eta1=schedule.gamma1 / 10, r_eta=1 / 3, offset=199.0)
