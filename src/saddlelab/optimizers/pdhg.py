from dataclasses import dataclass, replace

import torch
from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.core.power import Power
from saddlelab.core.problem import Problem
from saddlelab.optimizers.base import (
    NeedsPlayers,
    Oracle,
    State,
    Stepsizes,
    dot,
    gamma_alone,
    norm,
    padded,
    replaced,
)
from saddlelab.optimizers.probes import by_coordinate, norms, over, unit

_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.36  # the tests for a restart, as in PDLP
_PERIOD = 16  # steps between two tests
_ROUNDS, _MARGIN = 8, 1.2  # of the power iteration, which ends a little short
_MOST_BALANCE = 1e8


@dataclass(frozen=True)
class PDHG(NeedsPlayers):
    """The primal-dual hybrid gradient, reflected, with Halpern restarts (Lu and Yang, 2024).

        theta' = prox(theta - tau * V_theta(theta, phi))
        phi'   = prox(phi - sigma * V_phi(2 theta' - theta, phi))
        z      = anchor + k / (k + 1) * (z' + reflection * (z' - z) - anchor)

    Here z is (theta, phi), k counts the steps since the last restart, and the output is z'. It is
    for two players with a bilinear coupling and little noise, and V must be defined outside their
    sets too. It makes one oracle call a step, and ten at the start. Its default gamma leaves no
    margin, so it is about halved where beta is only estimated. It does not suit GANs.

    - Restarts: every 16 steps, the anchor moves to z' if |z' − z| has fallen fivefold, if it has
      fallen by a fifth and then risen, or if k has passed 0.36·t.
    - Stepsizes: 1 / tau = w / gamma + c_theta and 1 / sigma = 1 / (w·gamma) + c_phi. Each c is that
      player's own curvature, as measured at the start, so it is 0 in a bilinear game. A restart
      moves w halfway, in logarithms, to the ratio of how far phi and theta have come.

    Between restarts it matches its authors' code (github.com/MIT-Lu-Lab/MPAX), run with a constant
    step and no rescaling. They test for a restart less often, in another norm.
    """

    name, title, colour, dashes = "pdhg", "PDHG", "#000000", 1
    family, reach, local_reach = "pdhg", 0.98, 0.45
    ranges = gamma_alone(4.0) | {"optimizer.reflection": "interval(0.0, 1.0)"}
    stepsizes = ("gamma",)
    main_output = "last"
    takes_penalties = leaves_the_set = True

    reflection: float = 1.0

    def __post_init__(self) -> None:
        check_number("optimizer.reflection", self.reflection, at_least=0, at_most=1)

    def objection(self, problem: Problem) -> str | None:
        if len(problem.domain.players) > 2:
            return "it is for two players"
        return super().objection(problem)

    def adapt(self, schedule: Power) -> Power:
        return replace(schedule, r_gamma=min(schedule.r_eta, 0.5), offset=99.0)

    def init(self, x: Tensor, oracle: Oracle) -> State:
        zero = 0 * x[..., :1]
        counts = {"k": zero, "first": zero, "latest": zero, "balance": zero + 1}
        return State(x, z=x, anchor=x, curvature=_curvatures(x, oracle), **counts)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        z, k, (theta, phi) = state.z, state.k + 1, oracle.players
        ones = torch.ones_like(z)
        balance = torch.cat([state.balance * ones[..., theta], ones[..., phi] / state.balance], -1)
        size = 1 / (balance / sizes.gamma + state.curvature)
        first = oracle.prox(z - size * oracle(z, player=0), size)[..., theta]
        ahead = replaced(z, theta, 2 * first - z[..., theta])
        x = replaced(oracle.prox(z - size * oracle(ahead, player=1), size), theta, first)

        left, due = dot(x - z, (x - z) / size).sqrt(), sizes.t % _PERIOD == 0
        at_first = torch.where(k == 1, left, state.first)
        stalled = (left < _NECESSARY * at_first) * (left > state.latest)
        restart = due * ((left < _SUFFICIENT * at_first) + stalled + (k > _LONGEST * sizes.t)) > 0
        moved = norms(x - state.anchor, oracle.players)
        rounding = 1e3 * torch.finfo(z.dtype).eps * norms(x, oracle.players)
        clear = (
            restart * (moved[..., :1] > rounding[..., :1]) * (moved[..., 1:] > rounding[..., 1:])
        )
        wanted = torch.where(clear, moved[..., 1:] / moved[..., :1], state.balance)
        pulled = state.anchor + k / (k + 1) * (x + self.reflection * (x - z) - state.anchor)
        return State(
            x,
            z=torch.where(restart, x, pulled),
            anchor=torch.where(restart, x, state.anchor),
            curvature=state.curvature,
            k=torch.where(restart, 0 * k, k),
            first=at_first,
            latest=torch.where(due + (k == 1) > 0, left, state.latest),
            balance=(state.balance * wanted).sqrt().clamp(1 / _MOST_BALANCE, _MOST_BALANCE),
        )


def _curvatures(x: Tensor, oracle: Oracle) -> Tensor:
    """For each coordinate, the norm of its player's own block of the Jacobian, on one sample."""
    sample, radius, found = oracle.draw(), (1 + norm(x)) / 100, []
    for player, own in enumerate(oracle.players):
        here = oracle(x, sample, player=player)
        change = padded(oracle.normal()[..., own], own, x)
        for _ in range(_ROUNDS + 1):
            change = oracle(x + radius * unit(change), sample, player=player) - here
        found.append(_MARGIN * over(norm(change), radius))
    return by_coordinate(torch.cat(found, -1), oracle.players)
