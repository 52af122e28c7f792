from dataclasses import dataclass

from saddlelab.optimizers.base import NeedsSimplex, Oracle, State, Stepsizes, gamma_alone
from saddlelab.optimizers.eg_average import AveragedEG


@dataclass(frozen=True)
class MirrorProx(NeedsSimplex, AveragedEG):
    """Mirror-prox with the entropy (Nemirovski, 2004). Each simplex is normalised after a step.

        leading = x * exp(-gamma * V(x))
        x_next  = x * exp(-gamma * V(leading))

    Two oracle calls a step. Without noise the gap of the average falls as log(actions) / t.
    """

    name, title, colour, dashes = "mirror_prox", "Mirror-Prox", "#cc6677", 2
    family = "mirror_prox"
    ranges = gamma_alone(30.0)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        leading = oracle.mirror(state.x, sizes.gamma * oracle(state.x))
        return State(oracle.mirror(state.x, sizes.gamma * oracle(leading)), leading=leading)
