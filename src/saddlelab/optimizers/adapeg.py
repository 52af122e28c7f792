from dataclasses import dataclass

from torch import Tensor

from saddlelab.core.errors import check_choice, check_number
from saddlelab.optimizers.base import (
    Optimizer,
    Oracle,
    State,
    Stepsizes,
    around,
    constant_gamma,
    proximal,
)


@dataclass(frozen=True)
class AdaPEG(Optimizer):
    """Adaptive past extragradient (Ene and Nguyen, 2022), by its `average` output.

        w       = sqrt(1 / gamma² + sum of |V - previous V|² / radius²)
        leading = base - V(previous leading) / w
        x_next  = base - V(leading) / w

    It makes one oracle call a step, and one at the start. When w grows, a point is pulled in
    proportion to that growth. The unbounded form pulls `base` towards the start, and the bounded
    form pulls `x_next` towards `leading`. The outputs are `average` and `last`.

    Neither the paper's text nor its authors' code has confirmed this rule. The unbounded form
    agrees with a reading of another group's code.
    """

    name, title, colour, dashes = "adapeg", "AdaPEG", "#332288", 3
    family, reach = "og", 0.5
    adapt = constant_gamma
    ranges = {
        "schedule.gamma1": around(0.03, 4.0),
        "optimizer.radius": "tag(log, interval(0.1, 1000.0))",
        "optimizer.form": "choice(unbounded, bounded)",
    }
    isotropic = takes_penalties = True
    stepsizes = ("gamma",)
    main_output = "average"
    radius: float = 1.0
    form: str = "unbounded"

    def __post_init__(self) -> None:
        check_number("optimizer.radius", self.radius, above=0)
        check_choice("optimizer.form", self.form, ("unbounded", "bounded"))

    def init(self, x: Tensor, oracle: Oracle) -> State:
        zero = 0 * x[..., :1]
        return State(x, previous=oracle(x), leading=x, start=x, changes=zero, weight=zero)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        def weight_after(changes: Tensor) -> Tensor:
            return (1 / sizes.gamma**2 + changes / self.radius**2).sqrt()

        weight, base = weight_after(state.changes), state.x
        if self.form == "unbounded":
            base = state.start + state.weight / weight * (base - state.start)
        leading = oracle.project(proximal(oracle, base - state.previous / weight, 1 / weight))
        field = oracle(leading)
        changes = state.changes + (field - state.previous).square().sum(-1, keepdim=True)
        x, last = base - field / weight, weight
        if self.form == "bounded":
            last = weight_after(changes)
            x = leading + weight / last * (x - leading)
        x = proximal(oracle, x, 1 / last)
        return State(
            x, previous=field, leading=leading, start=state.start, changes=changes, weight=weight
        )
