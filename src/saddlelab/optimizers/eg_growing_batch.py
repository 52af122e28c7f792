import math
from dataclasses import dataclass

from saddlelab.core.errors import check_number
from saddlelab.optimizers.base import Oracle, State, Stepsizes, around, as_oracle, constant_gamma
from saddlelab.optimizers.eg import EG


@dataclass(frozen=True)
class GrowingBatchEG(EG):
    """Extragradient with a constant step and growing batches (Iusem et al., 2017).

        N_t = ceil(scale * (t + mu) * ln(t + mu) ** (1 + epsilon))

    Each of extragradient's two answers is the mean of N_t oracle calls.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "eg_growing_batch", "Growing-batch EG", "#44aa99", 1
    family, reach = "eg_growing_batch", 0.4  # its paper asks for less than 1/sqrt(6)
    adapt = constant_gamma
    ranges = {"schedule.gamma1": around(0.03, 6.0), "optimizer.scale": "choice(0.1, 0.01)"}
    isotropic = takes_penalties = True
    scale: float = 0.1
    mu: float = 2.0
    epsilon: float = 0.01

    def __post_init__(self) -> None:
        for key in ("scale", "mu", "epsilon"):
            check_number(f"optimizer.{key}", getattr(self, key), above=0)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        shifted = sizes.t + self.mu
        size = math.ceil(self.scale * shifted * math.log(shifted) ** (1 + self.epsilon))
        return super().step(state, as_oracle(lambda x: oracle.mean(x, size), oracle), sizes)
