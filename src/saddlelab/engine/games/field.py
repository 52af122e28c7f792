"""A game's field within a run: by the quickest way that gives the same numbers.

That is compiled code for a long run; else vmap, of the user's code or its trace; else a loop.
"""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import groupby
from typing import Any

from torch import Tensor

from saddlelab.core.generators import Seeding, others_unused
from saddlelab.core.watch import Watch
from saddlelab.engine.games.compiler import check_compiler
from saddlelab.engine.games.costs import Cost
from saddlelab.engine.games.metrics import BatchedMetric
from saddlelab.engine.games.traced_field import TracedField, watching
from saddlelab.engine.native.program import CannotCompile, Untraceable
from saddlelab.game.batches import Ticket
from saddlelab.game.operator import Answer, Function, GameField, Question, joined
from saddlelab.game.players import Named

log = logging.getLogger(__name__)

_ROWS_FOR_A_MEAN, _MANY_TO_MEASURE = 64, 4


def _draws_only_from_torch(watch: Watch, seed: int) -> bool:
    """Of code that has just run under this seed. It could draw from others at a later call."""
    return not (watch.doubts or watch.dice) and others_unused(seed)


class FastField(GameField):
    def __init__(self, plain: GameField, trajectories: int) -> None:
        vars(self).update(vars(plain))
        self.calls = 0  # that train
        self.cost: Cost | None = None  # known after the first call
        self.only_torch = False  # whether the game draws from no other generator
        self.trajectories, self._at_once = trajectories, 1
        self._traces: dict[tuple[int | None, bool], TracedField] = {}
        self._metrics: dict[int, BatchedMetric] = {}
        self._metric_only_torch: dict[int, bool] = {}
        self._vmap_tried = self._unbatchable = False  # on the user's own code
        self._untraceable: Untraceable | None = None
        self._choice: bool | None = False
        self._all_calls = self._calls_left = 0.0
        self._sized: set[TracedField] = set()

    def expect(self, calls: float, left: float, choice: bool | None) -> None:
        """The run's calls, those still to come, and `run.compile`. Until then nothing compiles."""
        self._all_calls, self._calls_left, self._choice = calls, left, choice
        self._sized.clear()

    def survey(self, point: Tensor) -> Cost:
        """`cost`, also in a run that has just been resumed."""
        if self.cost is None:
            buffers = {name: buffer[None] for name, buffer in self.players.buffers.items()}
            with watching(self, *self.batches.sources).undone():
                self(point[None].clone(), buffers, [Ticket(0)], training=False)
        assert self.cost is not None
        return self.cost

    def mean(self, points: Tensor, buffers: Named, tickets: Sequence[Ticket]) -> Tensor:
        """Several tickets a call, where a call's overhead outweighs its arithmetic."""
        total, compiled = 0 * points, self._traces.get((None, True)) in self._sized
        size = 1 if compiled else max(1, min(self._at_once, _ROWS_FOR_A_MEAN) // len(points))
        for _, alike in groupby(tickets, self.batches.weight):
            waiting = list(alike)
            for group in (waiting[first : first + size] for first in range(0, len(waiting), size)):
                own = {name: b.repeat_interleave(len(group), 0) for name, b in buffers.items()}
                field, _ = self(points.repeat_interleave(len(group), 0), own, group, training=False)
                total += field.unflatten(0, (len(points), len(group))).sum(1)
        return total / len(tickets)

    def measure(self, metric: Function, points: Tensor, buffers: Named) -> Tensor:
        if len(points) >= _MANY_TO_MEASURE:
            batched = self._metrics.setdefault(id(metric), BatchedMetric(metric, self.players))
            if (values := batched(points, buffers)) is not None:
                return values
        return super().measure(metric, points, buffers)

    def _shown(self, metric: Function, x: Tensor, buffers: Named) -> Any:
        only_torch = self._metric_only_torch.get(id(metric))
        with Seeding(only_torch=bool(only_torch)) as seeding:
            seeding.seed(0)
            value = self.players.stage.show(metric, x, buffers)
            if only_torch is None:
                watch = Watch(metric, players=self.players.stage.team)
                self._metric_only_torch[id(metric)] = _draws_only_from_torch(watch, 0)
        return value

    def _seeding(self) -> Seeding:
        return Seeding(only_torch=self.only_torch)

    def _answer(self, question: Question, training: bool) -> Answer:
        self.calls += training
        count = len(question.batches)
        if self.cost is None and (answer := self._first_call(question)):
            return answer
        if count <= self._at_once:
            return self._at_one_go(question, training)
        size = -(-count // -(-count // self._at_once))  # parts of like size, for memory's sake
        parts = (question.rows(slice(first, first + size)) for first in range(0, count, size))
        return joined([self._at_one_go(part, training) for part in parts])

    def _first_call(self, question: Question) -> Answer | None:
        """One row shows how many fit in memory. If it is the only one, it is the answer."""
        watch, answer = watching(self, *self.batches.sources), None
        if len(question.batches) == 1:
            with Cost() as cost:
                answer = self.one_by_one(question)
        else:
            first = question.rows(slice(1))
            with watch.undone(), Cost() as cost:
                self.one_by_one(first._replace(batches=[first.batches[0].copied()]))
        self.only_torch = _draws_only_from_torch(watch, question.batches[0].ticket.seed)
        self.cost, self._at_once = cost, cost.rows_at_once(question.points)
        return answer

    def _at_one_go(self, question: Question, training: bool) -> Answer:
        if self._wants_compiling() and (answer := self._traced(question, training)):
            return answer
        # A finite sum's last term may be short, and cannot be stacked with the others.
        if len(question.batches) == 1 or self._terms_differ(question):
            return self.one_by_one(question)
        if not self._unbatchable and (answer := self._vectorised(question)):
            return answer
        if self.trajectories > 1:
            if not self._wants_compiling() and (answer := self._traced(question, False)):
                return answer
            if self._untraceable and "looped" not in self.remarks:
                self.remarks["looped"] = reason = self._untraceable.because
                log.warning("Seeds and settings run one by one, %s", reason)
        return self.one_by_one(question)

    def _terms_differ(self, question: Question) -> bool:
        return len({self.batches.weight(drawn.ticket) for drawn in question.batches}) > 1

    def _vectorised(self, question: Question) -> Answer | None:
        first, self._vmap_tried = not self._vmap_tried, True
        try:
            with watching(self).undone(only_after_error=True) if first else nullcontext():
                return self.together(question)
        except Exception:  # a mistake in the loss will show in the loop
            self._unbatchable = True
            self.players.forget_calls()
            self._traces.clear()  # they watch the modules that were just dropped
            return None

    def _wants_compiling(self) -> bool:
        if self._choice is None and self.cost:
            rows = min(self.trajectories, self._at_once)
            calls = self._all_calls * self.trajectories / rows
            self._choice = self._at_once > 1 and self.cost.repays_compiling(calls, rows)
        if self._choice and not self._sized:
            try:
                check_compiler()
            except CannotCompile as reason:
                self._stop_compiling(reason)
        return bool(self._choice)

    def _stop_compiling(self, reason: Untraceable) -> None:
        if self._choice:
            log.warning("The game runs in torch, uncompiled, %s", reason.because)
        self._choice = False

    def trace_of(self, question: Question) -> TracedField:
        if self._untraceable:
            raise self._untraceable
        kind = question.player, question.vectors is None
        if kind not in self._traces:
            self._traces[kind] = TracedField(self, question)
        return self._traces[kind]

    def _traced(self, question: Question, compiling: bool) -> Answer | None:
        """None leaves this call to the user's code."""
        if self.batches.components and any(self.batches.is_odd(d.ticket) for d in question.batches):
            return None
        try:
            traced = self.trace_of(question)
            traced.check_fit(question.batches)
            if compiling and traced not in self._sized and self.cost:
                traced.compile(question, self.cost, self._calls_left)
                self._sized.add(traced)
            return traced(question)
        except CannotCompile as reason:
            self._stop_compiling(reason)
            return self._traced(question, False) if self._unbatchable else None
        except Untraceable as reason:
            self._untraceable = reason
            self._traces.clear()
            self._stop_compiling(reason)
            return None
