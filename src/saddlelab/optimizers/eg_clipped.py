from dataclasses import dataclass

from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.optimizers.base import Oracle, State, Stepsizes, as_oracle, gamma_alone, norm
from saddlelab.optimizers.eg import EG


@dataclass(frozen=True)
class ClippedEG(EG):
    """Clipped extragradient (Gorbunov et al., 2022), for noise with heavy tails.

        EG on V(x) * min(1, level / |V(x)|)

    It makes two oracle calls a step. `level` has the field's units. Clipping would move a
    penalty's solution, so it takes none.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "eg_clipped", "Clipped EG", "#d55e00", 4
    ranges = gamma_alone(20.0) | {"optimizer.level": "tag(log, interval(0.1, 100.0))"}
    isotropic = True

    level: float = 5.0

    def __post_init__(self) -> None:
        check_number("optimizer.level", self.level, above=0)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        def clipped(x: Tensor) -> Tensor:
            field = oracle(x)
            return field / (norm(field) / self.level).clamp(1.0)

        return super().step(state, as_oracle(clipped, oracle), sizes)
