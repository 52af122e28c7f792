from dataclasses import dataclass

import torch

from saddlelab.core.errors import check_number
from saddlelab.optimizers.base import (
    ETA,
    NeedsSimplex,
    NeedsStrategies,
    Oracle,
    State,
    Stepsizes,
    around,
)


@dataclass(frozen=True)
class MMD(NeedsStrategies, NeedsSimplex):
    """Magnetic mirror descent (Sokota et al., 2023): mirror descent, with a pull to high entropy.

        x_next = argmin over y of eta * (⟨V(x), y⟩ − alpha / t^r * entropy(y)) + KL(y, x)

    It makes one oracle call a step, and needs what `cfr_plus` needs. In a game tree the entropy is
    the dilated one. With r = 0 its last iterate tends to the quantal response equilibrium of
    temperature `alpha`, whose gap is not 0. `alpha` is in the units of the payoffs.

    With r = 0 it matches OpenSpiel's `MMDDilatedEnt`.
    """

    name, title, colour, dashes = "mmd", "MMD", "#aa4499", 3
    family, reach = "omwu", 0.5
    ranges = ETA | {
        "schedule.eta1": around(0.01, 30.0),
        "optimizer.alpha": "tag(log, interval(0.0001, 1.0))",
        "optimizer.r": "interval(0.0, 1.0)",
    }
    stepsizes = ("eta",)
    main_output = "last"

    alpha: float = 0.02
    r: float = 0.5

    def __post_init__(self) -> None:
        for key in ("alpha", "r"):
            check_number(f"optimizer.{key}", getattr(self, key), at_least=0)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        x, pull = state.x, self.alpha / sizes.t**self.r
        parts = zip(oracle.sets, oracle.players, strict=True)
        chances = torch.cat([strategies.behaviour(x[..., own]) for strategies, own in parts], -1)
        size = sizes.eta / (1 + sizes.eta * pull)
        return State(oracle.mirror(x, size * (oracle(x) + pull * chances.log())))
