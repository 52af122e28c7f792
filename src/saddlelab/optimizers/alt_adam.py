from dataclasses import dataclass

from saddlelab.optimizers.adam import Adam
from saddlelab.optimizers.alt_gda import AltGDA
from saddlelab.optimizers.base import ETA, RATIO, NeedsPlayers


@dataclass(frozen=True)
class AltAdam(Adam, NeedsPlayers):
    """Alternating updates with an Adam for each player, as in WGAN-GP (Gulrajani et al., 2017).

        inner times:  phi   = phi   - eta * Adam's direction for V_phi(theta, phi)
        then once:    theta = theta - eta * Adam's direction for V_theta(theta, phi)

    Its oracle calls are those of `alt_gda`. It matches a loop with two `torch.optim.Adam`.
    """

    name, title, colour, dashes = "alt_adam", "Alt-Adam", "#332288", 2
    ranges = ETA | RATIO
    inner: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "inner", self.rule.inner)

    @property
    def rule(self) -> AltGDA:  # type: ignore[override]
        return AltGDA(self.inner)
