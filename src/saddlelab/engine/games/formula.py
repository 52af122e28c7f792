"""A game that is small enough for its whole step to run in C, as the closed-form games do.

C cannot call the user's `sample`. So the batch's numbers are drawn beforehand, and appended to the
engine's sample.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from saddlelab.core.generators import Seeding, seeded
from saddlelab.engine.games.bulk_draws import BulkDraws
from saddlelab.engine.games.field import FastField
from saddlelab.engine.games.trace import Trace
from saddlelab.engine.games.traced_field import TracedField, watching
from saddlelab.engine.native.program import Untraceable
from saddlelab.engine.native.scalars import Scalars
from saddlelab.engine.native.symbol import Symbol
from saddlelab.game.batches import Ticket, cast, taken_apart
from saddlelab.game.operator import Question

MOST_COORDINATES = 200
_NUMBERS_AT_ONCE, _DRAWS_AT_ONCE = 2**20, 2**12


class Formula:
    """Raises `Untraceable` if the game is no such formula."""

    def __init__(self, game: FastField, point: Tensor) -> None:
        self._game, self._point = game, point
        self._watch = watching(game, *game.batches.sources)
        if game.players.buffers:
            raise Untraceable("its buffers")
        with self._watch.trial(with_dice=True), Seeding() as seeding:
            self._drawn = game.draw(Ticket(0), seeding, point)
            self._whole = self._traced(None, vector=False)
            self._width = len(self._numbers(self._drawn.leaves))
        small = (tensor for tensor in self._watch.tensors if tensor.numel() <= _DRAWS_AT_ONCE)
        self._constants = [(tensor, tensor.detach().clone()) for tensor in small]
        self._samples = self._spelled = point.new_empty(1, 1, 0, 1)
        self._scalars: dict[tuple[int | None, bool], Scalars] = {}
        self._written(None, vector=False)
        self._bulk: tuple[Trace, BulkDraws] | None = None
        if self._width and game.only_torch:
            with suppress(Untraceable), seeded(0):
                trace = Trace(lambda: self._next_numbers(), [])
                self._bulk = trace, BulkDraws(trace.draws)
                for seed in range(8):
                    self._in_bulk(torch.tensor([seed]))
        game.stand_in = self._write

    def trial_sample(self) -> Tensor:
        sampler = self._game.batches
        row = np.empty((1, sampler.width))
        sampler.fill(np.random.default_rng(0).spawn(sampler.generators), row)
        return self._with_numbers(torch.from_numpy(row).to(self._point))

    def spelled_out(self, ahead: Tensor, least: int) -> Tensor:
        """The first of a stream's samples, `least` or more if it has them, with their numbers."""
        self._watch.check()
        if not all(tensor.isclose(copy, 0, 0, True).all() for tensor, copy in self._constants):
            raise Untraceable("a tensor outside the players that changes as it runs")
        if not self._width:
            return ahead
        # While `_samples` is held, no other block can lie at its address.
        used = (ahead.data_ptr() - self._samples.data_ptr()) // (ahead.shape[-1] * ahead.itemsize)
        if not 0 <= used <= self._samples.shape[2] - least:
            fitting = _NUMBERS_AT_ONCE // (ahead.shape[1] * self._width)
            used, self._samples = 0, ahead[:, :, : max(least, min(fitting, _DRAWS_AT_ONCE))]
            self._spelled = self._with_numbers(self._samples)
        return self._spelled[:, :, used:]

    def _with_numbers(self, samples: Tensor) -> Tensor:
        if not self._width:
            return samples
        seeds = self._game.batches.seeds(samples).flatten()
        if (rows := self._in_bulk(seeds)) is None:
            rows = self._one_by_one(seeds)
        return torch.cat([samples, rows.reshape(*samples.shape[:-1], -1)], -1)

    def _one_by_one(self, seeds: Tensor) -> Tensor:
        rows = []
        with (
            self._watch.trial(with_dice=True),
            Seeding(only_torch=self._game.only_torch) as seeding,
        ):
            for seed in seeds.tolist():
                drawn = self._game.draw(Ticket(seed), seeding, self._point)
                self._whole.check_fit([drawn])
                rows.append(self._numbers(drawn.leaves))
        return torch.stack(rows)

    def _in_bulk(self, seeds: Tensor) -> Tensor | None:
        """None, from then on, if torch's own draw for the last seed is another."""
        if self._bulk is None:
            return None
        trace, draws = self._bulk
        dims = (0,) * len(trace.draws) + (None,) * len(trace.constants)
        with suppress(
            RuntimeError, ValueError, Untraceable
        ):  # vmap may have no rule for an operator
            (rows,) = vmap(trace.graph, dims)(*draws(seeds), *trace.constants)
            theirs = self._one_by_one(seeds[-1:])[0]
            if (rows[-1] - theirs).abs().max() <= 30 * torch.finfo(rows.dtype).eps * theirs.norm():
                return rows
        self._bulk = None
        return None

    def _next_numbers(self) -> list[Tensor]:
        leaves, _ = taken_apart(self._game.batches.batch(Ticket(0)))
        return [self._numbers([cast(leaf, self._point) for leaf in leaves])]

    def _varying(self, leaves: list[Any]) -> list[Tensor]:
        return [leaf for leaf in leaves if isinstance(leaf, Tensor) and self._game.batches.vary]

    def _numbers(self, leaves: list[Any]) -> Tensor:
        """Those of a batch that has just been drawn, and then those that the loss draws."""
        parts = [*self._varying(leaves), *self._whole.trace.draw()]
        flat = [part.flatten().to(self._point.dtype) for part in parts or [self._point[:0]]]
        return flat[0] if len(flat) == 1 else torch.cat(flat)

    def _traced(self, player: int | None, vector: bool) -> TracedField:
        points, drawn = self._point[None], self._drawn
        return self._game.trace_of(
            Question(points, {}, [drawn], player, points if vector else None)
        )

    def _written(self, player: int | None, vector: bool) -> Scalars:
        if (player, vector) not in self._scalars:
            with seeded(0):
                trace = self._traced(player, vector).trace
                draws = trace.draw()
            if trace.draws != self._whole.trace.draws:
                raise Untraceable("losses that each draw random numbers of their own")
            batch = [leaf for leaf in self._drawn.leaves if isinstance(leaf, Tensor)]
            fixed = [] if self._game.batches.vary else batch
            varying = [*self._varying(batch), *draws]
            if any(
                part.dtype.itemsize > self._point.itemsize and part.abs().max() > 2**16
                for part in varying
            ):
                raise Untraceable("a batch with numbers that float32 may not hold")
            inputs = [self._point.shape] * (1 + vector) + fixed + [part.shape for part in varying]
            self._scalars[player, vector] = Scalars(
                trace.graph, [*inputs, *trace.constants], self._point.dtype
            )
            self._constants += [(tensor, tensor.clone()) for tensor in trace.constants]
        return self._scalars[player, vector]

    def _write(self, x: Symbol, sample: Symbol, player: int | None, vector: Any) -> Symbol:
        scalars, program = self._written(player, vector is not None), x.program
        numbers = [sample[..., self._game.batches.width :]] if self._width else []
        views = [each.stored() for each in (x, *([] if vector is None else [vector]), *numbers)]
        if any(len(view.shape) != 3 for view in views):
            raise Untraceable("a call at several points for each trajectory")
        result = program.buffer((*program.batch, len(scalars.results)))
        with program.loops(program.batch) as tile:
            given = [view.at([*tile, str(i)]) for view in views for i in range(view.shape[-1])]
            program.lines += [f"const vec v{n} = SPREAD({text});" for n, text in enumerate(given)]
            program.lines += scalars.lines
            for index, name in enumerate(scalars.results):
                program.lines.append(f"{result.at([*tile, str(index)])} = {name};")
        return Symbol(program, [result])
