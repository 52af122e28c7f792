"""One kind of question about a game, traced once and then answered for many rows at a time."""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from saddlelab.core.generators import rewind
from saddlelab.core.watch import Watch
from saddlelab.engine.compiled import agree
from saddlelab.engine.games.compiler import Compiled, Function
from saddlelab.engine.games.costs import COLD_COMPILE, Cost
from saddlelab.engine.games.trace import Trace, first_line
from saddlelab.engine.native.program import Untraceable
from saddlelab.game.batches import put_together
from saddlelab.game.operator import Answer, Drawn, GameField, Question

_CALLS_BETWEEN_CHECKS = 512


def watching(game: GameField, *more: Any) -> Watch:
    return Watch(*game.losses, game.field, *more, players=game.players.stage.team)


def _form(drawn: Drawn) -> list[Any]:
    leaves = [(v.shape, v.dtype) if isinstance(v, Tensor) else repr(v) for v in drawn.leaves]
    return [drawn.form, leaves]


def _tensors(drawn: Drawn) -> list[Tensor]:
    return [leaf for leaf in drawn.leaves if isinstance(leaf, Tensor)]


def _distinct(batches: Sequence[Drawn]) -> Iterable[Drawn]:
    """Settings share each seed's batch."""
    return {id(drawn): drawn for drawn in batches}.values()


class _Called(torch.autograd.Function):
    """Within it a warning of torch's is Python's, shown once. Otherwise each call prints it."""

    @staticmethod
    def forward(context: Any, function: Function, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(function(*inputs))


class TracedField:
    """Raises `Untraceable`, now or at any call, unless it gives what the user's code would.

    The graph's inputs are the point, any vector, the buffers, the batch, the draws and constants.
    """

    def __init__(self, game: GameField, question: Question) -> None:
        self._game, self._form = game, _form(question.batches[0])
        self._shared, self._names = not game.batches.vary, list(question.buffers)
        self._first, self._calls = question.points[0].clone(), 0
        self._first_layout = self._layout(question)
        self.watch, drawn = watching(game), question.batches[0]
        own = [tensor[0].contiguous() for tensor in self._state(question)]

        def answer(x: Tensor, *rest: Tensor) -> list[Tensor]:
            given = iter(rest)
            vector = None if question.vectors is None else next(given)
            buffers = {name: next(given) for name in self._names}
            leaves = [next(given).clone() if isinstance(v, Tensor) else v for v in drawn.leaves]
            batch = put_together(leaves, drawn.form)
            with torch.enable_grad():
                field, after = game.functional(x, buffers, batch, question.player, vector)
            if any(after[name].shape != buffer.shape for name, buffer in buffers.items()):
                raise Untraceable("a buffer that changes its shape")
            return [field, *after.values()]

        batch = [
            leaf.detach().clone(memory_format=torch.contiguous_format) for leaf in _tensors(drawn)
        ]
        with self.watch.trial():
            self.trace = trace = Trace(answer, [*own, *batch])
        self._dims = (0,) * len(own) + (None if self._shared else 0,) * len(batch)
        self._dims += (0,) * len(trace.draws) + (None,) * len(trace.constants)
        self._function: Function | None = None
        self.rows: int | None = None  # how many it is compiled for

    def check_fit(self, batches: Sequence[Drawn]) -> None:
        for drawn in _distinct(batches):
            if _form(drawn) != self._form:
                raise Untraceable("batches that differ in shape, or in a part that is no tensor")

    def compile(self, question: Question, cost: Cost, calls: float) -> None:
        """For this many rows, unless code for a few more is at hand.

        Once settings have dropped out, new code must repay itself within the `calls` that are left.
        """
        wanted, compiled = len(question.batches), Compiled(self.trace, self._dims)

        def seconds(rows: int) -> float:
            running = calls * -(-wanted // rows) * cost.compiled(rows)
            return running + COLD_COMPILE * (rows not in compiled.sizes)

        if self.rows:
            rows = min([wanted, *compiled.sizes], key=seconds)
        else:
            rows = min((n for n in compiled.sizes if wanted <= n <= 1.5 * wanted), default=wanted)
        if rows not in compiled.sizes:
            compiled.add(self._inputs(question))
        if rows != self.rows:
            self._function, self.rows, self._calls = compiled.sizes[rows], rows, 0

    def __call__(self, question: Question) -> Answer:
        self.watch.check()
        if self._layout(question) != self._first_layout:  # compiled code would misread it
            raise Untraceable("a point or a buffer whose size or dtype changes")
        calls, self._calls = self._calls, self._calls + 1
        if not calls & (calls - 1) or not calls % _CALLS_BETWEEN_CHECKS:
            self._check(question, calls)
        return self._answer(question)

    def _state(self, question: Question) -> list[Tensor]:
        vectors = [] if question.vectors is None else [question.vectors]
        return [question.points, *vectors, *question.buffers.values()]

    def _layout(self, question: Question) -> list[Hashable]:
        return [(t.dtype, t.numel() / len(question.batches)) for t in self._state(question)]

    def _own(self, drawn: Drawn) -> list[Tensor]:
        """What one row has to itself, of its batch and its draws."""
        own = [] if self._shared else _tensors(drawn)
        if self.trace.draws:
            rewind(drawn.mark)
            own += self.trace.draw()
        return own

    def _inputs(self, question: Question) -> list[Tensor]:
        batches = question.batches
        if len(batches) == 1:
            stacked = [tensor.unsqueeze(0) for tensor in self._own(batches[0])]
        else:
            rows = {id(drawn): self._own(drawn) for drawn in _distinct(batches)}
            columns = zip(*(rows[id(drawn)] for drawn in batches), strict=True)
            stacked = [torch.stack(column) for column in columns]
        shared = _tensors(batches[0]) if self._shared else []
        given = [tensor.contiguous() for tensor in (*self._state(question), *shared, *stacked)]
        return given + self.trace.constants

    def _answer(self, question: Question) -> Answer:
        inputs, count = self._inputs(question), len(question.batches)
        function = self._function or partial(_Called.apply, vmap(self.trace.graph, self._dims))
        try:
            if self.rows in (None, count):
                field, *after = function(*inputs)
            else:
                field, *after = self._in_tiles(function, inputs)
        except Exception as error:
            raise Untraceable(f"an error in its traced graph ({first_line(error)})") from error
        return field, dict(zip(self._names, after, strict=True))

    def _in_tiles(self, function: Function, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The last tile is filled up with copies of the last row."""
        count, size = len(inputs[0]), self.rows or 1
        rows = torch.arange(-(-count // size) * size, device=inputs[0].device).clamp(max=count - 1)
        pairs = list(zip(inputs, self._dims, strict=True))
        tiles = [
            function(*(t if dim is None else t[tile] for t, dim in pairs))
            for tile in rows.split(size)
        ]
        return [torch.cat(parts)[:count] for parts in zip(*tiles, strict=True)]

    def _check(self, question: Question, calls: int) -> None:
        """Against the user's own code.

        At a kink or on the way to blowing up, rounding alone can part the two. A real fault shows
        at other points too. The first call is the one that was traced, so it proves nothing.
        """
        row = calls.bit_length() % len(question.batches)
        for attempt in range(0 if calls else 1, 3):
            asked = question
            if attempt:
                shake = torch.randn(
                    len(self._first), generator=torch.Generator().manual_seed(attempt)
                )
                point = self._first + 0.05 * (self._first.abs() + 0.1) * shake.to(self._first)
                asked = question._replace(points=point.expand_as(question.points))
            if self._agrees(asked, slice(row, row + 1)):
                return
        since = f" (by call {calls}; it is checked every {_CALLS_BETWEEN_CHECKS} at most)" * (
            calls > 1
        )
        raise Untraceable(f"a trace that gave other numbers than its code{since}")

    def _agrees(self, question: Question, row: slice) -> bool:
        field, after = self._answer(question)
        one = question.rows(row)
        theirs, their_after = self._game.one_by_one(one._replace(batches=[one.batches[0].copied()]))
        pairs = [(field, theirs), *((after[name], their_after[name]) for name in after)]
        return all(
            agree(ours[None, row].to(field), other[None].to(field), one.points[None])
            for ours, other in pairs
            if other.numel()
        )
