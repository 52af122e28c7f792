"""Many settings of one method, stacked so that they run as one."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.power import Power, power_decay
from saddlelab.core.problem import Problem
from saddlelab.optimizers.base import Optimizer, Stepsizes

PLAIN = int | float | str | None
_STEPS_AHEAD = 64


class Setting(NamedTuple):
    optimizer: Optimizer
    schedule: Power


def settings_of(rule: object) -> dict[str, Any]:
    """Its attributes, also those in slots. What it has cached follows from the others."""
    kind: Any = type(rule)
    held = {name: getattr(rule, name) for name in _slots(kind) if hasattr(rule, name)} | vars(rule)
    return {
        k: v for k, v in held.items() if not isinstance(getattr(kind, k, None), cached_property)
    }


@cache
def _slots(kind: type) -> list[str]:
    return [name for name, _ in inspect.getmembers(kind, inspect.ismemberdescriptor)]


def is_data(value: Any) -> bool:
    """Whether its `repr` says all that there is to it. A tensor's is rounded, and may be cut."""
    if type(value) in (list, tuple, dict):
        return all(map(is_data, value.items() if isinstance(value, dict) else value))
    return isinstance(value, PLAIN)


def structure(optimizer: Optimizer) -> Hashable:
    """The data that settings must have in common to share a batch: all but their floats."""
    own = settings_of(optimizer).items()
    return type(optimizer), repr({k: v for k, v in own if is_data(v) and not isinstance(v, float)})


def with_values(optimizer: Optimizer, values: dict[str, Any]) -> Optimizer:
    """A copy with these settings, unchecked: they may be tensors."""
    changed = object.__new__(type(optimizer))
    for key, value in (settings_of(optimizer) | values).items():
        object.__setattr__(changed, key, value)
    return changed


class Stack:
    """Holds each float that differs between the settings as a `[settings, 1, 1]` tensor."""

    def __init__(
        self,
        settings: Sequence[Setting],
        problem: Problem,
        modify: Callable[[Optimizer], Optimizer] = lambda rule: rule,
    ) -> None:
        first, like = settings[0].optimizer, problem.start
        if any(structure(setting.optimizer) != structure(first) for setting in settings):
            raise ValueError("the settings of a batch may differ in their floats only")
        columns = {key: [getattr(s.optimizer, key) for s in settings] for key in settings_of(first)}
        self.varying = {
            key: torch.tensor(column, dtype=torch.float64).reshape(-1, 1, 1).to(like)
            for key, column in columns.items()
            if isinstance(column[0], float) and len(set(column)) > 1
        }
        self.rule: Any = with_values(first, self.varying)  # a copy, on which it may keep things
        self._modify, self.optimizer = modify, modify(self.rule)
        powers = [setting.schedule for setting in settings]
        self._schedules = np.array(
            [(p.gamma1, p.eta1, p.r_gamma, p.r_eta, p.offset) for p in powers], dtype=np.float64
        )
        self._like, self._stepped = like, False
        self._ahead: dict[int, tuple[Tensor, Tensor]] = {}
        # What each coordinate's stepsizes are multiplied by, as `[settings, 1, n]`.
        self.factors: Tensor | None = None
        if any(power.scales_players for power in powers):
            factors = np.repeat(
                [power.factors(problem) for power in powers], problem.domain.sizes, 1
            )
            self.factors = torch.from_numpy(factors)[:, None].to(like)

    def __len__(self) -> int:
        return len(self._schedules)

    def optimizer_with(self, columns: Sequence[Any]) -> Optimizer:
        """The rule, with these in place of the `varying` tensors."""
        return self._modify(with_values(self.rule, dict(zip(self.varying, columns, strict=True))))

    def stepsizes(self, first: int, count: int) -> Tensor:
        """(gamma, eta, t) for `count` steps from step `first`, as `[settings, 1, count, 3]`."""
        gamma1, eta1, r_gamma, r_eta, offset = self._schedules.T[:, :, None]
        t = np.arange(first, first + count, dtype=np.float64)
        table = np.empty((len(self), 1, count, 3))
        table[:, 0, :, 0] = gamma1 * power_decay(t, r_gamma, offset)
        table[:, 0, :, 1] = eta1 * power_decay(t, r_eta, offset)
        table[:, 0, :, 2] = t
        return torch.from_numpy(table).to(self._like)

    def at(self, t: int) -> Stepsizes:
        """For a step in torch. Worked out ahead, since early stretches are one step long."""
        if t not in self._ahead:
            table = self.stepsizes(t, _STEPS_AHEAD if self._stepped else 1)
            self._stepped = True
            pairs = zip(table[..., 0:1].unbind(2), table[..., 1:2].unbind(2), strict=True)
            self._ahead = dict(enumerate(pairs, t))
        return by_player(*self._ahead.pop(t), t, self.factors)


def by_player(gamma: Any, eta: Any, t: Any, factors: Any) -> Stepsizes:
    if factors is None:
        return Stepsizes(gamma, eta, t)
    return Stepsizes(gamma * factors, eta * factors, t)
