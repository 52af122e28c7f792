"""A game's field from the user's functions: for all trajectories at once, or one by one."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.func import vmap
from torch.utils._pytree import tree_leaves

from saddlelab.errors import InputError, located
from saddlelab.generators import refusing_draws, seeded
from saddlelab.problems.batches import Batches, Ticket, cast, stacked
from saddlelab.problems.players import Named, Players, owner

log = logging.getLogger(__name__)

Function = Callable[..., Any]


@dataclass(frozen=True)
class GameField:
    """Points are `[trajectories, n]` and buffers `[trajectories, ...]`. Tickets repeat in turn."""

    players: Players
    batches: Batches
    losses: Sequence[Function]  # one for each player, or one that a second player raises
    field: Function | None
    remarks: dict[str, str]

    def __call__(
        self,
        points: Tensor,
        buffers: Named,
        tickets: Sequence[Ticket],
        player: int | None,
        vectors: Tensor | None = None,
    ) -> tuple[Tensor, Named]:
        """The field, that player's coordinates of it, or Jᵀ·vectors; and the buffers afterwards."""
        tickets_each = list(tickets) * (len(points) // len(tickets))
        weights = [self.batches.weight(ticket) for ticket in tickets_each]
        reason = None
        with torch.enable_grad():
            # Terms of unequal weight have unequal rows, which cannot be stacked.
            if len(points) > 1 and "looped" not in self.remarks and len(set(weights)) == 1:
                try:
                    field, after = self._together(points, buffers, tickets, player, vectors)
                    return field if weights[0] == 1 else weights[0] * field, after
                except Exception as error:
                    reason = (str(error) or repr(error)).split(". ")[0].splitlines()[0][:160]
                    self.players.forget_calls()
            # A mistake in the loss shows here, as it is.
            each = []
            for i, ticket in enumerate(tickets_each):
                own = {name: buffer[i] for name, buffer in buffers.items()}
                vector = None if vectors is None else vectors[i]
                each.append(self._alone(points[i], own, ticket, player, vector))
            fields = [f if w == 1 else w * f for w, (f, _) in zip(weights, each, strict=True)]
            field = torch.stack(fields)
        if reason:
            self.remarks["looped"] = reason
            log.warning(
                "Seeds and settings run one by one, as vmap cannot take the game: %s", reason
            )
        return field, {name: torch.stack([after[name] for _, after in each]) for name in buffers}

    def _alone(
        self, x: Tensor, buffers: Named, ticket: Ticket, player: int | None, vector: Tensor | None
    ) -> tuple[Tensor, Named]:
        x, pieces = self._variables(x, vector)

        # Within the call: a checkpointed module runs again in a backward pass, on its weights.
        def answer(*arguments: Any) -> Tensor:
            field = self._differentiate(self._values(*arguments), pieces, x, player)
            return _pulled_back(field, x, vector)

        with seeded(ticket.seed):  # for dropout and the like, too
            batch = cast(self.batches.batch(ticket), x)
            return self.players.call(answer, pieces, buffers, batch, player)

    def _together(
        self,
        x: Tensor,
        buffers: Named,
        tickets: Sequence[Ticket],
        player: int | None,
        vectors: Tensor | None,
    ) -> tuple[Tensor, Named]:
        batches = []
        for ticket in tickets:
            with seeded(ticket.seed):
                batches.append(cast(self.batches.batch(ticket), x))
        batch = None if batches[0] is None else stacked(batches, len(x) // len(tickets))
        x, pieces = self._variables(x, vectors)
        evaluate = vmap(self.players.call, in_dims=(None, 0, 0, None if batch is None else 0, None))
        with refusing_draws(), disable_saved_tensors_hooks("it uses torch.utils.checkpoint"):
            values, after = evaluate(self._values, pieces, buffers, batch, player)
        return _pulled_back(self._differentiate(values, pieces, x, player), x, vectors), after

    def _variables(self, x: Tensor, vector: Tensor | None) -> tuple[Tensor, Named]:
        """Every piece takes gradients whoever is asked, since a loss may differentiate by any."""
        x = x.detach().requires_grad_(vector is not None)
        return x, {name: piece.requires_grad_() for name, piece in self.players.pieces(x).items()}

    def _asked(self, player: int | None) -> Sequence[Function]:
        own = player is not None and len(self.losses) > 1
        return [self.losses[player or 0]] if own else self.losses

    def _values(self, *arguments: Any) -> list[Tensor]:
        """The losses that are needed, or else the whole field."""
        *given, player = arguments
        if self.field is None:
            return [scalar(loss, loss(*given)) for loss in self._asked(player)]
        parts = tree_leaves(self.field(*given))
        sizes = [part.numel() if isinstance(part, Tensor) else math.nan for part in parts]
        if sum(sizes) != self.players.slices[-1].stop:
            raise InputError(f"{located(self.field)} must return a tensor for each parameter")
        return [torch.cat([part.flatten() for part in parts])]

    def _differentiate(
        self, values: list[Tensor], pieces: Named, x: Tensor, player: int | None
    ) -> Tensor:
        slices = self.players.slices
        if self.field is not None:
            field = values[0] if player is None else values[0][..., slices[player]]
            return field if x.requires_grad else field.detach()

        asked = list(range(len(slices))) if player is None else [player]
        groups = [asked] if len(values) == 1 else [[number] for number in asked]
        zero_sum, parts = len(self.losses) < len(slices), []
        for loss, value, group in zip(self._asked(player), values, groups, strict=True):
            if not value.requires_grad:
                raise InputError(f"{located(loss)} must depend on the players")
            names = [name for name in pieces if owner(name) in group]
            gradients = torch.autograd.grad(
                value.sum(),
                [pieces[name] for name in names],
                retain_graph=True,
                create_graph=x.requires_grad,
                materialize_grads=True,
            )
            for name, gradient in zip(names, gradients, strict=True):
                flat = gradient.to_dense().reshape(*x.shape[:-1], -1)
                parts.append(-flat if zero_sum and owner(name) else flat)
        return torch.cat(parts, -1)


def _pulled_back(field: Tensor, x: Tensor, vector: Tensor | None) -> Tensor:
    """Jᵀ·vector, or without a vector the field itself."""
    if vector is None:
        return field
    if not field.requires_grad:  # a constant field
        return torch.zeros_like(x)
    return torch.autograd.grad(field, x, vector, materialize_grads=True)[0]


def scalar(function: Function, value: Any) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"{located(function)} must return a tensor of one number, not {found}")
    return value.reshape(())
