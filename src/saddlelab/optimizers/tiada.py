from dataclasses import dataclass

import torch
from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.core.power import Power
from saddlelab.optimizers.base import RATIO, NeedsPlayers, Oracle, State, Stepsizes, around, evened

_EPS = 1e-10


@dataclass(frozen=True)
class TiAda(NeedsPlayers):
    """Time-scale adaptive descent-ascent (Li, Yang and He, 2023), by coordinate as in their code.

        s     = s + V²
        theta = theta - eta * V_theta / s^alpha * (|s_theta| / max(|s_theta|, |s_phi|))^alpha
        phi   = phi   - eta * V_phi / s^beta

    |s| sums a player's entries. It needs a problem with players, and makes one oracle call a step.
    With alpha > beta the minimiser ends up the slower, whatever the first stepsizes are. Its
    default eta is constant, and the same on any problem. A player in any set but a box has their
    mean V² in every entry.

    It matches its authors' code (github.com/ShawnLixx/time-scale_adaptive_minimax) over 200 steps.
    """

    name, title, colour, dashes = "tiada", "TiAda", "#aa4499", 2
    ranges = {"schedule.eta1": around(0.003, 10.0)} | RATIO
    stepsizes = ("eta",)
    alpha: float = 0.6
    beta: float = 0.4

    def __post_init__(self) -> None:
        for key in ("alpha", "beta"):
            check_number(f"optimizer.{key}", getattr(self, key), above=0, below=1)

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(x, squares=0 * x)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        field, split = oracle(state.x), oracle.players[0].stop
        squares = state.squares + evened(field * field, oracle.sets, oracle.players)
        theta, phi = squares[..., :split], squares[..., split:]
        own, others = theta.sum(-1, keepdim=True), phi.sum(-1, keepdim=True)
        brake = torch.where(own < others, own / others, torch.ones_like(own)) ** self.alpha
        rates = torch.cat([brake / (theta**self.alpha + _EPS), 1 / (phi**self.beta + _EPS)], -1)
        return State(state.x - sizes.eta * rates * field, squares=squares)

    def adapt(self, schedule: Power) -> Power:
        # The sums do the decaying, and leave the step almost free of the field's units.
        return Power(0.2, 0.2, 0.0, 0.0, 99.0)
