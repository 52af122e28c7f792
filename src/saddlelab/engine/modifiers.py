"""What the engine puts around any rule: projection onto constraints, and the `average` output."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.domain import Domain, Player
from saddlelab.core.problem import Problem
from saddlelab.optimizers.base import Optimizer, Oracle, State, Stepsizes


def modified(
    optimizer: Optimizer, problem: Problem, output: str | None, *, pure: bool = False
) -> Optimizer:
    """A `pure` rule is known to change no point in place, so none need be projected twice."""
    rule = optimizer
    if problem.facts.constrained:
        rule = (Reported if rule.leaves_the_set else Projected)(rule, problem.domain, pure)
    wanted = output or optimizer.main_output or problem.hints.output
    return Averaged(rule) if wanted == "average" and not optimizer.averages else rule


class Projected(Optimizer):
    """Projects the iterate, and every point at which the rule asks its oracle."""

    def __init__(self, rule: Optimizer, domain: Domain, pure: bool) -> None:
        self._rule, self._domain, self._project, self._pure = rule, domain, domain.project, pure
        self.stepsizes = rule.stepsizes  # type: ignore[misc]

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return self._rule.init(x, _Feasible(oracle, self._project, x, self._pure))

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        feasible = _Feasible(oracle, self._project, state.x, self._pure)
        moved = vars(self._rule.step(state, feasible, sizes))
        points = {name: feasible.project(moved[name]) for name in ("x", "leading") if name in moved}
        return State(**moved | points)

    def outputs(self, state: State) -> dict[str, Tensor]:
        # A residual iterate adds gamma * V, and V does not vanish at a solution on the boundary.
        points = {name: x for name, x in self._rule.outputs(state).items() if name != "residual"}
        if not (domain := self._domain).penalised:
            return points
        parts = {name: map(_flushed, domain.players, domain.split(x)) for name, x in points.items()}
        return {name: torch.cat([*own], -1) for name, own in parts.items()}


def _flushed(player: Player, own: Tensor) -> Tensor:
    """A running mean only tends to a penalty's zeros. What is left of it under rounding is 0."""
    rounding = torch.finfo(own.dtype).eps * own.abs().amax(-1, keepdim=True)
    return torch.where(own.abs() < rounding, 0.0, own) if player.penalised else own


class Reported(Projected):
    """For a rule that projects for itself: only what it reports is made feasible."""

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return self._rule.init(x, oracle)

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        return self._rule.step(state, oracle, sizes)

    def outputs(self, state: State) -> dict[str, Tensor]:
        return {name: self._project(x) for name, x in super().outputs(state).items()}


class _Feasible:
    """An oracle for one step. With a `pure` rule, it projects no point twice."""

    def __init__(
        self, oracle: Oracle, project: Callable[[Tensor], Tensor], x: Tensor, pure: bool
    ) -> None:
        self._oracle, self._project, self._alone = oracle, project, x.shape[:-1] == (1, 1)
        self._known = deque([(x, x)], maxlen=None if pure else 0)

    def project(self, x: Tensor) -> Tensor:
        for point, projected in self._known:
            if x is point or x is projected:
                return projected
        if self._alone and math.prod(x.shape[:-1]) > 1:  # the reference shows a set one point
            points = x.reshape(-1, 1, 1, x.shape[-1])
            return torch.stack([self._project(point) for point in points]).reshape(x.shape)
        self._known.append((x, projected := self._project(x)))
        return projected

    def prox(self, x: Tensor, size: Tensor | float) -> Tensor:
        return self._oracle.prox(x, size) if self.penalised else self.project(x)

    def mirror(self, x: Tensor, step: Tensor, size: Tensor | float | None = None) -> Tensor:
        moved = self._oracle.mirror(self.project(x), step, size)
        self._known.append((moved, moved))
        return moved

    def __call__(
        self, x: Tensor, sample: Tensor | None = None, *, player: int | None = None
    ) -> Tensor:
        return self._oracle(self.project(x), sample, player=player)

    def part(self, x: Tensor, player: int, sample: Tensor | None = None) -> Tensor:
        return self._oracle.part(self.project(x), player, sample)

    def mean(self, x: Tensor, count: int) -> Tensor:
        return self._oracle.mean(self.project(x), count)

    def whole(self, x: Tensor) -> Tensor:
        return self._oracle.whole(self.project(x))

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return self._oracle.vjp(self.project(x), sample, vector)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._oracle, name)


class Averaged(Optimizer):
    """Adds the mean of the leading points, or else of the iterates, weighted by the update step."""

    def __init__(self, rule: Optimizer) -> None:
        self._rule = rule

    def init(self, x: Tensor, oracle: Oracle) -> State:
        return State(**vars(self._rule.init(x, oracle)), _average=x, _weight=0 * x[..., :1])

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        moved, read = self._rule.step(state, oracle, sizes), self._rule.stepsizes
        # The players' stepsizes keep their proportions, so the first one's weigh for all.
        share = (sizes.eta if "eta" in read else sizes.gamma)[..., :1] if read else 1
        weight, point = state._weight + share, vars(moved).get("leading", moved.x)
        average = state._average + share / weight * (point - state._average)
        return State(**vars(moved) | {"_average": average, "_weight": weight})

    def outputs(self, state: State) -> dict[str, Tensor]:
        return {"average": state._average} | self._rule.outputs(state)
