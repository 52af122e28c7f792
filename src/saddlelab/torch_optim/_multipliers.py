"""The multipliers of one tensor of constraints, and their rule.

With g a constraint's value and s its root mean square so far:

    size = a share of its unit + |multiplier|
    multiplier = max(0, multiplier + eta * size * g / s)
    leading    = max(0, multiplier + gamma * size * g / s)

The weights are trained against `leading`. An equality has no max. The unit is the multiplier at
which the constraint pulls as hard as the loss does, so no step depends on anyone's units.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

State = dict[str, Tensor]

_MEMORY = 50  # steps
_OUTLIER = 10  # times s; a value beyond it counts as that much
_DAMPING = 100  # on s², while g changes sign at every step
_MOST_UNITS = 30  # beyond this a multiplier grows linearly, and so cannot overflow


class Multipliers(ABC):
    """`state` has all that a resumed run needs."""

    eta: ClassVar[float]
    gamma: ClassVar[float]
    share: ClassVar[float]  # of the unit, in a step's size

    def __init__(self, equality: bool, state: State, probe_at: int = 0) -> None:
        self.equality, self.state = equality, state
        self.probe_at = probe_at  # the step at which to measure the unit again

    def measure(self, measured: Tensor) -> None:
        """The unit falls faster than it rises, as too large a one can make the weights diverge."""
        unit, measured = self.state["unit"], measured.to(self.state["unit"])
        blended = measured.where(unit == 0, unit.lerp(measured, 0.5).minimum(2 * measured))
        self.state["unit"] = blended.where(measured > 0, unit)

    @abstractmethod
    def latest(self) -> Tensor:
        """Each entry's value, or NaN if it has had none."""

    @abstractmethod
    def stuck(self) -> Tensor:
        """Which entries have come no nearer their bounds since it was last asked."""

    def _stuck(self, values: Tensor, least: Tensor, units: float) -> Tensor:
        state, now = self.state, self.violations(values)
        mark, state["mark"] = state["mark"], now.clone()
        pushed = state["multiplier"].abs() > units * state["unit"]
        return pushed & (mark > least) & (now > least) & (now > 0.9 * mark)

    def violations(self, values: Tensor) -> Tensor:
        return values.abs() if self.equality else values.clamp(min=0)

    def _ascend(self, multiplier: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The multiplier that is kept, and the leading one."""
        kept = self._projected(multiplier.add(step, alpha=self.eta))
        return kept, self._projected(kept.add(step, alpha=self.gamma))

    def _projected(self, multiplier: Tensor) -> Tensor:
        return multiplier if self.equality else multiplier.clamp_(min=0)


class Dense(Multipliers):
    """Every step sees all of these, and each has units of its own.

    In `state`, `value` is g, `square` is s², and `count` is the steps that saw it. `mean`, `sign`
    and `flips` are running means of g, of its sign, and of whether that changed. `mark` is the
    violation at the last review.
    """

    eta, gamma, share = 0.02, 0.6, 0.15
    _UNDONE = ("multiplier", "square", "count")

    @classmethod
    def fresh(cls, equality: bool, like: Tensor) -> "Dense":
        names = ["value", "calls", "unit", "peak", "mean", "mark", "sign", "last_sign", "flips"]
        names += [f"{name}{end}" for name in cls._UNDONE for end in ("", "_before")]
        return cls(equality, {name: torch.zeros_like(like) for name in names})

    def end_step(self) -> None:
        """Until now, each call has redone the step with the mean of its calls' values."""
        state = self.state
        state |= {f"{name}_before": state[name] for name in self._UNDONE}
        state["calls"] = torch.zeros_like(state["calls"])
        state["mean"] = state["mean"].lerp(state["value"], 1 / _MEMORY)
        last, state["last_sign"] = state["last_sign"], (sign := state["value"].sign())
        state["sign"] = state["sign"].lerp(sign, 1 / _MEMORY)
        state["flips"] = state["flips"].lerp((sign - last).abs_().mul_(0.5), 1 / _MEMORY)

    def observe(self, values: Tensor, seen: Tensor) -> Tensor:
        """Returns g / s. Each value is a mean of as many as `seen` says, and is 0 if of none."""
        state = self.state
        state["calls"] = calls = state["calls"] + seen
        state["value"] = state["value"].lerp(values, seen / calls.clamp(min=1))
        observed, before = calls.sign(), state["square_before"]
        state["count"] = count = state["count_before"] + observed
        value = _tamed(state["value"], before).mul_(observed)
        # s rises quickly and falls slowly, or the steps would not shrink as the violations do.
        # But while g keeps its sign the multiplier has far to go, and s falls quickly too.
        # If g changes sign at nearly every step, the leading step overshoots, and s is raised.
        square = value * value
        square.addcmul_(square, state["flips"].pow(16), value=_DAMPING)
        haste = state["sign"].square().square_().masked_fill_(square > before, 1).div_(_MEMORY)
        state["square"] = before.lerp(
            square, haste.mul_(observed).maximum(observed / count.clamp(min=1))
        )
        return _over_root(value, state["square"])

    def spread(self) -> Tensor:
        """The largest s that a probe has met, which unlike s does not vanish with the violation."""
        self.state["peak"] = self.state["peak"].maximum(self.state["square"].sqrt())
        return self.state["peak"]

    def latest(self) -> Tensor:
        return self.state["value"].where(self.state["count"] > 0, torch.nan)

    def stuck(self) -> Tensor:
        least = (self.state["square"].sqrt() / 2).maximum(self.state["peak"] / 100)
        return self._stuck(self.state["mean"], least, 10 * least.numel() ** 0.5)

    def step(self, ratio: Tensor) -> Tensor:
        """The leading multipliers."""
        state = self.state
        before, unit = state["multiplier_before"], state["unit"]
        size = before.abs().minimum(_MOST_UNITS * unit).add_(unit, alpha=self.share)
        state["multiplier"], leading = self._ascend(before, size.mul_(ratio))
        return leading


class Indexed(Multipliers):
    """One for each example. Each is seen once an epoch, so they take long steps, on one scale."""

    eta, gamma, share = 0.3, 1.0, 0.3
    _FIRST: ClassVar = {"multiplier": 0, "value": torch.nan, "mark": 0}  # of each example

    @classmethod
    def fresh(cls, equality: bool, like: Tensor) -> "Indexed":
        shared = {name: like.new_zeros(()) for name in ("unit", "square", "count", "fleeting")}
        return cls(equality, shared | {n: like.new_zeros(0) for n in cls._FIRST})

    def reach(self, index: Tensor) -> None:
        """Makes room for these examples."""
        lacking = int(index.max()) + 1 - len(self.state["value"]) if len(index) else 0
        for name, first in self._FIRST.items() if lacking > 0 else ():
            self.state[name] = torch.nn.functional.pad(self.state[name], (0, lacking), value=first)

    def latest(self) -> Tensor:
        return self.state["value"]

    def stuck(self) -> Tensor:
        return self._stuck(self.state["value"], self.state["square"].sqrt() / 2, 300)

    def step(self, index: Tensor, values: Tensor) -> Tensor:
        """The leading multipliers of these examples, which are distinct."""
        state, before = self.state, self.state["multiplier"][index]
        self._follow_persistence(state["value"][index], values)
        state["value"][index], values = values, _tamed(values, state["square"])
        active = (before != 0) | (self.violations(values) > 0)
        count, state["count"] = active.sum().clamp(min=1), state["count"] + active.any()
        memory = state["count"].clamp(1, _MEMORY).maximum(state["count"] / 3)
        square = (values.square() * active).sum() / count
        state["square"] = state["square"].lerp(square, active.any() / memory)
        mean = (before.abs().sum() / count).minimum(_MOST_UNITS * state["unit"])
        size = (self.share * state["unit"] + mean) * (1 - state["fleeting"]).clamp(min=0.1)
        kept, leading = self._ascend(before, size * _over_root(values, state["square"]))
        state["multiplier"][index] = kept
        return leading

    def _follow_persistence(self, last: Tensor, values: Tensor) -> None:
        """Violations that come and go are the weights' noise, which larger multipliers feed."""
        violations = self.violations(values) * last.isfinite()
        share = ((violations * (last * values < 0)).sum() / violations.sum()).nan_to_num(0)
        self.state["fleeting"] = self.state["fleeting"].lerp(
            share, violations.any().to(share) / _MEMORY
        )


def _tamed(values: Tensor, square: Tensor) -> Tensor:
    most = square.sqrt().mul_(_OUTLIER).masked_fill_(square == 0, torch.inf)
    return values.clamp(-most, most)


def _over_root(values: Tensor, square: Tensor) -> Tensor:
    return (values / square.sqrt()).nan_to_num_(0, 0, 0)
