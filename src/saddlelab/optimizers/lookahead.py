from dataclasses import dataclass

from torch import Tensor

from saddlelab.core.errors import check_choice, check_number
from saddlelab.core.power import Power
from saddlelab.optimizers.adam import Adam
from saddlelab.optimizers.base import ETA, GAMMA, Optimizer, Oracle, State, Stepsizes
from saddlelab.optimizers.dseg import DSEG
from saddlelab.optimizers.eg import EG
from saddlelab.optimizers.extra_adam import ExtraAdam
from saddlelab.optimizers.gda import GDA

_BASES = {rule.name: rule for rule in (GDA(), EG(), DSEG(), Adam(), ExtraAdam())}


@dataclass(frozen=True)
class Lookahead(Optimizer):
    """Lookahead-minmax (Chavdarova et al., 2021). After every k steps of `base`, for both players:

        slow = slow + alpha * (fast - slow)
        fast = slow

    Its oracle calls and default stepsizes are those of `base`. The outputs are `slow` and `last`.

    The rule was taken from published code, but has not been run against it.
    """

    name, title, colour = "lookahead", "Lookahead", "#44aa99"
    ranges = (
        GAMMA | ETA | {"optimizer.alpha": "interval(0.05, 1.0)", "optimizer.k": "choice(20, 200)"}
    )
    base: str = "gda"
    k: int = 20
    alpha: float = 0.5

    def __post_init__(self) -> None:
        check_choice("optimizer.base", self.base, _BASES)
        check_number("optimizer.k", self.k, at_least=1, whole=True)
        check_number("optimizer.alpha", self.alpha, above=0, at_most=1)

    @property
    def fast_rule(self) -> Optimizer:
        return _BASES[self.base]

    @property
    def stepsizes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.fast_rule.stepsizes

    @property
    def isotropic(self) -> bool:  # type: ignore[override]
        return self.fast_rule.isotropic

    @property
    def takes_penalties(self) -> bool:  # type: ignore[override]
        return self.fast_rule.takes_penalties

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(**vars(self.fast_rule.init(x, oracle)), slow=x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        moved = self.fast_rule.step(state, oracle, sizes)
        fast, due = oracle.project(moved.x), (sizes.t % self.k == 0) * 1
        slow = state.slow + due * self.alpha * (fast - state.slow)
        return State(**vars(moved) | {"x": fast + due * (slow - fast), "slow": slow})

    def outputs(self, state: State) -> dict[str, Tensor]:
        return {"slow": state.slow, "last": state.x}

    def adapt(self, schedule: Power) -> Power:
        return self.fast_rule.adapt(schedule)
