from dataclasses import dataclass

from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes, proximal


@dataclass(frozen=True)
class DSEG(Optimizer):
    """Double-stepsize extragradient (Hsieh et al., 2020).

        leading = x - gamma * V(x)
        x_next  = x - eta * V(leading)

    It makes two independent oracle calls a step. Its last iterate converges as 1/t on affine
    problems.
    """

    name, title, colour = "dseg", "DSEG", "#0072b2"
    isotropic = takes_penalties = True

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        leading = proximal(oracle, state.x - sizes.gamma * oracle(state.x), sizes.gamma)
        x = proximal(oracle, state.x - sizes.eta * oracle(leading), sizes.eta)
        return State(x, leading=leading)
