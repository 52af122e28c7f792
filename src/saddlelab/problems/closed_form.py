"""What the catalogue's problems share, other than those that are a `Game`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from saddlelab.core.domain import Domain, Geometry
from saddlelab.core.noise import Noise
from saddlelab.core.operator import Operator
from saddlelab.core.problem import DIST2, FIELD_NORM2, Measure, Problem
from saddlelab.core.traits import withdraw
from saddlelab.optimizers.base import norm


class _Itself:
    def __get__(self, instance: Any, owner: type) -> Any:
        return instance


class ClosedForm(Problem, Operator):
    """A problem whose field is written out in tensor code, so that it is its own operator."""

    operator: Any = _Itself()
    metrics: Mapping[str, Measure] = FIELD_NORM2
    split: int | None = None  # the number of the minimiser's coordinates
    sets: Sequence[Geometry | None] = ()
    linear = False  # whether the field is just that of its matrix
    tabular = False  # or that of its payoff table

    def __init_subclass__(cls) -> None:
        general = {"vjp": Operator.vjp, "diagonalised": Operator.diagonalised, "linear": False}
        general |= {"player_field": Operator.player_field, "tabular": False}
        withdraw(cls, ("field", "sampled_field"), **general)

    @cached_property
    def domain(self) -> Domain:  # type: ignore[override]
        size = len(self.start)
        return Domain.of([self.split, size - self.split] if self.split else [size], self.sets)


class NoisyProblem(ClosedForm):
    """A field with known solutions, seen through additive noise."""

    sampler: Noise
    solution: Tensor
    metrics = DIST2 | FIELD_NORM2

    def error(self, x: Tensor) -> Tensor:
        """A vector as long as the way from `x` to the nearest solution."""
        return x - self.solution

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        noise = self.sampler
        if not noise.width:
            return self.field(x)
        if noise.kappa:
            distance = norm(self.error(x))
            sample = (noise.sigma + noise.kappa / math.sqrt(noise.noisy) * distance) * sample
        return self.field(x) + sample
