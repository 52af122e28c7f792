from dataclasses import dataclass, replace

from saddlelab.core.power import Power
from saddlelab.optimizers.base import ETA, GAMMA, Optimizer, Oracle, State, Stepsizes, around


@dataclass(frozen=True)
class Consensus(Optimizer):
    """Consensus optimization (Mescheder, Nowozin and Geiger, 2017): V plus |V|² / 2's gradient.

        x_next = x - eta * (V + gamma * Jᵀ V)

    It makes one oracle call and one vector-Jacobian product a step, on one sample. It converges on
    bilinear games, but may also settle where V vanishes and no player is at their best. Its default
    `eta1` is at most half of `gamma1`.

    Its direction is that of its authors' code (github.com/LMescheder/TheNumericsOfGANs), against
    which it has not been run. They pass the direction to RMSProp, and we take a plain step.
    """

    name, title, colour, dashes = "consensus", "Consensus", "#117733", 2
    ranges = GAMMA | ETA | {"schedule.gamma1": around(0.03, 10.0)}
    isotropic = True
    projects = False  # |V|² is not least at a solution on the boundary

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        sample = oracle.draw()
        field = oracle(state.x, sample)
        pull = oracle.vjp(state.x, sample, sizes.gamma * field)
        return State(state.x - sizes.eta * (field + pull))

    def adapt(self, schedule: Power) -> Power:
        # Along a curved direction the pull adds to V, where extragradient's takes from it.
        return replace(schedule, eta1=min(schedule.eta1, schedule.gamma1 / 2))
