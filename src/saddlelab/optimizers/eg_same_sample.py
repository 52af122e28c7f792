from dataclasses import dataclass

from saddlelab.optimizers.base import Oracle, State, Stepsizes, as_oracle
from saddlelab.optimizers.eg import EG


@dataclass(frozen=True)
class SameSampleEG(EG):
    """Extragradient whose two calls share one sample (Mishchenko et al., 2020).

        leading = x - gamma * V(x; s)
        x_next  = x - gamma * V(leading; s)

    It makes two oracle calls a step. It converges where every sample's field vanishes at the
    solution.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "eg_same_sample", "Same-sample EG", "#cc6677", 1
    isotropic = takes_penalties = True

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        sample = oracle.draw()
        return super().step(state, as_oracle(lambda x: oracle(x, sample), oracle), sizes)
