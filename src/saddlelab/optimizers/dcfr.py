from dataclasses import dataclass
from typing import Any

from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.optimizers.cfr import CFR


@dataclass(frozen=True)
class DCFR(CFR):
    """Discounted CFR (Brown and Sandholm, 2019). At each decision, with r its actions' regrets:

        total = total + r
        total = total * t^alpha / (t^alpha + 1) where it is positive, and likewise by beta if not
        play in proportion to max(total, 0)

    Its calls, outputs and needs are those of `cfr_plus`. With all three settings at 1 it is linear
    CFR.

    It matches OpenSpiel's `DCFRSolver`, up to ties as for `cfr_plus`.
    """

    name, title, colour, dashes = "dcfr", "DCFR", "#d55e00", 1
    ranges = {
        "optimizer.alpha": "interval(0.5, 3.0)",
        "optimizer.beta": "interval(-1.0, 2.0)",
        "optimizer.gamma": "interval(0.0, 8.0)",
    }

    alpha: float = 1.5
    beta: float = 0.0
    gamma: float = 2.0

    def __post_init__(self) -> None:
        for key, least in (("alpha", -10), ("beta", -10), ("gamma", 0)):
            check_number(f"optimizer.{key}", getattr(self, key), at_least=least)

    def accumulate(self, total: Tensor, regret: Tensor, t: Any) -> tuple[Tensor, Tensor]:
        total = total + regret
        positive = total.clamp(0.0)
        gains, losses = 1 / (1 + t**-self.alpha), 1 / (1 + t**-self.beta)  # how much of each stays
        return losses * total + (gains - losses) * positive, positive
