from dataclasses import dataclass

from saddlelab.core.errors import check_number
from saddlelab.optimizers.base import ETA, RATIO, NeedsPlayers, Oracle, State, Stepsizes, proximal


@dataclass(frozen=True)
class AltGDA(NeedsPlayers):
    """Alternating descent-ascent, as GANs are trained (Goodfellow et al., 2014).

        inner times:  phi   = phi   - eta * V_phi(theta, phi)
        then once:    theta = theta - eta * V_theta(theta, phi)

    With more players, each of the `inner` rounds takes all but the first in turn. A call for one of
    N players counts as 1/N of a call, and results round the total up. On bilinear games it circles,
    and stays bounded. It needs a problem with players.

    No outside code has confirmed this rule, so it is tested against its equation only.
    """

    name, title, colour, dashes = "alt_gda", "Alt-GDA", "#999933", 2
    ranges = ETA | RATIO
    isotropic = takes_penalties = True
    stepsizes = ("eta",)
    inner: int = 1

    def __post_init__(self) -> None:
        check_number("optimizer.inner", self.inner, at_least=1, whole=True)
        object.__setattr__(self, "inner", int(self.inner))

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        x, others = state.x, list(range(1, len(oracle.players)))
        for player in [*others * self.inner, 0]:
            moved = x - sizes.eta * oracle(x, player=player)
            x = oracle.project(proximal(oracle, moved, sizes.eta, player))
        return State(x)
