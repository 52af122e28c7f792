from dataclasses import dataclass

from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes


@dataclass(frozen=True)
class Consensus(Optimizer):
    """Consensus optimization (Mescheder, Nowozin and Geiger, 2017): V plus |V|² / 2's gradient.

        x_next = x - eta * (V + gamma * Jᵀ V)

    One oracle call and one vector-Jacobian product a step, on one sample. It converges on
    bilinear games, but may also settle where V vanishes and no player is at their best.
    """

    name = "consensus"
    projects = False  # |V|² is not least at a solution on the boundary

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        sample = oracle.draw()
        field = oracle(state.x, sample)
        pull = oracle.vjp(state.x, sample, sizes.gamma * field)
        return State(state.x - sizes.eta * (field + pull))
