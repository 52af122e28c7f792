"""A rule's own `step` around a game's traced field, as one call of torch's compiled code.

For a small network and a few seeds, the Python between two calls of the field takes as long as
they do.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from saddlelab.backends.batch import Batch, Position
from saddlelab.backends.compiled import CompiledSteps, Samples
from saddlelab.backends.traced.ahead import Ahead
from saddlelab.backends.traced.compiler import Rows, check_compiler
from saddlelab.backends.traced.trace import Trace
from saddlelab.core.errors import Refusal
from saddlelab.engine.modifiers import modified
from saddlelab.engine.oracle import CountingOracle, stream_widths
from saddlelab.engine.settings import by_player, settings_of, with_values
from saddlelab.game.operator import NoisyGame
from saddlelab.optimizers.base import State

_MOST_CALLS, _MOST_SEEDS = 4, 8  # beyond these the compiler takes long, or Python little
Kind = tuple[int | None, bool]  # a player, and whether it is a Jacobian product


class _Inlined(NoisyGame):
    def __init__(self, sampler: Any, ask: Callable[..., Tensor]) -> None:
        self.sampler, self._asked = sampler, ask

    def _ask(self, x: Tensor, sample: Tensor, player: int | None, vector: Any) -> Tensor:
        return self._asked(x, sample, player, vector)


class StepsInTorch(CompiledSteps):
    """Of one setting. The graph is one seed's, with the inputs of `_first` and then of `_each`."""

    def __init__(self, batch: Batch, at: Position, *, compile: bool) -> None:
        assert batch.game
        super().__init__(batch, batch.game.traced())
        self._ahead = Ahead(batch.game)
        self._names, self._buffers = [*vars(at.state)], [*at.buffers]
        self.most_steps = self._ahead.most_steps(batch.plan.seeds * self._usage.draws)
        floats = {k: v for k, v in settings_of(batch.stack.rule).items() if type(v) is float}
        # As inputs, so that one compiled step serves all their values.
        self._floats = {key: torch.tensor(v, dtype=torch.float64) for key, v in floats.items()}
        self._factors = [] if batch.stack.factors is None else [batch.stack.factors]
        self._fixed = [*self._floats.values(), *self._factors, *self._ahead.shared]
        self._constants: dict[Kind, list[Tensor]] = {}

        rows = {k: torch.zeros(1, batch.plan.seeds, 1, n, w) for k, n, w in self._streams()}
        (each,), carried = self._each(at, rows, 1), self._carried(at)
        dims = (0,) * len(carried) + (None,) + (0,) * (len(each) - 1)
        example = [t if dim is None else t[0] for t, dim in zip(carried + each, dims, strict=True)]
        # The field takes seconds to trace through, so the key has a mark in its place.
        outline = Trace(partial(self._step, {}), [*example, *self._fixed])
        self._fixed += [tensor for own in self._constants.values() for tensor in own]
        key = repr([outline.key, [self._ahead.trace_of(*kind).key for kind in self._constants]])
        inputs, self._fixed = [*example, *self._fixed], self._fixed + outline.constants
        dims += (None,) * len(self._fixed)

        def whole() -> Any:
            graphs = {kind: self._ahead.trace_of(*kind).graph for kind in self._constants}
            return Trace(partial(self._step, graphs), inputs).graph

        function = Rows(key, whole, dims)
        calls = batch.plan.steps - at.step
        self._function = partial(function.compiled, batch.game.cost, calls) if compile else function

    def _streams(self) -> Iterator[tuple[str, int, int]]:
        return ((k, n, stream_widths(self.problem)[k]) for k, n in self.draws.items())

    def _carried(self, at: Position) -> list[Tensor]:
        shape = self.batch.shape
        state = [vars(at.state)[name] for name in self._names]
        if any(value.shape[:2] != shape for value in state):
            raise Refusal("state that the seeds share")
        rows = [value.reshape(shape[1], 1, 1, *value.shape[2:]) for value in state]
        return [tensor.contiguous() for tensor in (*rows, *at.buffers.values())]

    def _each(self, at: Position, samples: Samples, steps: int) -> list[list[Tensor]]:
        """For each step: its stepsizes, its rows of each stream, and its calls' batches."""
        x, blocks = at.state.x, [block[0].transpose(0, 1) for block in samples.values()]
        if "draws" in samples:
            parts = [part.unflatten(0, blocks[0].shape[:-1]) for part in self._ahead(blocks[0])]
            blocks = [block.to(x) for block in blocks] + parts
        sizes = self.batch.stack.stepsizes(at.step + 1, steps)[0, 0]
        columns = (block.to(x.device).contiguous().unbind() for block in (sizes, *blocks))
        return [list(own) for own in zip(*columns, strict=True)]

    def _step(self, graphs: dict[Kind, Any], *inputs: Tensor) -> list[Tensor]:
        given, batch = iter(inputs), self.batch
        state = State(**{name: next(given) for name in self._names})
        buffers, sizes = [next(given) for _ in self._buffers], next(given)
        rows = {name: list(next(given)[:, None, None].unbind()) for name in self.draws}
        numbers = [next(given) for _ in self._ahead.example] if "draws" in rows else []
        floats = {key: next(given) for key in self._floats}
        factors = [next(given) for _ in self._factors]
        shared = [next(given) for _ in self._ahead.shared]
        constants = {kind: [next(given) for _ in self._constants[kind]] for kind in graphs}
        places = {id(row): place for place, row in enumerate(rows.get("draws", ()))}

        def ask(x: Tensor, sample: Tensor, player: int | None, vector: Tensor | None) -> Tensor:
            if id(sample) not in places or x.shape != state.x.shape:
                raise Refusal("a call at several points, or on a sample of its own making")
            kind = player, vector is not None
            points = [p[0, 0] for p in (x, vector) if p is not None]
            if not graphs:
                number = list(self._constants | {kind: []}).index(kind)
                self._constants[kind] = self._ahead.trace_of(*kind).constants
                slices = self.problem.domain.slices
                mark = torch.stack(points).sum(0) + number + places[id(sample)] / 8
                return (mark if player is None else mark[slices[player]])[None, None]
            drawn = [part[places[id(sample)]] for part in numbers]
            field, *after = graphs[kind](*points, *buffers, *shared, *drawn, *constants[kind])
            buffers[:] = buffers if kind[1] else after  # a product trains none
            return field[None, None]

        waiting = {name: iter(own) for name, own in rows.items()}
        problem = batch.problem.replaced(operator=_Inlined(self.problem.operator.sampler, ask))
        own = with_values(batch.stack.rule, floats)
        rule = modified(own, problem, batch.plan.output, pure=True)
        # No tensor can stand for the step's number, which is Python's. A rule that uses it fails.
        gamma, eta = sizes[None, None, :2].split(1, -1)
        stepsizes = by_player(gamma, eta, None, factors[0] if factors else None)
        after = rule.step(state, CountingOracle(problem, lambda k: next(waiting[k])), stepsizes)
        return [tensor.clone() for tensor in (*map(vars(after).get, self._names), *buffers)]  # type: ignore[union-attr]

    def _take(self, at: Position, samples: Samples, steps: int) -> tuple[State, dict[str, Tensor]]:
        carried, function, fixed = self._carried(at), self._function, self._fixed
        for each in self._each(at, samples, steps):
            carried = function(*carried, *each, *fixed)  # type: ignore[assignment]
        after = iter(carried)
        state = {name: next(after).reshape(vars(at.state)[name].shape) for name in self._names}
        return State(**state), dict(zip(self._buffers, after, strict=True))


def prepare(batch: Batch, at: Position, *, compile: bool) -> StepsInTorch | None:
    """A grid's field is compiled alone, so that every method of a search shares the code."""
    game, usage = batch.game, batch.survey.usage
    if not game or at.step < 1 or game.settings > 1 or game.rows > min(_MOST_SEEDS, game.at_once):
        return None
    if max(usage.cost, usage.draws) > _MOST_CALLS or not game.repays_compiling(usage):
        return None
    check_compiler()
    return StepsInTorch(batch, at, compile=compile)
