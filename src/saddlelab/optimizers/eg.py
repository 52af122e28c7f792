from dataclasses import dataclass, replace

from saddlelab.core.power import Power
from saddlelab.optimizers.base import Oracle, State, Stepsizes, gamma_alone
from saddlelab.optimizers.dseg import DSEG


@dataclass(frozen=True)
class EG(DSEG):
    """Extragradient (Korpelevich, 1976): DSEG with eta set to gamma.

        leading = x - gamma * V(x)
        x_next  = x - gamma * V(leading)

    It makes two oracle calls a step. Under noise its last iterate does not converge on bilinear
    games. By default its one stepsize is the eta of `dseg`, unless the problem has one for it.
    """

    name, title, colour = "eg", "EG", "#d55e00"
    ranges = gamma_alone(20.0)
    isotropic = takes_penalties = True
    stepsizes = ("gamma",)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        return super().step(state, oracle, sizes._replace(eta=sizes.gamma))

    def adapt(self, schedule: Power) -> Power:
        return replace(schedule, gamma1=schedule.eta1, r_gamma=schedule.r_eta)
