from dataclasses import dataclass

from saddlelab.optimizers.adam import Adam
from saddlelab.optimizers.og import OG


@dataclass(frozen=True)
class OptimisticAdam(Adam):
    """Optimistic gradient on Adam's directions (Daskalakis et al., 2018), with two stepsizes.

        d      = Adam's direction for V(x)
        x_next = x - eta * d - gamma * (d - previous d)

    Its oracle calls and its outputs are those of `og`.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "optimistic_adam", "Optimistic Adam", "#117733", 1
    stepsizes = ("gamma", "eta")
    rule = OG()
