from dataclasses import dataclass

from saddlelab.optimizers.base import Oracle, State, Stepsizes
from saddlelab.optimizers.dseg import DSEG


@dataclass(frozen=True)
class EG(DSEG):
    """Extragradient (Korpelevich, 1976): DSEG with eta set to gamma.

    Two oracle calls a step. Under noise its last iterate does not converge on bilinear games.
    """

    name = "eg"
    stepsizes = ("gamma",)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        return super().step(state, oracle, sizes._replace(eta=sizes.gamma))
