"""A game as an operator: from the engine's samples to the user's batches, and on to autograd."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.domain import Player
from saddlelab.core.generators import Seeding, same_marks
from saddlelab.core.noise import Noise
from saddlelab.core.operator import Operator
from saddlelab.game.autograd import Answer, Autograd, Function, Question
from saddlelab.game.batches import Batches, Ticket
from saddlelab.game.players import Named
from saddlelab.game.rows import Rows


class NoisyGame(Operator):
    """Adds the noise of `sigma` to what its losses give."""

    sampler: Batches

    @abstractmethod
    def _ask(self, x: Any, sample: Any, player: int | None, vector: Any) -> Tensor:
        """The field, one player's coordinates of it, or Jᵀ·vector."""

    def field(self, x: Tensor) -> Tensor:
        raise NotImplementedError("it has sampled fields only")

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        field, noise = self._ask(x, sample, None, None), self.sampler.noise(sample)
        return field if noise is None else field + noise.to(field)

    def player_field(self, x: Tensor, sample: Tensor, player: Player) -> Tensor:
        field, noise = self._ask(x, sample, player.number, None), self.sampler.noise(sample)
        return field if noise is None else field + noise[..., player.coordinates].to(field)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return self._ask(x, sample, None, vector)


class GameOperator(NoisyGame):
    """It takes points one by one, with the players' first buffers, until a run says otherwise."""

    buffers: Named | None = None  # in a run, a row for each trajectory
    only_torch = False  # whether the game is known to draw from no other generator
    tickets_at_once = 1  # in a mean over many

    def __init__(self, autograd: Autograd, sampler: Batches) -> None:
        self.autograd, self.sampler, self.components = autograd, sampler, sampler.components
        self.answer: Callable[[Question], Answer] = autograd.one_by_one
        self.show: Callable[[Function, Tensor, Named], Tensor] = autograd.measure

    def on_device(self, device: torch.device, dtype: torch.dtype) -> GameOperator:
        autograd = replace(self.autograd, players=self.autograd.players.on_device(device, dtype))
        return GameOperator(autograd, self.sampler.watched())

    def but(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def in_batches_of(self, size: int) -> GameOperator:
        """On its data, with no noise added."""
        assert self.sampler.rows
        rows, quiet = Rows(self.sampler.rows.data, size), Noise(0, 0, 0.0)
        return GameOperator(self.autograd, Batches(rows, None, quiet, None).watched())

    def _twice(self, x: Tensor) -> tuple[Answer, bool]:
        """On the same rows, and whether that drew from a global generator. It leaves no trace."""
        ticket, points = Ticket(0, 0 if self.sampler.rows else None), x.repeat(2, 1)
        buffers = self.buffers_at(points)
        with self.autograd.watch().undone(), Seeding() as seeding:
            drawn = self.sampler.draw(ticket, seeding, points.dtype)
            question = Question(points, buffers, [drawn, drawn], None, None)
            return self.answer(question), not same_marks(drawn.mark, seeding.mark())

    def is_random(self, x: Tensor) -> bool:
        """Whether the same rows can give another field, as with `sample` or dropout."""
        if self.sampler.sample:
            return True
        ((first, second), _), drew = self._twice(x)
        margin = 100 * torch.finfo(first.dtype).eps * float(first.nan_to_num(0, 0, 0).abs().max())
        return drew or not first.allclose(second, 0, margin, equal_nan=True)

    def trains_buffers(self, x: Tensor) -> bool:
        before = self.buffers_at(x)
        after = self._twice(x)[0][1] if before else before
        return not all(before[name].equal(after[name][:1]) for name in before)

    def sample_device(self, x: Tensor) -> torch.device:
        return torch.device("cpu")  # Python reads the seeds in them

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        return self.sampler.term(index, draw) if self.components else super().term(index, draw)

    def field(self, x: Tensor) -> Tensor:
        """The mean over all the data. With `sample` it is an estimate, from fixed batches."""
        points, tickets = x.reshape(-1, x.shape[-1]), self.sampler.for_the_mean()
        total, buffers, size = 0 * points, self.buffers_at(points), self.tickets_at_once
        for _, alike in groupby(tickets, self.sampler.weight):
            waiting = list(alike)
            for group in (waiting[first : first + size] for first in range(0, len(waiting), size)):
                own = {name: b.repeat_interleave(len(group), 0) for name, b in buffers.items()}
                field, _ = self._answered(points.repeat_interleave(len(group), 0), own, group)
                total += field.unflatten(0, (len(points), len(group))).sum(1)
        return (total / len(tickets)).reshape(x.shape)

    def _ask(self, x: Tensor, sample: Tensor, player: int | None, vector: Tensor | None) -> Tensor:
        if sample.ndim > 3 and vector is None:  # several samples for each trajectory
            pairs = zip(x, sample, strict=True)
            return torch.stack([self._ask(*pair, player, None) for pair in pairs])
        shape: tuple[int, ...] = x.shape[:-1]
        if len(shape) != 2 or sample.shape[:-1] != (1, shape[1]) or vector is not None:
            others = [each.shape[:-1] for each in (sample, vector) if each is not None]
            x = x.expand(*(shape := np.broadcast_shapes(shape, *others)), -1)
        points, tickets = x.reshape(-1, x.shape[-1]), self.sampler.tickets(sample)
        vectors = None if vector is None else vector.expand_as(x).reshape(points.shape)
        field, after = self._answered(points, self.buffers_at(points), tickets, player, vectors)
        # A product trains no buffers: in a plain loop it takes no forward pass of its own.
        if self.buffers and len(shape) == 2 and vector is None:
            self.buffers = after
        return field.reshape(*shape, -1)

    def _answered(
        self,
        points: Tensor,
        buffers: Named,
        tickets: Sequence[Ticket],
        player: int | None = None,
        vectors: Tensor | None = None,
    ) -> Answer:
        """Tickets repeat in turn, and each one's batch is drawn once."""
        with Seeding(only_torch=self.only_torch) as seeding:
            drawn = [self.sampler.draw(ticket, seeding, points.dtype) for ticket in tickets]
            batches = drawn * (len(points) // len(drawn))
            field, after = self.answer(Question(points, buffers, batches, player, vectors))
        if any(ticket.term is not None for ticket in tickets):
            weights = [self.sampler.weight(each.ticket) for each in batches]
            field = field if set(weights) == {1} else field.new_tensor(weights)[:, None] * field
        return field, after

    def buffers_at(self, points: Tensor) -> Named:
        """A row for each point. The trajectories repeat in turn."""
        held = self.buffers or {k: b[None] for k, b in self.autograd.players.buffers.items()}
        return {
            name: rows
            if len(rows) == len(points)
            else torch.cat([rows] * (len(points) // len(rows)))
            for name, rows in held.items()
        }


@dataclass(eq=False)
class OfPlayers:
    """A user's metric, as a function of points."""

    function: Function

    def __call__(self, problem: Any, x: Tensor) -> Tensor:
        game, points = problem.operator, x.reshape(-1, x.shape[-1]).to(problem.start)
        with game.autograd.players.stage.in_eval_mode():
            return game.show(self.function, points, game.buffers_at(points)).view(x.shape[:-1])
