"""`auto` with `tol`, where a solver that sees more than a rule does can take its place."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.answers.criterion import GAP, HALF_WIDTH, Criterion
from saddlelab.answers.newton import Newton
from saddlelab.answers.stacked import SeedOracle, Stacked
from saddlelab.answers.table import TableSolver
from saddlelab.backends.batch import Batch
from saddlelab.backends.meter import Meter
from saddlelab.backends.refusals import Disagreement
from saddlelab.backends.trajectories import explained
from saddlelab.core.problem import Problem
from saddlelab.engine.loop import Answers, Reading, blown_up_length
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting
from saddlelab.optimizers.auto import Auto
from saddlelab.optimizers.base import Optimizer


def has_direct_way(problem: Problem, optimizer: Optimizer, criterion: Criterion) -> bool:
    if optimizer.original is not Auto or criterion.obstacle:
        return False
    table = getattr(problem.operator, "tabular", False) and not criterion.noisy
    return table or criterion.measure == HALF_WIDTH


class Direct:
    """One solver, which stands for every setting and seed of its plan. A step is one call."""

    def __init__(
        self, problem: Problem, settings: Sequence[Setting], plan: Plan, criterion: Criterion
    ) -> None:
        self._shape, self._limit = (len(settings), plan.seeds), blown_up_length(problem)
        with explained(settings, plan):
            self._batch = batch = Batch.of(problem, settings[:1], replace(plan, seeds=1))
        self._at, self._meter = batch.first_position(), Meter(batch)
        self._shown, self.step = self._at.state.x[0, 0], 0
        self._measured: tuple[Tensor, dict[str, Tensor]] | None = None
        assert plan.tol
        self._solver: TableSolver | Newton
        if criterion.measure == GAP:
            table: Any = problem.operator
            self._solver = TableSolver(table, self._shown, plan.tol, plan.steps)
        else:
            oracle = SeedOracle(Stacked(batch), plan.seed, self._at.buffers, ())
            oracle.budget, self._solver = plan.steps, Newton(oracle, self._shown, plan.tol)

    def advance(self, steps: int) -> None:
        """A point is shown only once the steps have paid for it."""
        self.step, solver = self.step + steps, self._solver
        with explained(self._batch.settings, self._batch.plan):
            while solver.calls <= self.step:
                self._shown = solver.x
                if solver.over:
                    break
                solver.work()

    def _stacked(self, value: Tensor) -> Tensor:
        return value.expand(*self._shape, *value.shape)

    def measure(self) -> Reading:
        x = self._shown.to(self._batch.plain.start)
        turn = None if self._measured else 0  # the metrics' quick way is checked once
        while not (self._measured and self._measured[0] is self._shown):
            with explained(self._batch.settings, self._batch.plan), suppress(Disagreement):
                self._measured = (
                    self._shown,
                    self._meter(self._batch, self._at, x[None, None], turn),
                )
        values = {name: self._stacked(v.reshape(())) for name, v in self._measured[1].items()}
        blown_up = self._stacked(~(torch.linalg.vector_norm(x) < self._limit))
        return Reading(dict.fromkeys(("average", "last"), values), blown_up)

    def counts(self) -> np.ndarray:
        solver = self._solver
        goes_on = not (solver.over and solver.calls <= self.step)
        return np.array([[self.step, min(self.step, solver.calls), 0, goes_on]] * self._shape[0])

    def points(self) -> dict[str, Tensor]:
        x = self._stacked(self._shown.to(self._batch.plain.start))
        return dict.fromkeys(("average", "last"), x)

    def buffers(self) -> dict[str, Tensor]:
        return {name: self._stacked(rows[0]) for name, rows in self._at.buffers.items()}

    def answers(self, rows: list[int]) -> Answers:
        own, calls = self._solver.answer(self._shown), min(self.step, self._solver.calls)
        return [[own | {"step": self.step, "calls": calls}] * self._shape[1]] * len(rows)

    def notes(self) -> dict[str, str]:
        return {"backend": "newton" if isinstance(self._solver, Newton) else "supports"}

    def keep(self, rows: list[int]) -> None:
        self._shape = len(rows), self._shape[1]

    def snapshot(self) -> dict[str, Any]:
        return {"step": self.step, "shown": self._shown, "solver": self._solver.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.step, self._shown = snapshot["step"], snapshot["shown"]
        self._solver.restore(snapshot["solver"])
