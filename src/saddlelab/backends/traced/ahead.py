"""A game's batches, and the numbers that its loss draws, for many calls ahead."""

from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor
from torch.func import vmap

from saddlelab.backends.traced.game import SurveyedGame
from saddlelab.backends.traced.trace import Trace
from saddlelab.core.errors import Refusal
from saddlelab.core.generators import Seeding, seeded
from saddlelab.game.batches import Ticket, cast, taken_apart

_NUMBERS_AT_ONCE, _CALLS_AT_ONCE = 2**20, 2**14


class Ahead:
    """Gives the inputs of a field's trace that vary from call to call, each with a row a sample."""

    def __init__(self, game: SurveyedGame) -> None:
        self._game, self._sampler = game, game.operator.sampler
        self._whole = game.trace_of(None, False)
        tensors = [leaf for leaf in game.first.on(game.point) if isinstance(leaf, Tensor)]
        self.shared = [] if self._sampler.vary else [leaf.contiguous() for leaf in tensors]
        with seeded(0):
            self.example = self._varying(game.first.leaves)
        self.width = sum(part.numel() for part in self.example)
        self._trace: Trace | None = None
        self._kept = defaultdict[int, list](list)
        game.sources.check_traceable(with_dice=True)
        with game.sources.trial(), seeded(0):
            self._drawn_now()
            if (self._sampler.vary or self.width) and not self._sampler.chain:
                with suppress(Refusal):  # then `sample` itself is called
                    game.sources.check_traceable()
                    trace = Trace(self._drawn_now, [])
                    self._from_trace(trace, [0, 1], Seeding(only_torch=True))
                    self._trace = trace

    def trace_of(self, player: int | None, vector: bool) -> Trace:
        if (trace := self._game.trace_of(player, vector).trace).draws != self._whole.trace.draws:
            raise Refusal("losses that each draw random numbers of their own")
        return trace

    def most_steps(self, calls_a_step: int) -> int:
        calls = min(_CALLS_AT_ONCE, _NUMBERS_AT_ONCE // max(self.width, 1))
        return max(1, calls // max(calls_a_step, 1)) if self._sampler.vary or self.width else 2**62

    def __call__(self, samples: Tensor) -> list[Tensor]:
        if not (self._sampler.vary or self.width):
            return []
        self._game.sources.check()
        with Seeding(only_torch=self._game.operator.only_torch) as seeding:
            if self._trace:
                parts = self._from_trace(self._trace, self._sampler.seeds(samples), seeding)
            else:
                with self._game.sources.trial():
                    parts = self._one_by_one(self._sampler.tickets(samples), seeding)
        return [part.to(self._game.point.device) for part in parts]

    def _one_by_one(self, tickets: Sequence[Ticket], seeding: Seeding) -> list[Tensor]:
        rows = []
        for ticket in tickets:
            drawn = self._sampler.draw(ticket, seeding, self._game.point.dtype)
            self._whole.check_fit([drawn])
            rows.append(self._varying(drawn.leaves))
        return [torch.stack(column) for column in zip(*rows, strict=True)]

    def _from_trace(self, trace: Trace, seeds: Sequence[int], seeding: Seeding) -> list[Tensor]:
        """Only the draws are made a seed at a time, and with no Python between two of them."""
        blocks = [draw.in_turn(len(seeds), self._kept[n]) for n, draw in enumerate(trace.draws)]
        deque(zip(map(seeding.seeder, seeds), *(fill for _, fill in blocks), strict=True), 0)
        dims = (0,) * (1 + len(blocks)) + (None,) * len(trace.constants)
        try:
            graph = vmap(lambda _, *inputs: trace.graph(*inputs), dims)
            return graph(torch.empty(len(seeds)), *(rows() for rows, _ in blocks), *trace.constants)
        except (RuntimeError, ValueError) as error:
            raise Refusal("a `sample` that vmap cannot take") from error

    def _drawn_now(self) -> list[Tensor]:
        leaves, _ = taken_apart(self._sampler.batch(Ticket(0)))
        return self._varying([cast(leaf, self._game.point.dtype) for leaf in leaves])

    def _varying(self, leaves: list) -> list[Tensor]:
        """Those of a batch that has just been drawn, and then what the loss draws."""
        own = [leaf for leaf in leaves if isinstance(leaf, Tensor) and self._sampler.vary]
        return own + self._whole.trace.draw()
