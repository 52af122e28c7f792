from dataclasses import dataclass

from torch import Tensor

from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes, proximal


@dataclass(frozen=True)
class OG(Optimizer):
    """Generalised optimistic gradient (Mokhtari et al., 2020; Hsieh et al., 2020).

        x_next   = x - eta * V(x) - gamma * (V(x) - previous V)
        residual = x_next + gamma * V(x)

    It makes one oracle call a step, and one at the start. The outputs are `residual`, and
    `optimistic`, which is x. Under noise with a constant gamma, only the residual converges. Under
    constraints there is no residual, because V need not vanish on the boundary.
    """

    name, title, colour = "og", "OG", "#cc79a7"
    family, reach = "og", 0.5
    isotropic = takes_penalties = True

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, previous=oracle(x), residual=x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        field = oracle(state.x)
        x = state.x - sizes.eta * field - sizes.gamma * (field - state.previous)
        x = proximal(oracle, x, sizes.eta)
        return State(x, previous=field, residual=x + sizes.gamma * field)

    def outputs(self, state: State) -> dict[str, Tensor]:
        return {"residual": state.residual, "optimistic": state.x}
