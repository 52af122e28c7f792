from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import (
    Optimizer,
    Oracle,
    State,
    Stepsizes,
    constant_gamma,
    gamma_alone,
)


@dataclass(frozen=True)
class FEG(Optimizer):
    """Fast extragradient (Lee and Kim, 2021), for monotone problems; gamma is 1 / beta.

        pulled  = x + (x_1 - x) / t
        leading = pulled - (1 - 1 / t) * gamma * V(x)
        x_next  = pulled - gamma * V(leading)

    It makes two oracle calls a step. Without noise |V|² falls as 1/t². With noise, its errors build
    up.

    The rule was taken from published code, but has not been run against it.
    """

    name, title, colour, dashes = "feg", "FEG", "#999933", 1
    family, reach = "feg", 0.999
    adapt = constant_gamma
    ranges = gamma_alone(2.0)
    isotropic = True
    stepsizes = ("gamma",)
    projects = False

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, anchor=x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        pulled = state.x + (state.anchor - state.x) / sizes.t
        leading = pulled - (1 - 1 / sizes.t) * sizes.gamma * oracle(state.x)
        return State(pulled - sizes.gamma * oracle(leading), leading=leading, anchor=state.anchor)
