"""Stepsize schedules. Each one resolves to a `Power` for a given problem and optimizer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from saddlelab.errors import NO_PLAYERS, InputError, check_number

if TYPE_CHECKING:
    from torch import Tensor

    from saddlelab.optimizers.base import Optimizer
    from saddlelab.problems.base import Problem

__all__ = ["Auto", "Constant", "Power", "Theory"]

# How far Theorems 3 and 5's strict inequalities are cleared.
_MARGIN = 1.1

# The factor on the second player's stepsizes, or one for each player.
Ratio = float | tuple[float, ...]


class Stepsizes(NamedTuple):
    """What step `t` = 1, 2, … may use. `gamma` explores and `eta` updates.

    Each is `[settings, 1, 1]`, or `[settings, 1, n]` where the players' stepsizes differ.
    """

    gamma: Tensor
    eta: Tensor
    t: Any  # an int; a tensor where steps are compiled or taken many at once


def power_decay(t: Any, exponent: Any, offset: Any) -> Any:
    """The factor on the first stepsize at step t; 1 at t = 1."""
    return ((1 + offset) / (t + offset)) ** exponent


class Schedule(ABC):
    name: ClassVar[str]

    @abstractmethod
    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power: ...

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
    """gamma_t = gamma1 * ((1 + offset) / (t + offset)) ** r_gamma, and eta_t likewise."""

    name = "power"
    gamma1: float = 1.0
    eta1: float = 0.1
    r_gamma: float = 0.0
    r_eta: float = 1.0
    offset: float = 19.0
    ratio: Ratio = 1.0

    def _given(self) -> dict[str, Any]:
        return vars(self)  # nothing fills in a None here, so it must be refused

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        self.factors(problem)
        return self

    def factors(self, problem: Problem) -> tuple[float, ...]:
        """What each player's stepsizes are multiplied by."""
        count = len(problem.slices)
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


@dataclass(frozen=True)
class Auto(Schedule):
    """A power schedule whose missing keys come from the paper's tables, or else its theorems."""

    name = "auto"
    gamma1: float | None = None
    eta1: float | None = None
    r_gamma: float | None = None
    r_eta: float | None = None
    offset: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        known = problem.known_schedules
        if optimizer.name in known:
            defaults = known[optimizer.name]
        elif optimizer.family in known:
            defaults = optimizer.adapt(known[optimizer.family])
        elif vars(self).keys() - self._given().keys() <= {"ratio"}:
            defaults = Power()  # nothing is missing, so a model need not have second derivatives
        else:
            defaults = Theory().resolve(problem, optimizer)
        return replace(defaults, **self._given()).resolve(problem, optimizer)


@dataclass(frozen=True)
class Constant(Schedule):
    """Stepsizes that never decay. A missing one is `auto`'s first."""

    name = "constant"
    gamma1: float | None = None
    eta1: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        return Auto(self.gamma1, self.eta1, 0.0, 0.0, 0.0, self.ratio).resolve(problem, optimizer)


@dataclass(frozen=True)
class Theory(Schedule):
    """The stepsizes of Theorem 5 for an affine problem, and of Theorem 3 for any other.

    `c` is gamma1 * beta; left out, it is the largest value that suits the optimizer.
    """

    name = "theory"
    c: float | None = None
    ratio: Ratio | None = None

    def resolve(self, problem: Problem, optimizer: Optimizer) -> Power:
        power = optimizer.adapt(self._for_dseg(problem, self.c or optimizer.reach))
        ratio = 1.0 if self.ratio is None else self.ratio
        return replace(power, ratio=ratio).resolve(problem, optimizer)

    @staticmethod
    def _for_dseg(problem: Problem, c: float) -> Power:
        facts = problem.facts
        gamma = c / max(problem.lipschitz_estimate(), 3 * facts.kappa)
        steady = Power(gamma, gamma / 2, 0.0, 0.0, 0.0)
        if facts.variance == 0:
            if facts.kappa == 0 or facts.tau is None:
                return steady
            # Small enough that Lemma 1's contraction outweighs its noise term.
            gain = gamma * facts.tau**2 * (1 - c**2)
            return replace(steady, eta1=min(gamma / 2, gain / (8 * facts.kappa**2)))
        if facts.tau is None:
            return Power(gamma, gamma / 2, 1 / 3, 2 / 3, 99.0)
        contraction = gamma * facts.tau**2 * (1 - c**2)
        if facts.affine:
            eta = _MARGIN / contraction
            offset = math.floor(eta / gamma) + 1.0
            return Power(gamma, eta / (1 + offset), 0.0, 1.0, offset)
        # With eta1 = gamma1, the offset is what lifts Theorem 3's Δ above its rate of 1/3.
        offset = float(math.ceil(_MARGIN / 3 / (gamma * contraction)))
        return Power(gamma, gamma, 1 / 3, 2 / 3, offset)
