from dataclasses import dataclass

from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes, proximal


@dataclass(frozen=True)
class GDA(Optimizer):
    """Simultaneous gradient descent-ascent (Arrow, Hurwicz and Uzawa, 1958).

        x_next = x - eta * V(x)

    It makes one oracle call a step, and spirals outwards on bilinear games.
    """

    name, title, colour = "gda", "GDA", "#000000"
    isotropic = takes_penalties = True
    stepsizes = ("eta",)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        return State(proximal(oracle, state.x - sizes.eta * oracle(state.x), sizes.eta))
