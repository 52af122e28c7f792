"""The gap or the residual at a point, and what keeps it above `tol`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from saddlelab.answers.criterion import GAP
from saddlelab.core.problem import Problem, measure

_FALLING = 0.9  # over the last half of the run


def certified(problem: Problem, by: str, x: Tensor) -> float:
    """At one point, in the problem's own precision, which for a closed form is float64."""
    x = x.to(problem.start)[None, None]
    if not x.isfinite().all():
        return math.nan
    if by == GAP:
        return float(measure(problem, problem.domain.project(x), [GAP])[GAP])
    x, field = x.double(), problem.operator.field(x).double()
    if not problem.domain.constrained:  # x − field would round a small field away
        return float(field.norm())
    return float((x - problem.domain.prox(x - field, torch.ones_like(x[..., :1]))).norm())


def obstacle(by: str, history: Sequence[Sequence[float]], dtype: torch.dtype) -> str:
    """From the steps at which it was checked, each with its value there."""
    (_, first), (step, last) = history[0], history[-1]
    earlier = min((value for at, value in history if at <= step / 2), default=first)
    lately = min(value for at, value in history if at > step / 2 or at == step)
    if last < 300 * torch.finfo(dtype).eps * first and not lately < _FALLING * earlier:
        more = ", or take dtype float64" * (dtype != torch.float64)
        return f"the {by} is down to rounding, so raise tol{more}"
    if lately < _FALLING * earlier or len(history) < 3:
        return f"the {by} is still falling, so allow more steps"
    return (
        f"the {by} hardly falls, so it needs another method, other stepsizes or far more steps"
        + ", unless there is no solution" * (by != GAP)
    )


def answer(by: str, reached: float, tol: float, why: str) -> dict[str, Any]:
    """What a result keeps of one seed."""
    converged = reached <= tol
    known = reached if math.isfinite(reached) else None
    return {
        "converged": converged,
        "by": by,
        "reached": known,
        "obstacle": "" if converged else why,
    }
