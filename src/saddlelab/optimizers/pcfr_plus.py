from dataclasses import dataclass
from typing import Any

from torch import Tensor

from saddlelab.optimizers.cfr_plus import CFRPlus


@dataclass(frozen=True)
class PredictiveCFRPlus(CFRPlus):
    """Predictive CFR+ (Farina, Kroer and Sandholm, 2021), which expects the last regrets again.

        total = max(total + r, 0)
        play in proportion to max(total + r, 0)

    In all else it is `cfr_plus`, but by default step t weighs t² in the average. Without noise,
    on a small game, its last iterate may be far ahead of that average.

    It matches the PCFR+ of LiteEFG (github.com/liumy2010/LiteEFG).
    """

    name, title, colour, dashes = "pcfr_plus", "Predictive CFR+", "#009e73", 1

    gamma: float = 2.0

    def accumulate(self, total: Tensor, regret: Tensor, t: Any) -> tuple[Tensor, Tensor]:
        total, _ = super().accumulate(total, regret, t)
        return total, (total + regret).clamp(0.0)
