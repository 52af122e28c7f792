from abc import abstractmethod
from typing import Any

from torch import Tensor

from saddlelab.optimizers.base import NeedsStrategies, Oracle, State, Stepsizes, replaced


class CFR(NeedsStrategies):
    """Counterfactual regret minimisation, with the players in turn. Step t weighs t^`gamma`."""

    gamma: float
    stepsizes = ()
    averages = True
    leaves_the_set = True  # it never does, so it needs no projection

    @abstractmethod
    def accumulate(self, total: Tensor, regret: Tensor, t: Any) -> tuple[Tensor, Tensor]:
        """A player's new total of regrets, and the weights to play by."""

    def init(self, x: Tensor, oracle: Oracle) -> State:
        memory: dict[str, Tensor] = {}
        for player, own in enumerate(oracle.players):
            memory |= {f"total/{player}": 0 * x[..., own], f"weights/{player}": x[..., own]}
        return State(x, average=x, count=0 * x[..., :1], **memory)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        x, before, memory = state.x, vars(state), {}
        for player, (own, strategies) in enumerate(zip(oracle.players, oracle.sets, strict=True)):
            total, weights = f"total/{player}", f"weights/{player}"
            regret = strategies.regrets(before[weights], oracle.part(x, player))
            memory[total], memory[weights] = self.accumulate(before[total], regret, sizes.t)
            x = replaced(x, own, strategies.play(memory[weights]))
        count = state.count * ((sizes.t - 1) / sizes.t) ** self.gamma + 1
        return State(x, average=state.average.lerp(state.x, count**-1), count=count, **memory)
