from dataclasses import dataclass

from saddlelab.optimizers.base import NeedsSimplex, Oracle, State, Stepsizes, gamma_alone
from saddlelab.optimizers.eg_average import AveragedEG


@dataclass(frozen=True)
class MirrorProx(NeedsSimplex, AveragedEG):
    """Mirror-prox with the entropy (Nemirovski, 2004). Each simplex is normalised after a step.

        leading = x * exp(-gamma * V(x))
        x_next  = x * exp(-gamma * V(leading))

    It makes two oracle calls a step, and the outputs are `average` and `last`. Without noise the
    gap of the average falls as log(actions) / t. It needs a player on a simplex, and a start with
    no probability of 0. Other players take projected steps.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "mirror_prox", "Mirror-Prox", "#cc6677", 2
    takes_penalties = True
    family = "mirror_prox"
    ranges = gamma_alone(30.0)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        leading = oracle.mirror(state.x, sizes.gamma * oracle(state.x), sizes.gamma)
        x = oracle.mirror(state.x, sizes.gamma * oracle(leading), sizes.gamma)
        return State(x, leading=leading)
