from dataclasses import dataclass
from typing import Any

from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.optimizers.cfr import CFR


@dataclass(frozen=True)
class CFRPlus(CFR):
    """CFR+ (Tammelin, 2014). At each decision, with r its actions' counterfactual regrets:

        total = max(total + r, 0)
        play in proportion to total

    The players update in turn, for one oracle call a step in all. It has no stepsize. The outputs
    are `average`, in which step t weighs t^gamma, and `last`. It needs a game tree, or every player
    on a simplex, where it is regret matching+.

    It matches OpenSpiel's `CFRPlusSolver`, until rounding breaks a tie between actions in another
    way. Regret matching jumps at such a tie, so the two runs then take different paths.
    """

    name, title, colour = "cfr_plus", "CFR+", "#e69f00"
    dashes = 1
    ranges = {"optimizer.gamma": "interval(0.0, 8.0)"}

    gamma: float = 1.0

    def __post_init__(self) -> None:
        check_number("optimizer.gamma", self.gamma, at_least=0)

    def accumulate(self, total: Tensor, regret: Tensor, t: Any) -> tuple[Tensor, Tensor]:
        total = (total + regret).clamp(0.0)
        return total, total
