from dataclasses import dataclass

from saddlelab.optimizers.adam import Adam
from saddlelab.optimizers.dseg import DSEG


@dataclass(frozen=True)
class ExtraAdam(Adam):
    """ExtraAdam (Gidel et al., 2019), with two stepsizes: DSEG along Adam's directions.

        leading = x - gamma * Adam's direction for V(x)
        x_next  = x - eta * Adam's direction for V(leading)

    It makes two oracle calls a step, and both enter the moments.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour = "extra_adam", "ExtraAdam", "#117733"
    stepsizes = ("gamma", "eta")
    rule = DSEG()
