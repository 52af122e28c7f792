"""What a schedule is. Each one resolves to a `Power` for a given problem and optimizer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from saddlelab.core.errors import NO_PLAYERS, InputError, check_number
from saddlelab.core.problem import Problem

# The factor on the second player's stepsizes, or one for each player.
Ratio = float | tuple[float, ...]


def power_decay(t: Any, exponent: Any, offset: Any) -> Any:
    """The factor on the first stepsize at step t; 1 at t = 1."""
    return ((1 + offset) / (t + offset)) ** exponent


class Schedule(ABC):
    name: ClassVar[str]

    @abstractmethod
    def resolve(self, problem: Problem, optimizer: Any) -> Power: ...

    def _given(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}

    def __post_init__(self) -> None:
        for key, value in self._given().items():
            if key == "ratio" and isinstance(value, list | tuple):
                for factor in value:
                    check_number("schedule.ratio", factor, above=0)
                object.__setattr__(self, key, tuple(map(float, value)))
            elif key in ("gamma1", "eta1", "ratio"):
                check_number(f"schedule.{key}", value, above=0)
            elif key == "c":
                check_number("schedule.c", value, above=0, below=1)
            else:
                check_number(f"schedule.{key}", value, at_least=0)


@dataclass(frozen=True)
class Power(Schedule):
    """Stepsizes that decay as powers of the step t.

        gamma_t = gamma1 * ((1 + offset) / (t + offset)) ** r_gamma
        eta_t   = eta1   * ((1 + offset) / (t + offset)) ** r_eta

    `gamma1` and `eta1` are the stepsizes of the first step, whatever the offset.
    """

    name = "power"
    gamma1: float = 1.0
    eta1: float = 0.1
    r_gamma: float = 0.0
    r_eta: float = 1.0
    offset: float = 19.0
    ratio: Ratio = 1.0

    def _given(self) -> dict[str, Any]:
        return vars(self)  # nothing fills in a None here, so it must be refused

    def resolve(self, problem: Problem, optimizer: Any) -> Power:
        self.factors(problem)
        return self

    def factors(self, problem: Problem) -> tuple[float, ...]:
        """What each player's stepsizes are multiplied by."""
        count = len(problem.domain.players)
        if count == 1 and self.ratio not in (1, (1,)):
            raise InputError(f"schedule.ratio: needs players, and {NO_PLAYERS}")
        if not isinstance(self.ratio, tuple):
            return tuple(self.ratio if player == 1 else 1.0 for player in range(count))
        if len(self.ratio) != count:
            raise InputError(
                f"schedule.ratio: has {len(self.ratio)} factors, "
                f"and {problem.name} has {count} player{'s' * (count > 1)}"
            )
        return self.ratio

    @property
    def scales_players(self) -> bool:
        return set(self.ratio if isinstance(self.ratio, tuple) else [self.ratio]) != {1}

    def gamma(self, t: Any) -> Any:
        return self.gamma1 * power_decay(t, self.r_gamma, self.offset)

    def eta(self, t: Any) -> Any:
        return self.eta1 * power_decay(t, self.r_eta, self.offset)
