"""A step in plain torch. On one trajectory, it is the reference: it defines the right answer."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from saddlelab.backends.batch import Batch, Position, mapped
from saddlelab.backends.costs import suits_one_thread
from saddlelab.core.errors import InputError, located
from saddlelab.core.operator import Operator
from saddlelab.engine.oracle import CountingOracle, OutOfCalls, Source
from saddlelab.engine.streams import Streams
from saddlelab.optimizers.base import Reviewed, State

Watcher = Callable[[Any], AbstractContextManager[Any]]  # takes an oracle, and gives the rule's


class Stepper:
    """The fast routes are subclasses. They change nothing in a position, so a run can go back."""

    path: Hashable = None  # which way the last step took through the rule's code, if that is known
    runs_python = True  # the user's own, in its steps

    def __init__(self, batch: Batch, operator: Operator | None = None) -> None:
        self.batch = batch
        self.oracle: Callable[..., CountingOracle] = CountingOracle
        self._game = batch.game and (operator or batch.game.operator.but())
        operator = self._game or operator
        self.problem = batch.problem.replaced(operator=operator) if operator else batch.problem
        cost = batch.game.cost if batch.game else None
        self.one_thread = suits_one_thread(batch.size, len(batch.plain.start), cost)

    def advance(self, at: Position, streams: Streams, last: int) -> Position:
        """At least one step, unless the budget is spent, and none beyond `last`."""
        return self.step(at, streams.draw)

    def step(self, at: Position, source: Source, watcher: Watcher = nullcontext) -> Position:
        rule, t, settings = self.batch.stack.rule, at.step + 1, len(self.batch.settings)

        def shaped(stream: str) -> Tensor:
            """A rule's own numbers come shaped like its points; samples stay shared."""
            return source(stream) if stream == "draws" else source(stream).expand(settings, -1, -1)

        budget = self.batch.plan.calls if t else None
        counting = self.oracle(self.problem, shaped, at.usage, budget, self.batch.size)
        if self._game:
            self._game.buffers = at.buffers  # type: ignore[attr-defined]
        try:
            with watcher(counting) as oracle:
                state = self._update(at, oracle, source) if t else self._init(at, oracle)
                if t > 1 and isinstance(rule, Reviewed) and rule.next_review(at.step) == t:
                    state = rule.review(state, oracle, t)
        except OutOfCalls:
            return at._replace(spent=True)
        if not isinstance(state, State) or getattr(state.x, "shape", None) != at.state.x.shape:
            where = located(rule.step if t else rule.init)
            raise InputError(f"{where} must return State(x), with x shaped like the x it was given")
        return Position(t, state, getattr(self._game, "buffers", {}), counting.usage)

    def _init(self, at: Position, oracle: Any) -> State:
        return self.batch.stack.optimizer.init(at.state.x, oracle)

    def _update(self, at: Position, oracle: Any, source: Source) -> State:
        stack = self.batch.stack
        return stack.optimizer.step(self._own(at.state), oracle, stack.at(at.step + 1))

    def _own(self, state: State) -> State:
        """A rule may change its state in place, in a step that the budget then cuts short."""
        in_doubt = self.batch.plan.calls and self.batch.survey.irregularity
        return mapped(state, Tensor.clone) if in_doubt else state
