"""Whether a run's game is worth writing in C, or compiling with torch. Its first step tells."""

import logging
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from saddlelab.engine.games.field import FastField
from saddlelab.engine.games.formula import MOST_COORDINATES, Formula
from saddlelab.engine.games.large_points import LEAST_BYTES, HugePages
from saddlelab.engine.native.compiler import find_compiler
from saddlelab.engine.native.program import Untraceable
from saddlelab.engine.plan import Plan
from saddlelab.engine.threads import torch_on_one_thread

log = logging.getLogger(__name__)


class Choice:
    def __init__(self, field: FastField, plan: Plan, start: Tensor) -> None:
        self.field, self._plan, self._start = field, plan, start
        self.calls_a_step = 2  # for a checkpoint that does not say
        self._pages: HugePages | None = None

    def formula(self) -> Formula | None:
        """The game for C, if it is small and the run is long."""
        start, field = self._start, self.field
        cost = field.survey(start)
        if self._plan.compile is False or len(start) > MOST_COORDINATES or not start.is_cpu:
            return None
        calls = self.calls_a_step * self._plan.steps
        repays = cost.repays_tracing(calls, field.trajectories)
        if not self._plan.wants_compiling(repays) or not find_compiler():
            return None
        try:
            return Formula(field, start)
        except Untraceable as reason:
            log.debug("The game is not written in C, %s", reason.because)
            return None

    def surroundings(self, points: Tensor) -> AbstractContextManager[Any]:
        """For steps and metrics in torch."""
        cost, rows = self.field.cost, self.field.trajectories
        if cost and cost.suits_one_thread(rows):
            return torch_on_one_thread()
        # Points that large are taken one by one, and not traced unless the user insists.
        if points.is_cpu and self._start.nbytes >= LEAST_BYTES and not self._plan.compile:
            if self._pages is None or self._pages.shape != points.shape:
                self._pages = HugePages(points)
            return self._pages
        return nullcontext()

    def leave_to_torch(self, step: int) -> None:
        calls, steps = self.calls_a_step, self._plan.steps
        self.field.expect(calls * steps, calls * (steps - step), self._plan.compile)
