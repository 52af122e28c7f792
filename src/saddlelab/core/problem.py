"""A problem is a record of parts, and a run uses nothing of it but these."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saddlelab.core.devices import moved
from saddlelab.core.domain import Domain
from saddlelab.core.facts import Facts
from saddlelab.core.operator import Operator, jacobian_norm
from saddlelab.core.scales import ERROR, Scale


class Measure(NamedTuple):
    """A metric. Those that share their work share a function, which gives them all by name."""

    function: Callable[[Problem, Tensor], Tensor | Mapping[str, Tensor]]  # of `[..., n]` points
    scale: Scale = ERROR
    unconstrained: bool = False  # whether constraints make it void
    test: str | None = None  # for a metric of held-out rows, its twin on the test rows


@dataclass(frozen=True)
class Hints:
    """For those who tune and judge methods on it."""

    output: str | None = None  # "average", for a problem that is judged by it
    unequal_players: bool = False  # if so, every method with stepsizes also tunes schedule.ratio
    ratio_span: float = 10.0  # up to this factor, either way
    untuned: str = "auto"  # the method to advise, if it is monotone
    by_residual: bool = False  # whether `tol` is about the residual, also under noise
    invented: bool = True  # False for a table whose rows stay the same, whatever problem.seed is


class Problem:
    """Find the x in `domain` at which the field V vanishes, or points out of it."""

    name: str
    title: str = ""  # in figures, where its name will not do
    reading: str = ""  # its files, and what was skipped, dropped, filled or coded
    files_read: Mapping[str, Path] = {}  # by itself, with the argument that names each
    operator: Operator
    scale: float = 1.0  # multiplies the operator's answers, but no metric
    start: Tensor
    domain: Domain
    metrics: Mapping[str, Measure]
    main_metric: str = "dist2"
    facts: Facts = Facts()
    hints: Hints = Hints()
    earlier: Any = None  # a result, at whose last points the seeds start

    def stepsizes(self) -> Mapping[str, Any]:
        """The `Power` schedules that are known to suit it, by a method's name or family."""
        return {}

    def replaced(self, **parts: Any) -> Problem:
        other, own = Problem(), (*Problem.__annotations__, "stepsizes")
        vars(other).update({name: getattr(self, name) for name in own}, **parts)
        return other

    def to(self, device: torch.device, dtype: torch.dtype) -> Problem:
        parts = {name: getattr(self, name) for name in ("operator", "start", "domain")}
        return self.replaced(**moved(parts, device, dtype))


def measure(problem: Problem, x: Tensor, names: Iterable[str] | None = None) -> dict[str, Tensor]:
    """These metrics, or all of them."""
    wanted = {name: problem.metrics[name].function for name in names or problem.metrics}
    found = {function: function(problem, x) for function in dict.fromkeys(wanted.values())}
    values = {name: found[function] for name, function in wanted.items()}
    return {name: v[name] if isinstance(v, Mapping) else v for name, v in values.items()}


def lipschitz_estimate(problem: Problem) -> float:
    """Beta if it is known; or else the problem's guess, or the Jacobian's norm at its start."""
    known = problem.facts.beta or problem.facts.lipschitz
    return known or problem.scale * jacobian_norm(problem.operator, problem.start)


def _field_norm2(problem: Problem, x: Tensor) -> Tensor:
    return problem.operator.field(x).square().sum(-1)


def _dist2(problem: Any, x: Tensor) -> Tensor:
    return problem.operator.error(x).square().sum(-1)


def _residual2(problem: Problem, x: Tensor) -> Tensor:
    moved = problem.domain.prox(x - problem.operator.field(x), torch.ones_like(x[..., :1]))
    return (x - moved).square().sum(-1)


def _penalty(problem: Problem, x: Tensor) -> Tensor:
    parts = zip(problem.domain.players, problem.domain.split(x), strict=True)
    values = (player.geometry.value(own.clone()) for player, own in parts if player.penalised)
    return torch.stack([torch.as_tensor(v).to(x).reshape(x.shape[:-1]) for v in values]).sum(0)


FIELD_NORM2 = {"field_norm2": Measure(_field_norm2, unconstrained=True)}
DIST2 = {"dist2": Measure(_dist2, unconstrained=True)}
RESIDUAL2 = {"residual2": Measure(_residual2)}
PENALTY = {"penalty": Measure(_penalty, Scale())}
