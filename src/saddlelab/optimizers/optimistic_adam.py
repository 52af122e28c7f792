from dataclasses import dataclass

from saddlelab.optimizers.adam import Adam
from saddlelab.optimizers.og import OG


@dataclass(frozen=True)
class OptimisticAdam(Adam):
    """Optimistic gradient on Adam's directions (Daskalakis et al., 2018), with two stepsizes."""

    name, title, colour, dashes = "optimistic_adam", "Optimistic Adam", "#117733", 1
    stepsizes = ("gamma", "eta")
    rule = OG()
