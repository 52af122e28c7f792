import random
from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import (
    NeedsFiniteSum,
    Oracle,
    State,
    Stepsizes,
    around,
    as_oracle,
    constant_gamma,
)
from saddlelab.optimizers.eg import EG


@dataclass(frozen=True)
class SVRE(NeedsFiniteSum, EG):
    """Stochastic variance-reduced extragradient (Chavdarova et al., 2019).

        EG on V_i(x) - V_i(u) + V(u), with a fresh term i for each half-step

    It needs a finite sum of n terms, and makes four calls a step. With probability 1/n the snapshot
    u moves to x. Each snapshot costs n calls, the first included. All seeds share those coins, so
    they make the same number of calls. The rate is geometric on a strongly monotone sum.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour = "svre", "SVRE", "#999933"
    takes_penalties = True
    family, reach = "svre", 0.2
    adapt = constant_gamma
    ranges = {"schedule.gamma1": around(0.03, 6.0)}

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, snapshot=x, whole=oracle.whole(x))

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        def corrected(x: Tensor) -> Tensor:
            term = oracle.draw()
            return oracle(x, term) - oracle(state.snapshot, term) + state.whole

        moved = super().step(state, as_oracle(corrected, oracle), sizes)
        x, snapshot, whole = oracle.project(moved.x), state.snapshot, state.whole
        # One sequence of coins for all seeds, so that they all make the same number of calls.
        if random.Random(sizes.t).random() < 1 / oracle.components:
            snapshot, whole = x, oracle.whole(x)
        return State(x, leading=moved.leading, snapshot=snapshot, whole=whole)
