"""One kind of question about a game, traced once and then answered for many rows at a time."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from saddlelab.backends.traced.compiler import Function, Rows
from saddlelab.backends.traced.trace import Trace
from saddlelab.core.errors import Refusal
from saddlelab.core.generators import rewind
from saddlelab.game.autograd import Answer, Autograd, Question
from saddlelab.game.batches import Drawn, put_together


def _form(drawn: Drawn) -> list[Any]:
    leaves = [(v.shape, v.dtype) if isinstance(v, Tensor) else repr(v) for v in drawn.leaves]
    return [drawn.form, leaves]


def _tensors(drawn: Drawn) -> list[Tensor]:
    return [leaf for leaf in drawn.leaves if isinstance(leaf, Tensor)]


def _distinct(batches: Sequence[Drawn]) -> Iterable[Drawn]:
    """Settings share each seed's batch."""
    return {id(drawn): drawn for drawn in batches}.values()


class TracedField:
    """The graph's inputs are the point, any vector, the buffers, the batch, draws and constants."""

    misfit: Refusal | None = None  # once a batch has not fitted it

    def __init__(self, game: Autograd, question: Question, *, shared: bool) -> None:
        """If the batch is `shared`, it is the same in every call."""
        self._shared, self._names, drawn = shared, list(question.buffers), question.batches[0]
        self._form, self._first_layout = _form(drawn), self._layout(question)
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
                raise Refusal("a buffer that changes its shape")
            return [field, *after.values()]

        batch = [t.detach().to(own[0].device, copy=True).contiguous() for t in _tensors(drawn)]
        self.trace = trace = Trace(answer, [*own, *batch])
        dims = (0,) * len(own) + (None if shared else 0,) * len(batch)
        dims += (0,) * len(trace.draws) + (None,) * len(trace.constants)
        self.rows = Rows(trace.key, lambda: trace.graph, dims)

    def check_fit(self, batches: Sequence[Drawn]) -> None:
        if any(_form(drawn) != self._form for drawn in _distinct(batches)):
            self.misfit = Refusal("batches that differ in shape, or in a part that is no tensor")
            raise self.misfit

    def answer(self, question: Question, function: Function) -> Answer:
        """`function` is `rows`, or its compiled code."""
        self.check_fit(question.batches)
        if self._layout(question) != self._first_layout:  # compiled code would misread it
            raise Refusal("a point or a buffer whose size or dtype changes")
        field, *after = function(*self._inputs(question))
        return field, dict(zip(self._names, after, strict=True))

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
        batches, device = question.batches, question.points.device
        if len(batches) == 1:
            stacked = [tensor.unsqueeze(0) for tensor in self._own(batches[0])]
        else:
            rows = {id(drawn): self._own(drawn) for drawn in _distinct(batches)}
            columns = zip(*(rows[id(drawn)] for drawn in batches), strict=True)
            stacked = [torch.stack(column) for column in columns]
        given = *self._state(question), *(_tensors(batches[0]) if self._shared else []), *stacked
        return [tensor.to(device).contiguous() for tensor in given] + self.trace.constants
