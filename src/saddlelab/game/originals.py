"""A run trains copies of the players. Their originals, and kept views of a weight, go stale."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from saddlelab.core.errors import InputError
from saddlelab.core.reach import Reach
from saddlelab.game.players import Players, Team

log = logging.getLogger(__name__)


class StaleWeights(TorchFunctionMode):
    """Around a trial call. A loss may mean the first weights, but a module never does."""

    def __init__(self, players: Players) -> None:
        super().__init__()
        self._team, self._originals = cast(Team, players.stage.team), {}
        for number, own in enumerate(players.given):
            named = [("", own)] if isinstance(own, Tensor) else own.named_parameters()
            for name, weight in (pair for pair in named if pair[1].requires_grad):
                self._originals[_memory(weight)] = f"player {number}'s {name}".removesuffix("'s ")
        copied = {(name, view.shape) for name, view in _views(Team(players.given))}
        self._views = {id(t): name for name, t in _held(self._team) if (name, t.shape) in copied}

    def has_kept_views(self) -> bool:
        """Since the call. Then a second one will show whether they are used again."""
        self._kept = _views(self._team)
        self._views |= {id(view): name for name, view in self._kept}
        return bool(self._kept)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        given = (*args, *(kwargs or {}).values()) if isinstance(result, Tensor) else ()
        for value in given:
            for tensor in value if isinstance(value, list | tuple) else [value]:
                if isinstance(tensor, Tensor):
                    self._check(tensor)
        return result

    def _check(self, tensor: Tensor) -> None:
        if name := self._views.get(id(tensor)):
            raise InputError(
                f"Game: a player keeps `{name.rpartition('.')[2]}` between calls, and it is a view "
                "of a weight, which it would not follow in a run. Take the view in each call, or "
                "keep a .detach().clone() if you mean the first value"
            )
        if name := self._originals.pop(_memory(tensor), None):
            said = f"uses the original of {name}, which keeps its first value in a run"
            if id(tensor) in Reach(players=self._team).tensors:
                raise InputError(
                    f"Game: a hook or a function that a player holds {said}. Use a method in "
                    "place of a lambda over `self`, and in a hook the module that it is given"
                )
            log.warning("The loss %s. The trained players are its arguments.", said)


def _memory(tensor: Tensor) -> int:
    """The same for a tensor and its views."""
    plain = tensor.layout == torch.strided and tensor.numel()
    with suppress(RuntimeError):  # under the user's own vmap or grad it has no storage
        return (plain and tensor.untyped_storage().data_ptr()) or id(tensor)
    return id(tensor)


def _held(team: Team) -> Iterable[tuple[str, Tensor]]:
    return [*Reach(players=team).tensors.values(), *team.untrained().items()]


def _views(team: Team) -> list[tuple[str, Tensor]]:
    weights = {id(weight): _memory(weight) for weight in team.trained().values()}
    shared = set(weights.values())
    return [(k, t) for k, t in _held(team) if id(t) not in weights and _memory(t) in shared]
