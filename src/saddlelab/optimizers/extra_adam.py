from dataclasses import dataclass

from saddlelab.optimizers.adam import Adam
from saddlelab.optimizers.dseg import DSEG


@dataclass(frozen=True)
class ExtraAdam(Adam):
    """DSEG on Adam's directions; both half-steps update the moments (Gidel et al., 2019)."""

    name, title, colour = "extra_adam", "ExtraAdam", "#117733"
    stepsizes = ("gamma", "eta")
    rule = DSEG()
