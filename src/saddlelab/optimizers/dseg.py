from dataclasses import dataclass

from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes


@dataclass(frozen=True)
class DSEG(Optimizer):
    """Double-stepsize extragradient (Hsieh et al., 2020).

        leading = x - gamma * V(x)
        x_next  = x - eta * V(leading)

    It makes two independent oracle calls a step. Its last iterate converges as 1/t on affine
    problems.
    """

    name, title, colour = "dseg", "DSEG", "#0072b2"
    isotropic = True

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        leading = state.x - sizes.gamma * oracle(state.x)
        return State(state.x - sizes.eta * oracle(leading), leading=leading)
