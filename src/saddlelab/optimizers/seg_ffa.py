from dataclasses import dataclass

import torch
from torch import Tensor

from saddlelab.optimizers.base import Stepsizes
from saddlelab.optimizers.seg_rr import SEGRR


@dataclass(frozen=True)
class SEGFFA(SEGRR):
    """Same-sample extragradient with flip-flop sampling and anchoring (Chae, Yun and Kim, 2024).

    An epoch takes a new order forwards and then backwards, and extrapolates by eta / 2. It ends
    halfway between its last point and its start. It converges on merely monotone finite sums.
    """

    name = "seg_ffa"
    stepsizes = ("eta",)

    def epoch_length(self, components: int) -> int:
        return 2 * components

    def plan_epoch(self, shuffled: Tensor, sizes: Stepsizes) -> tuple[Tensor, Tensor, Tensor]:
        return torch.cat([shuffled, shuffled.flip(-1)], -1), sizes.eta / 2, sizes.eta

    def end_epoch(self, x: Tensor, start: Tensor) -> Tensor:
        return (x + start) / 2
