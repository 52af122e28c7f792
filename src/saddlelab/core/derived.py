"""Problems made from another one: under constraints, or with its field scaled."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_number
from saddlelab.core.problem import Field, Problem
from saddlelab.core.scales import Scale
from saddlelab.core.sets import ConvexSet

_SHARED = (
    *("name", "start", "sampler", "facts", "split", "slices", "sets", "components"),
    *("closed_form", "remarks", "main_metric", "main_output", "unconstrained_metrics"),
    *("unequal_players", "ratio_span", "reading", "invented"),
)
_OF_A_GAME = ("load", "players", "min_player", "max_player")


class _Derived(Problem):
    """Leaves everything to the problem that it is made from."""

    def __init__(self, problem: Problem) -> None:
        self.inner = problem
        vars(self).update({name: getattr(problem, name) for name in _SHARED})

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_A_GAME:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.inner, name)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = super().to(device, dtype)
        moved.inner = self.inner.to(device, dtype)
        return moved

    def first_points(self, settings: int, seeds: Sequence[int]) -> Tensor:
        return self.inner.first_points(settings, seeds)

    @property
    def buffers(self) -> Mapping[str, Tensor]:  # type: ignore[override]
        return self.inner.buffers

    def hold_buffers(self, buffers: Mapping[str, Tensor]) -> None:
        self.inner.hold_buffers(buffers)

    def swap_field(self, make: Callable[[Any], Field]) -> Field | None:
        return self.inner.swap_field(make)

    def trajectory_bytes(self) -> int:
        return self.inner.trajectory_bytes()

    def field(self, x: Tensor) -> Tensor:
        return self.inner.field(x)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        return self.inner.sampled_field(x, sample)

    def player_field(self, x: Tensor, sample: Tensor, player: int) -> Tensor:
        return self.inner.player_field(x, sample, player)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return self.inner.vjp(x, sample, vector)

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        return self.inner.term(index, draw)

    def metrics(self, x: Tensor) -> dict[str, Tensor]:
        return self.inner.metrics(x)

    def metric_scale(self, metric: str) -> Scale:
        return self.inner.metric_scale(metric)

    def test_metric(self, metric: str) -> str | None:
        return self.inner.test_metric(metric)

    def lipschitz_estimate(self) -> float:
        return self.inner.lipschitz_estimate()

    def typical_norm2(self) -> float:
        return self.inner.typical_norm2()

    def pictures(self, x: Tensor) -> dict[str, np.ndarray]:
        return self.inner.pictures(x)

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        return self.inner.conclusions(x)


class Constrained(_Derived):
    """Each player, in order, within a set; None leaves a player free.

    The metric `residual2` is |x − Π(x − V(x))|², which is zero exactly at a solution.
    """

    def __init__(
        self,
        problem: Problem,
        min_set: ConvexSet | None = None,
        max_set: ConvexSet | None = None,
        *more_sets: ConvexSet | None,
    ) -> None:
        super().__init__(problem)
        sets, players = (min_set, max_set, *more_sets), len(problem.slices)
        if problem.facts.constrained:
            raise InputError(f"constraints: {problem.name} has constraints of its own")
        if players == 1 and max_set:
            raise InputError(
                f"constraints.max: {problem.name} has no players; constraints.min takes every "
                "coordinate, unless problem.split says how many are the minimiser's"
            )
        wrong = any(own is not None and not hasattr(own, "project") for own in sets)
        if wrong or len(sets) != max(2, players):
            raise InputError(
                f"constraints: {problem.name} takes a set or None for each of its {players} "
                f"players, as in Constrained(game{', NonNegative()' * min(players, 3)})"
            )
        self.sets, self.facts = sets[:players], replace(problem.facts, constrained=True)
        self.start = self.project(problem.start)
        if problem.main_metric in problem.unconstrained_metrics:
            self.main_metric = "residual2"

    def first_points(self, settings: int, seeds: Sequence[int]) -> Tensor:
        return self.project(super().first_points(settings, seeds))

    def metrics(self, x: Tensor) -> dict[str, Tensor]:
        own = super().metrics(x).items()
        kept = {name: value for name, value in own if name not in self.unconstrained_metrics}
        return self.natural_residual(x) | kept


class Scaled(_Derived):
    """The same problem in other units. Its metrics stay in the old ones, to be comparable."""

    def __init__(self, problem: Problem, factor: float) -> None:
        super().__init__(problem)
        check_number("problem.field_scale", factor, at_least=1e-30, at_most=1e30)
        self._factor, facts = factor, problem.facts
        self.facts = replace(
            facts,
            beta=facts.beta and factor * facts.beta,
            tau=facts.tau and factor * facts.tau,
            variance=facts.variance and factor**2 * facts.variance,
            kappa=factor * facts.kappa,
        )

    def field(self, x: Tensor) -> Tensor:
        return self._factor * super().field(x)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        return self._factor * super().sampled_field(x, sample)

    def player_field(self, x: Tensor, sample: Tensor, player: int) -> Tensor:
        return self._factor * super().player_field(x, sample, player)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return self._factor * super().vjp(x, sample, vector)

    def lipschitz_estimate(self) -> float:
        return self._factor * super().lipschitz_estimate()
