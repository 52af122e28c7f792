"""Each watches one trajectory of any method, and says how near its point is to a solution."""

import math
from typing import Any

import torch
from torch import Tensor

from saddlelab.answers.certificate import answer, certified, obstacle
from saddlelab.answers.criterion import Criterion
from saddlelab.answers.newton import Newton
from saddlelab.answers.stacked import SeedOracle
from saddlelab.core.problem import Problem
from saddlelab.game.operator import GameOperator

_CALLS_FOR_ONE = 20  # of the method's, for each of a judge's, which is not compiled
_SPACING, _SPACING_UNDER_NOISE = 1.2, 2.0  # the calls grow so between two checks
_LEAST_BUDGET = 900


class Certifier:
    """By the gap or the residual. A `glimpse` of that, from a recorded metric, spares a check."""

    def __init__(self, problem: Problem, criterion: Criterion, tol: float) -> None:
        self._problem, self._criterion, self._tol = problem, criterion, tol
        self._history: list[list[float]] = []
        self._due = 0.0

    def is_due(self, calls: int, glimpse: float) -> bool:
        if self._criterion.obstacle:
            return False
        if not math.isnan(glimpse):
            self._history.append([calls, glimpse])
        return calls >= self._due and not glimpse > self._tol

    def __call__(self, calls: int, x: Tensor, buffers: dict[str, Tensor]) -> dict[str, Any]:
        by, problem, cost = self._criterion.measure, self._problem, 1
        if why := self._criterion.obstacle:
            return answer(by, math.nan, self._tol, why)
        if isinstance(game := problem.operator, GameOperator):
            problem = problem.replaced(operator=game.but(buffers=buffers))
            cost = len(game.sampler.for_the_mean())
        self._history.append([calls, reached := certified(problem, by, x)])
        self._due = max(_SPACING * calls, calls + _CALLS_FOR_ONE * cost)
        return answer(by, reached, self._tol, obstacle(by, self._history, x.dtype))

    def snapshot(self) -> dict[str, Any]:
        return {"history": list(self._history), "due": self._due}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._history, self._due = list(snapshot["history"]), snapshot["due"]


class Estimator:
    """By intervals around the method's point, from a Newton estimate on samples of its own."""

    def __init__(self, oracle: SeedOracle, tol: float, size: int) -> None:
        self._oracle, self._tol = oracle, tol
        self._newton = Newton(oracle, torch.zeros(size), tol, ends=False)
        self._due = float(_CALLS_FOR_ONE * (_LEAST_BUDGET + 4 * size))

    def is_due(self, calls: int, glimpse: float) -> bool:
        return calls >= self._due or self._within_reach

    @property
    def _within_reach(self) -> bool:
        covariance = self._newton.estimate.get("covariance")
        return covariance is not None and 1.96 * float(covariance.max()) ** 0.5 < self._tol

    def __call__(self, calls: int, x: Tensor, buffers: dict[str, Tensor]) -> dict[str, Any]:
        if calls >= self._due and x.isfinite().all():
            if not self._oracle.calls or self._newton.lost:
                self._newton = Newton(self._oracle, x, self._tol, ends=False)
            self._oracle.budget, self._newton.spent = calls // _CALLS_FOR_ONE, False
            while not self._newton.over:
                self._newton.work()
            self._due = _SPACING_UNDER_NOISE * calls
        return self._newton.answer(x)

    def snapshot(self) -> dict[str, Any]:
        return {"newton": self._newton.snapshot(), "due": self._due}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._newton.restore(snapshot["newton"])
        self._due = snapshot["due"]
