from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.core.power import Power
from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes, as_oracle, evened, padded
from saddlelab.optimizers.gda import GDA

_MOMENTS = ("mean", "square", "bias1", "bias2")


@dataclass(frozen=True)
class Adam(Optimizer):
    """Simultaneous Adam (Kingma and Ba, 2015): descent-ascent along Adam's direction.

        mean      = beta1 * mean + (1 - beta1) * V
        square    = beta2 * square + (1 - beta2) * V²
        direction = (mean / (1 - beta1^k)) / (sqrt(square / (1 - beta2^k)) + eps)
        x_next    = x - eta * direction

    It makes one oracle call a step, and k counts those calls. The direction has no units, so the
    default stepsizes of all Adam forms are the same on any problem that has none of its own.
    `beta1` may be negative. A player in any set but a box has one scale, from their mean `square`.
    """

    name, title, colour, dashes = "adam", "Adam", "#882255", 1
    stepsizes: ClassVar[tuple[str, ...]] = ("eta",)
    rule: ClassVar[Optimizer] = GDA()
    beta1: float = 0.5
    beta2: float = 0.9
    eps: float = 1e-8

    def __post_init__(self) -> None:
        check_number("optimizer.beta1", self.beta1, above=-1, below=1)
        check_number("optimizer.beta2", self.beta2, at_least=0, below=1)
        check_number("optimizer.eps", self.eps, above=0)

    def init(self, x: Tensor, oracle: Oracle) -> State:
        # A call at the start stays out of the moments, which begin with the first step.
        return self.rule.init(x, as_oracle(_Moments(self, oracle, State(x))))

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        moments = _Moments(self, oracle, state)
        return State(**vars(self.rule.step(state, as_oracle(moments), sizes)), **moments.kept)

    def outputs(self, state: State) -> dict[str, Tensor]:
        return self.rule.outputs(state)

    def adapt(self, schedule: Power) -> Power:
        # Its direction has no units, so the problem's constants say nothing about its steps.
        return Power(0.02, 0.02, 0.25, 0.75, 99.0)


class _Moments:
    """An oracle that answers with Adam's direction. A player who is asked alone has their own."""

    def __init__(self, adam: Adam, oracle: Oracle, state: State) -> None:
        self._adam, self._oracle = adam, oracle
        self.kept = {k: v for k, v in vars(state).items() if k.partition("/")[0] in _MOMENTS}

    def __call__(
        self, x: Tensor, sample: Tensor | None = None, *, player: int | None = None
    ) -> Tensor:
        # A subclass may pass an oracle of its own, which knows no players.
        sets, players = (getattr(self._oracle, name, ()) for name in ("sets", "players"))
        if player is None:
            return self._direction(self._oracle(x, sample), _MOMENTS, sets, players)
        field = self._oracle(x, sample, player=player)
        own, names = players[player], [f"{name}/{player}" for name in _MOMENTS]
        direction = self._direction(field[..., own], names, [sets[player]], [slice(None)])
        return padded(direction, own, field)

    def _direction(self, field: Tensor, names: Sequence[str], *domain: Any) -> Tensor:
        if names[0] not in self.kept:
            zero, one = torch.zeros_like(field), torch.ones_like(field[..., :1])
            self.kept.update(zip(names, (zero, zero, one, one), strict=True))
        adam, (mean, square, bias1, bias2) = self._adam, (self.kept[name] for name in names)
        mean = adam.beta1 * mean + (1 - adam.beta1) * field
        square = adam.beta2 * square + (1 - adam.beta2) * field * field
        bias1, bias2 = adam.beta1 * bias1, adam.beta2 * bias2
        self.kept.update(zip(names, (mean, square, bias1, bias2), strict=True))
        return mean / (1 - bias1) / ((evened(square, *domain) / (1 - bias2)).sqrt() + adam.eps)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._oracle, name)
