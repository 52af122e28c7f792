"""The copy of the players on which the user's functions run, at any weights and buffers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

Named = dict[str, Tensor]  # a name begins with its player's number

_QUICK_TO_COPY = 2**18


class Stage:
    """`team(function, *arguments)` is `function(*players, *arguments)`.

    `pieces` cuts a point into the team's trained weights, and `carried` names its buffers.
    """

    def __init__(
        self,
        team: nn.Module,
        pieces: Callable[[Tensor], Named],
        like: Tensor,
        carried: Sequence[str],
    ) -> None:
        self.team, self._pieces, self._modules = team, pieces, list(team.modules())
        self._weights = {name: team.get_parameter(name) for name in pieces(like)}
        self._bare = [name for name in self._weights if "." not in name]  # players that are tensors
        self._players = team(lambda *players: players)
        self._slots = {}
        for name in carried:
            path, _, key = name.rpartition(".")
            module = team.get_submodule(path)
            self._slots[name] = module, key, getattr(module, key)
        # One copy of a small point is quicker than a view for each weight. To look for changes in
        # it afterwards would make an accelerator wait.
        quick = like.is_cpu and like.numel() <= _QUICK_TO_COPY
        self._copy = torch.empty_like(like) if quick else None
        self._of_the_copy = {} if self._copy is None else pieces(self._copy)
        self.shown: Named = {}
        self._dtype = like.dtype
        self._plain_modes = all(
            (type(module).train, type(module).__setattr__)
            == (nn.Module.train, nn.Module.__setattr__)
            for module in self._modules
        )

    def call(
        self, function: Callable[..., Any], pieces: Named, buffers: Named, *arguments: Any
    ) -> tuple[Any, Named]:
        """`function(*players, *arguments)`, and the buffers after it, as new tensors."""
        # torch writes back into this dict a buffer that the module assigns anew.
        tensors = pieces | {name: buffer.clone() for name, buffer in buffers.items()}
        value = functional_call(self.team, tensors, (function, *arguments))
        return value, {name: tensors[name].detach() for name in buffers}

    def train(
        self, function: Callable[[list[Any], Named], Any], x: Tensor, buffers: Named
    ) -> tuple[Any, Named]:
        """`function(players, weights)`. Far quicker than `call`, but vmap cannot follow it."""
        copy = None if self._bare or x.dtype != self._dtype else self._copy
        if copy is not None:
            copy.copy_(x)
        weights = self._place(self._pieces(x) if copy is None else self._of_the_copy)
        for weight in weights.values():
            weight.requires_grad = True
        places = [*map(Tensor.data_ptr, weights.values())]
        answer = self._run(lambda players: function(players, weights), weights, buffers)
        if copy is not None and not copy.equal(x):  # the loss clips the weights
            x.copy_(copy)
        if places != [*map(Tensor.data_ptr, weights.values())]:  # by assigning to their .data
            x.copy_(torch.cat([weight.detach().flatten() for weight in weights.values()]))
            self.shown = {}
        return answer

    @torch.no_grad()
    def show(self, function: Callable[..., Any], x: Tensor, buffers: Named) -> Any:
        """`function(*players)`, which may keep their weights."""
        weights = self._place(self._pieces(x))
        return self._run(lambda players: function(*players), weights, buffers)[0]

    def _place(self, pieces: Named) -> Named:
        if pieces is not self.shown:
            self.shown = pieces
            for name, weight in self._weights.items():
                if name not in self._bare:
                    weight.data = pieces[name]
        return self._weights | {name: pieces[name] for name in self._bare}

    def _run(
        self, function: Callable[[list[Any]], Any], weights: Named, buffers: Named
    ) -> tuple[Any, Named]:
        after = {name: buffer.clone() for name, buffer in buffers.items()}
        for name, (_, _, tensor) in self._slots.items():
            tensor.data = after[name]
        value = function([weights.get(str(n), player) for n, player in enumerate(self._players)])
        for name, (module, key, tensor) in self._slots.items():
            now = getattr(module, key)
            after[name] = now.detach()
            if now is not tensor:
                setattr(module, key, tensor)
        return value, after

    @contextmanager
    def in_eval_mode(self) -> Iterator[None]:
        if not self.team.training:  # an outer block has done it
            yield
            return
        modes = [(module, module.training) for module in self._modules]
        assign = object.__setattr__ if self._plain_modes else setattr  # ten times as quick
        if self._plain_modes:
            for module in self._modules:
                assign(module, "training", False)
        else:
            self.team.eval()
        try:
            yield
        finally:
            for module, training in modes:
                assign(module, "training", training)
