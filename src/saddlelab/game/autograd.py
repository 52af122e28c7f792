"""A game's field from the user's functions, by autograd."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.func import vmap
from torch.nn.attention import SDPBackend, sdpa_kernel

from saddlelab.core.errors import InputError, located
from saddlelab.core.generators import Seeding, rewind
from saddlelab.core.private_names import torch_pytree
from saddlelab.core.watch import Watch
from saddlelab.game.batches import Drawn, put_together
from saddlelab.game.players import Named, Players, owner

pytree = torch_pytree()

Function = Callable[..., Any]
Answer = tuple[Tensor, Named]  # the field, and the buffers afterwards


class Question(NamedTuple):
    """Asks for the field, one player's coordinates of it, or Jᵀ·vectors. Each has a row a point."""

    points: Tensor
    buffers: Named
    batches: list[Drawn]
    player: int | None
    vectors: Tensor | None

    def rows(self, rows: slice) -> Question:
        buffers = {name: buffer[rows] for name, buffer in self.buffers.items()}
        vectors = None if self.vectors is None else self.vectors[rows]
        return Question(self.points[rows], buffers, self.batches[rows], self.player, vectors)


@dataclass(frozen=True)
class Autograd:
    players: Players
    losses: Sequence[Function]  # one for each player, or one that a second player raises
    field: Function | None

    def watch(self) -> Watch:
        hooks = self.players.hooks.values()
        return Watch(*self.losses, self.field, *hooks, players=self.players.stage.team)

    def afresh(self) -> Autograd:
        return replace(self, players=self.players.afresh())

    def measure(self, metric: Function, points: Tensor, buffers: Named) -> Tensor:
        """One point at a time. The user's code need not cope with one that has diverged."""
        values = [math.nan] * len(points)
        for row, total in enumerate(points.sum(-1).tolist()):
            if math.isfinite(total):
                own = {name: buffer[row] for name, buffer in buffers.items()}
                with Seeding() as seeding:
                    seeding.seed(0)
                    value = self.players.stage.show(metric, points[row].clone(), own)
                if value is not None and not isinstance(value, Tensor):
                    value = torch.as_tensor(value, dtype=torch.float64)
                values[row] = float(scalar(metric, value))
        return points.new_tensor(values)

    def one_by_one(self, question: Question) -> Answer:
        """The reference's way. A mistake in the loss shows here, as it is."""
        points, buffers, batches, player, vectors = question
        answers = []
        for row, drawn in enumerate(batches):
            rewind(drawn.mark)
            own = {name: buffer[row] for name, buffer in buffers.items()}
            batch = put_together(drawn.on(points, copy=len(batches) > 1), drawn.form)
            with torch.enable_grad():
                if vectors is None:
                    field, after = self._placed(points[row], own, batch, player)
                else:
                    field, after = self.functional(points[row], own, batch, player, vectors[row])
            answers.append((field[None], {name: buffer[None] for name, buffer in after.items()}))
        return joined(answers)

    def _placed(self, x: Tensor, buffers: Named, batch: Any, player: int | None) -> Answer:
        x = x.detach() if x.requires_grad else x

        def field(players: list[Any], weights: Named) -> Tensor:
            with self.players.hooked(weights):
                values = self._values(*players, batch, player)
                return self._differentiate(values, weights, x, player, in_place=True)

        return self.players.stage.train(field, x, buffers)

    def functional(
        self, x: Tensor, buffers: Named, batch: Any, player: int | None, vector: Tensor | None
    ) -> Answer:
        """One point's answer, in a way that a trace or a second derivative can follow."""
        x, pieces = self._variables(x, vector)

        # Within the call: a checkpointed module runs again in a backward pass, on its weights.
        def answer(*arguments: Any) -> Tensor:
            with self.players.hooked(pieces):
                field = self._differentiate(self._values(*arguments), pieces, x, player)
            return _pulled_back(field, x, vector)

        with sdpa_kernel(SDPBackend.MATH):  # the fused kernels have no second derivative
            return self.players.stage.call(answer, pieces, buffers, batch, player)

    @torch.enable_grad()
    def together(self, question: Question, batch: Any, dim: int | None, within: Any) -> Answer:
        """All points under vmap, which takes `batch` along `dim`. The losses run `within` that."""

        def values(*arguments: Any) -> list[Tensor]:
            with within:
                return self._values(*arguments)

        points, buffers, _, player, vectors = question
        x, pieces = self._variables(points, vectors)
        evaluate = vmap(self.players.stage.call, in_dims=(None, 0, 0, dim, None))
        hooks = disable_saved_tensors_hooks("it uses torch.utils.checkpoint")
        with hooks, sdpa_kernel(SDPBackend.MATH):
            found, after = evaluate(values, pieces, buffers, batch, player)
        return _pulled_back(self._differentiate(found, pieces, x, player), x, vectors), after

    def _variables(self, x: Tensor, vector: Tensor | None) -> tuple[Tensor, Named]:
        """Every piece takes gradients whoever is asked, since a loss may differentiate by any."""
        x = x.detach().requires_grad_(vector is not None)
        pieces = {name: piece.requires_grad_() for name, piece in self.players.pieces(x).items()}
        return x, pieces

    def _asked(self, player: int | None) -> Sequence[Function]:
        own = player is not None and len(self.losses) > 1
        return [self.losses[player or 0]] if own else self.losses

    def _values(self, *arguments: Any) -> list[Tensor]:
        """The losses that are needed, or else the whole field."""
        *given, player = arguments
        if self.field is None:
            return [scalar(loss, loss(*given)) for loss in self._asked(player)]
        parts = pytree.tree_leaves(self.field(*given))
        sizes = [part.numel() if isinstance(part, Tensor) else math.nan for part in parts]
        if sum(sizes) != len(self.players.start):
            raise InputError(f"{located(self.field)} must return a tensor for each parameter")
        return [torch.cat([part.flatten() for part in parts])]

    def _differentiate(
        self,
        values: list[Tensor],
        pieces: Named,
        x: Tensor,
        player: int | None,
        *,
        in_place: bool = False,
    ) -> Tensor:
        slices = self.players.domain.slices
        if self.field is not None:
            field = values[0] if player is None else values[0][..., slices[player]]
            return field if x.requires_grad else field.detach()

        asked = list(range(len(slices))) if player is None else [player]
        groups = [asked] if len(values) == 1 else [[number] for number in asked]
        raised = len(self.losses) < len(slices) and 1 in asked
        parts = []
        for loss, value, group in zip(self._asked(player), values, groups, strict=True):
            if not value.requires_grad:
                raise InputError(f"{located(loss)} must depend on the players")
            names = [name for number in group for name in self.players.names[number]]
            gradients = torch.autograd.grad(
                value.sum() if value.numel() > 1 else value,
                [pieces[name] for name in names],
                retain_graph=x.requires_grad or group is not groups[-1],
                create_graph=x.requires_grad,
                allow_unused=True,
            )
            for name, gradient in zip(names, gradients, strict=True):
                flat = _flat(gradient, pieces[name], x.ndim - 1)
                parts.append(-flat if raised and not in_place and owner(name) else flat)
        field = torch.cat(parts, -1)
        if raised and in_place:
            field[0 if player else slices[1].start :].neg_()
        return field


def _flat(gradient: Tensor | None, weight: Tensor, leading: int) -> Tensor:
    if gradient is None:
        gradient = torch.zeros_like(weight)
    elif gradient.layout != torch.strided:
        gradient = gradient.to_dense()
    if gradient.ndim == leading + 1:
        return gradient
    return gradient.reshape(len(gradient), -1) if leading else gradient.flatten()


def joined(answers: Sequence[Answer]) -> Answer:
    if len(answers) == 1:
        return answers[0]
    buffers = {name: torch.cat([after[name] for _, after in answers]) for name in answers[0][1]}
    return torch.cat([field for field, _ in answers]), buffers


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
    return value
