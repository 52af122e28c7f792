"""What the routes share that have the rule inside their compiled code."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from saddlelab.backends.batch import Batch, Position
from saddlelab.backends.reference import Stepper
from saddlelab.core.operator import Operator
from saddlelab.engine.oracle import STREAMS, Source
from saddlelab.engine.streams import Streams
from saddlelab.optimizers.base import Reviewed, State

Samples = dict[str, Tensor]  # by stream: `[1, seeds, steps, draws a step, width]`


class CompiledSteps(Stepper):
    """`operator` is for a review, which runs in torch."""

    runs_python = False
    most_steps = 2**62  # in one call

    def __init__(self, batch: Batch, operator: Operator | None) -> None:
        super().__init__(batch, operator)
        if batch.survey.irregularity:
            raise batch.survey.irregularity
        batch.watches[1].check_traceable()
        self._usage = batch.survey.usage
        self.draws = {name: count for name in STREAMS if (count := getattr(self._usage, name))}

    @abstractmethod
    def _take(self, at: Position, samples: Samples, steps: int) -> tuple[State, dict[str, Tensor]]:
        """The state and the buffers after them."""

    def advance(self, at: Position, streams: Streams, last: int) -> Position:
        ahead = {name: streams[name].ahead() for name in self.draws}
        limits = [ahead[name].shape[2] // count for name, count in self.draws.items()]
        if isinstance(rule := self.batch.stack.rule, Reviewed):
            limits.append(rule.next_review(at.step) - 1 - at.step)
        if (budget := self.batch.plan.calls) and self._usage.cost:
            limits.append((budget - at.usage.cost) // self._usage.cost)
        if (steps := min(last - at.step, self.most_steps, *limits)) < 1:
            return self.step(at, streams.draw)
        samples, usage = {}, replace(at.usage)
        for name, count in self.draws.items():
            samples[name] = ahead[name][:, :, : steps * count].unflatten(2, (steps, count))
            streams[name].skip(steps * count)
        usage.add(self._usage, steps)
        return Position(at.step + steps, *self._take(at, samples, steps), usage)

    def _update(self, at: Position, oracle: Any, source: Source) -> State:
        oracle.spend(self._usage)
        rows = {name: [source(name) for _ in range(count)] for name, count in self.draws.items()}
        samples = {name: torch.stack(own, 2)[:, :, None] for name, own in rows.items()}
        state, buffers = self._take(at, samples, 1)
        if self._game:
            self._game.buffers = buffers  # type: ignore[attr-defined]
        return state
