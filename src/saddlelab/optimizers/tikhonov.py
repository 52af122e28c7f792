from dataclasses import dataclass, replace

from saddlelab.core.errors import check_number
from saddlelab.core.power import Power, Schedule
from saddlelab.optimizers.base import ETA, Optimizer, Oracle, State, Stepsizes, proximal


@dataclass(frozen=True)
class Tikhonov(Optimizer):
    """Iterative Tikhonov regularisation (Koshal, Nedić and Shanbhag, 2013).

        x_next = x - eta * (V(x) + epsilon / t^r * x)

    It makes one oracle call a step. On a monotone problem it tends to the solution of least norm,
    if r < r_eta < 1 - r. With an `r` of 0.5 or more you must set `schedule.r_eta` yourself. Its
    pull flatters it on a game whose solution is the origin.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour = "tikhonov", "Tikhonov", "#cc6677"
    ranges = ETA | {
        "optimizer.epsilon": "tag(log, interval(0.001, 10.0))",
        "optimizer.r": "interval(0.05, 0.95)",
    }
    isotropic = takes_penalties = True
    stepsizes = ("eta",)
    epsilon: float = 0.5
    r: float = 0.3

    def __post_init__(self) -> None:
        check_number("optimizer.epsilon", self.epsilon, above=0)
        check_number("optimizer.r", self.r, above=0, below=1)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        pull = self.epsilon / sizes.t**self.r
        x = state.x - sizes.eta * (oracle(state.x) + pull * state.x)
        return State(proximal(oracle, x, sizes.eta))

    def adapt(self, schedule: Power) -> Power:
        r_eta = min(0.65, round(0.875 - 0.75 * self.r, 9))  # above r, and below 1 - r
        return replace(schedule, eta1=min(schedule.eta1, schedule.gamma1 / 4), r_eta=r_eta)

    def objection_to_schedule(self, schedule: Schedule) -> str | None:
        if self.r < 0.5 or getattr(schedule, "r_eta", None) is not None:
            return None
        return (
            f"optimizer.r: with {self.r} no schedule has r < r_eta < 1 - r, so the run would "
            "stall. Give an r below 0.5, or choose schedule.r_eta yourself"
        )
