from dataclasses import dataclass, replace

from saddlelab.core.power import Power
from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes


@dataclass(frozen=True)
class SHGD(Optimizer):
    """Stochastic Hamiltonian gradient descent (Loizou et al., 2020): descent on |V|² / 2.

        x_next = x - eta * (J1ᵀ V2 + J2ᵀ V1) / 2

    Each step takes two independent samples, with an oracle call and a vector-Jacobian product on
    each. Additive noise is in the field's value only, so J is then exact. Its default `eta1` is the
    product of the two first stepsizes of `dseg`.
    """

    name, title, colour = "shgd", "SHGD", "#e69f00"
    isotropic = True
    stepsizes = ("eta",)
    projects = False  # |V|² is not least at a solution on the boundary

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        x, first, second = state.x, oracle.draw(), oracle.draw()
        gradient = oracle.vjp(x, first, oracle(x, second)) + oracle.vjp(x, second, oracle(x, first))
        return State(x - sizes.eta / 2 * gradient)

    def adapt(self, schedule: Power) -> Power:
        # On a bilinear game DSEG descends |V|² / 2 with the step gamma * eta.
        return replace(schedule, eta1=schedule.gamma1 * schedule.eta1)
