from dataclasses import dataclass

from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes, proximal


@dataclass(frozen=True)
class Anchored(Optimizer):
    """Anchored gradient (Ryu, Yuan and Yin, 2019).

        x_next = x - (1 - r) / t^r * V(x) + (1 - r) * gamma / t^nu * (x_1 - x)

    It makes one oracle call a step. Its own settings fix its stepsizes, so it ignores the schedule.
    They do not adapt to the problem's scale, so it diverges on a matrix with large entries.
    """

    name, title, colour = "anchored", "Anchored GD", "#009e73"
    ranges = {"optimizer.gamma": "tag(log, interval(0.01, 100.0))"} | dict.fromkeys(
        ("optimizer.r", "optimizer.nu"), "interval(0.501, 0.999)"
    )
    isotropic = takes_penalties = True
    stepsizes = ()
    gamma: float = 1.0
    r: float = 0.7
    nu: float = 0.9

    def __post_init__(self) -> None:
        check_number("optimizer.gamma", self.gamma, above=0)
        check_number("optimizer.r", self.r, above=0.5, below=1)
        check_number("optimizer.nu", self.nu, above=0.5, below=1)

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, anchor=x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        descent = (1 - self.r) / sizes.t**self.r
        pull = (1 - self.r) * self.gamma / sizes.t**self.nu
        x = state.x - descent * oracle(state.x) + pull * (state.anchor - state.x)
        return State(proximal(oracle, x, descent), anchor=state.anchor)
