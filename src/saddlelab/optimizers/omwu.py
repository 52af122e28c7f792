from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import ETA, NeedsSimplex, Oracle, State, Stepsizes, around


@dataclass(frozen=True)
class OMWU(NeedsSimplex):
    """Optimistic multiplicative weights (Daskalakis and Panageas, 2019), normalised after a step.

        x_next = x * exp(-eta * (2 V(x) - previous V))

    It makes one oracle call a step, and one at the start. Without noise its last iterate converges
    on a matrix game with one equilibrium, where that of plain multiplicative weights spirals out.
    It needs what `mirror_prox` needs.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "omwu", "OMWU", "#882255", 2
    takes_penalties = True
    family, reach = "omwu", 0.5
    ranges = ETA | {"schedule.eta1": around(0.01, 30.0)}
    stepsizes = ("eta",)

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, previous=oracle(x))

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        field = oracle(state.x)
        x = oracle.mirror(state.x, sizes.eta * (2 * field - state.previous), sizes.eta)
        return State(x, previous=field)
