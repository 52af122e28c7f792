from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes, proximal


@dataclass(frozen=True)
class DSPEG(Optimizer):
    """Double-stepsize past extragradient (Popov, 1980; Hsieh et al., 2020).

        leading = x - gamma * V(previous leading)
        x_next  = x - eta * V(leading)

    It makes one oracle call a step, and one at the start. The outputs are `last` and `leading`.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour = "dspeg", "DSPEG", "#56b4e9"
    family, reach = "og", 0.5
    isotropic = takes_penalties = True

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, previous=oracle(x), leading=x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        leading = proximal(oracle, state.x - sizes.gamma * state.previous, sizes.gamma)
        field = oracle(leading)
        x = proximal(oracle, state.x - sizes.eta * field, sizes.eta)
        return State(x, previous=field, leading=leading)

    def outputs(self, state: State) -> dict[str, Tensor]:
        return {"last": state.x, "leading": state.leading}
