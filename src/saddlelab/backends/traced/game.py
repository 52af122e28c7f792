"""A game within one run: what a trial call shows of it, and its operator for each fast route."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from saddlelab.backends.costs import Cost
from saddlelab.backends.rowwise import edited
from saddlelab.backends.traced.field import TracedField
from saddlelab.core.errors import Refusal
from saddlelab.core.generators import Seeding, others_unused, seeded
from saddlelab.engine.oracle import Usage
from saddlelab.engine.plan import Plan
from saddlelab.game.autograd import Answer, Question, joined
from saddlelab.game.batches import Ticket, put_together
from saddlelab.game.operator import GameOperator
from saddlelab.game.originals import StaleWeights
from saddlelab.game.players import Named

_OF_AUTOGRAD = {"requires_grad", "grad", "grad_fn", "is_leaf", "data"}
_OF_AUTOGRAD |= {"requires_grad_", "register_hook", "retain_grad", "backward"}


class UnderVmap(TorchFunctionMode):
    """Refuses code that would notice vmap, under which no weight requires a gradient."""

    _detached = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        asked = func.__self__.__name__ if name in ("__get__", "__set__") else name
        if asked in _OF_AUTOGRAD:
            raise Refusal(f"its use of `{asked}`")
        self._detached |= name == "detach"
        unseen = self._detached or not torch.is_grad_enabled()  # by autograd
        if unseen and edited(name, args, kwargs) is not None:
            raise Refusal("a tensor that it changes in place")
        return func(*args, **kwargs)


class SurveyedGame:
    def __init__(self, operator: GameOperator, point: Tensor, settings: int, plan: Plan) -> None:
        assert operator.sampler.watch
        self.operator, self.point, self._plan = operator, point, plan
        self.settings, self.rows = settings, settings * plan.seeds  # before any has ended
        self.watch, self.sources = operator.autograd.watch(), operator.sampler.watch
        self.cost, self.effect, self._dice = Cost(), None, bool(self.watch.dice)
        self._untraceable: Refusal | None = None
        self._traces: dict[tuple[int | None, bool], TracedField] = {}
        try:
            if self.watch.used_up:
                raise Refusal(f"its use of {self.watch.used_up[0]}, from which a check would draw")
            self._try_one_call()
        except Refusal as effect:
            self.effect = effect
        self.at_once = self.cost.rows_at_once(point)

    def _try_one_call(self) -> None:
        with self.sources.undone(), self.watch.trial(), Seeding() as seeding:
            self.first = self.operator.sampler.draw(Ticket(0), seeding, self.point.dtype)
            autograd = self.operator.autograd

            def call(counting: Any = None) -> Named:
                question = self._question(None, vector=False)
                with counting or nullcontext():
                    return autograd.one_by_one(question)[1]

            StaleWeights(autograd.players).check(partial(call, self.cost), call)
            before, after = ((m[2], m[3][2:]) for m in (self.first.mark, seeding.mark()))
            self._dice |= before != after
            in_doubt = self.watch.doubts + self.sources.doubts + self.sources.dice
            self.operator.only_torch = not (self._dice or in_doubt) and others_unused(0)

    def _question(self, player: int | None, vector: bool) -> Question:
        points = self.point[None].clone()
        drawn = self.first._replace(leaves=self.first.on(points, copy=True))
        buffers = self.operator.buffers_at(points)
        return Question(points, buffers, [drawn], player, points.clone() if vector else None)

    def evaluations(self, usage: Usage) -> int:
        """In the whole run, for each trajectory. An irregular rule is taken to make two a step."""
        return self._plan.steps * (max(usage.whole_calls, usage.draws) + usage.products or 2)

    def repays_batching(self, rows: int) -> bool:
        """A model that fills the memory for one row is quickest as it is."""
        return rows > 1 and (self.at_once > 1 or bool(self._plan.compile))

    def repays_compiling(self, usage: Usage) -> bool:
        rows = min(self.rows, self.at_once)
        repays = self.cost.repays_compiling(self.evaluations(usage) * self.rows / rows, rows)
        return self.at_once > 1 and repays if self._plan.compile is None else self._plan.compile

    def trace_of(self, player: int | None, vector: bool) -> TracedField:
        """What one trace refuses, no other route need try."""
        misfits = (own.misfit for own in self._traces.values())
        if refusal := self.effect or self._untraceable or next(filter(None, misfits), None):
            raise refusal
        if (player, vector) not in self._traces:
            question, shared = self._question(player, vector), not self.operator.sampler.vary
            try:
                self.watch.check_traceable()
                with self.watch.trial(), seeded(0):
                    traced = TracedField(self.operator.autograd, question, shared=shared)
            except Refusal as refusal:
                self._untraceable = refusal
                raise
            self._traces[player, vector] = traced
        return self._traces[player, vector]

    def traced(self, compiled_from: int | None = None) -> GameOperator:
        """Compiled, if the step is given from which that is wanted."""

        def answer(question: Question) -> Answer:
            traced = self.trace_of(question.player, question.vectors is not None)
            if compiled_from is None:
                return traced.answer(question, traced.rows)
            calls = 2 * (self._plan.steps - compiled_from)
            return traced.answer(question, partial(traced.rows.compiled, self.cost, calls))

        return self._answering(answer)

    def vmapped(self) -> GameOperator:
        if self.effect or self._dice or self.operator.autograd.players.hooks:
            raise self.effect or Refusal("its gradient hooks, or its draws from NumPy or `random`")
        seen: set[tuple[int | None, bool]] = set()
        autograd = self.operator.autograd.afresh()  # vmap leaves things in a module

        def answer(question: Question) -> Answer:
            first, points = question.batches[0], question.points
            if len(question.batches) == 1:
                return self.operator.autograd.one_by_one(question)
            if any(drawn.form != first.form for drawn in question.batches):
                raise Refusal("batches that differ in form")
            vary = self.operator.sampler.vary
            leaves, dim = [] if vary else first.on(points, copy=True), None
            if vary and first.leaves:
                columns = zip(*(drawn.leaves for drawn in question.batches), strict=True)
                leaves, dim = [torch.stack(column).to(points.device) for column in columns], 0
            # Its code can take no other way later: it would have to read a number, or change one.
            kind = question.player, question.vectors is None
            within = nullcontext() if kind in seen else UnderVmap()
            seen.add(kind)
            return autograd.together(question, put_together(leaves, first.form), dim, within)

        return self._answering(answer)

    def _answering(self, answer: Callable[[Question], Answer]) -> GameOperator:
        sampler = self.operator.sampler

        def in_parts(question: Question) -> Answer:
            # A finite sum's last term may be short, and cannot be stacked with the others.
            if sampler.components and any(sampler.is_odd(d.ticket) for d in question.batches):
                return self.operator.autograd.one_by_one(question)
            if (count := len(question.batches)) <= self.at_once:
                return answer(question)
            size = -(-count // -(-count // self.at_once))  # parts of like size, for memory's sake
            firsts = range(0, count, size)
            return joined([answer(question.rows(slice(first, first + size))) for first in firsts])

        return self.operator.but(answer=in_parts)
