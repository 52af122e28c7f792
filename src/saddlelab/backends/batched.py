"""All trajectories in each of torch's operations."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from saddlelab.backends.batch import Batch, Position, mapped, pytree
from saddlelab.backends.reference import Stepper, Watcher
from saddlelab.backends.refusals import OnlyAlone
from saddlelab.backends.rowwise import Rowwise
from saddlelab.backends.traced.compiler import check_compiler
from saddlelab.engine.oracle import Source
from saddlelab.engine.streams import Streams
from saddlelab.optimizers.base import State

_PLAIN = (Tensor, int, float, str, type(None))


class Batched(Stepper):
    def advance(self, at: Position, streams: Streams, last: int) -> Position:
        """For a regular rule, of which a step has been watched."""
        return Stepper.step(self, at, streams.draw)

    def step(self, at: Position, source: Source, watcher: Watcher | None = None) -> Position:
        lent = [*_leaves(at.state), *self.batch.stack.varying.values(), self.batch.stack.factors]
        mode = Rowwise(self.batch.shape, lent)
        after = super().step(at, source, mode.around)
        for leaf in _leaves(after.state):
            if not isinstance(leaf, _PLAIN):
                raise OnlyAlone(f"the {type(leaf).__name__} in its State")
        self.path = tuple(mode.path)
        return after

    def _own(self, state: State) -> State:
        irregular = self.batch.survey.irregularity
        return mapped(state, lambda same: same) if irregular else State(**vars(state))


def _leaves(state: State) -> list[Any]:
    values = list(vars(state).values())
    return values if all(isinstance(v, Tensor) for v in values) else pytree.tree_leaves(values)


def _checked(batch: Batch) -> Batch:
    if used_up := batch.watches[0].used_up + batch.watches[1].used_up:
        raise OnlyAlone(f"its use of {used_up[0]}, from which a check would draw")
    if batch.game and batch.game.effect:
        raise OnlyAlone(str(batch.game.effect))
    return batch


def closed_form(batch: Batch, at: Position) -> Batched | None:
    suits = not batch.game and (batch.size > 1 or batch.diagonal)
    return Batched(_checked(batch)) if suits else None


def with_vmap(batch: Batch, at: Position) -> Batched | None:
    if not batch.game or not batch.game.repays_batching(batch.size):
        return None
    return Batched(_checked(batch), batch.game.vmapped())


def with_trace(batch: Batch, at: Position) -> Batched | None:
    if not batch.game or not batch.game.repays_batching(batch.size):
        return None
    return Batched(_checked(batch), batch.game.traced())


def with_compiled_field(batch: Batch, at: Position, *, compile: bool) -> Batched | None:
    if not batch.game or at.step < 1 or not batch.game.repays_compiling(batch.survey.usage):
        return None
    check_compiler()
    return Batched(_checked(batch), batch.game.traced(at.step if compile else None))
