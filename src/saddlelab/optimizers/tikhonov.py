from dataclasses import dataclass

from saddlelab.core.errors import check_number
from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes


@dataclass(frozen=True)
class Tikhonov(Optimizer):
    """Iterative Tikhonov regularisation (Koshal, Nedić and Shanbhag, 2013).

        x_next = x - eta * (V(x) + epsilon / t^r * x)

    One oracle call a step. On a monotone problem it tends to the solution of least norm.
    """

    name = "tikhonov"
    stepsizes = ("eta",)
    epsilon: float = 0.5
    r: float = 0.3

    def __post_init__(self) -> None:
        check_number("optimizer.epsilon", self.epsilon, above=0)
        check_number("optimizer.r", self.r, above=0, below=1)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        pull = self.epsilon / sizes.t**self.r
        return State(state.x - sizes.eta * (oracle(state.x) + pull * state.x))
