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

        EG on F_i(x) - F_i(u) + F(u), with a fresh i for each half-step

    Four calls a step. With probability 1/n the snapshot u moves to x, which costs n more.
    The rate is geometric on a strongly monotone finite sum.
    """

    name, title, colour = "svre", "SVRE", "#999933"
    family, reach = "svre", 0.2
    adapt = constant_gamma
    ranges = {"schedule.gamma1": around(0.03, 6.0)}

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, snapshot=x, whole=oracle.whole(x))

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        def corrected(x: Tensor) -> Tensor:
            term = oracle.draw()
            return oracle(x, term) - oracle(state.snapshot, term) + state.whole

        moved = super().step(state, as_oracle(corrected), sizes)
        x, snapshot, whole = oracle.project(moved.x), state.snapshot, state.whole
        # One sequence of coins for all seeds, so that they all make the same number of calls.
        if random.Random(sizes.t).random() < 1 / oracle.components:
            snapshot, whole = x, oracle.whole(x)
        return State(x, leading=moved.leading, snapshot=snapshot, whole=whole)
