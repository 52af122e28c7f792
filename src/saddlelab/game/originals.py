"""A run trains copies of the players. Code that holds the originals would read stale weights."""

import logging
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from saddlelab.core.errors import InputError
from saddlelab.core.reach import Reach
from saddlelab.game.players import Players

log = logging.getLogger(__name__)


class OriginalsInUse(TorchFunctionMode):
    """Around a trial call. A loss may mean the first weights, but a module never does."""

    def __init__(self, players: Players) -> None:
        super().__init__()
        self._team, self._unused = players.stage.team, {}
        for number, own in enumerate(players.given):
            named = [("", own)] if isinstance(own, Tensor) else own.named_parameters()
            for name, weight in (pair for pair in named if pair[1].requires_grad):
                self._unused[id(weight)] = f"player {number}'s {name}".removesuffix("'s ")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        for value in args if isinstance(result, Tensor) else ():
            if name := self._unused.pop(id(value), None):
                said = f"uses the original of {name}, which keeps its first value in a run"
                if id(value) in Reach(players=self._team).tensors:
                    raise InputError(
                        f"Game: a hook or a function that a player holds {said}. Use a method in "
                        "place of a lambda over `self`, and in a hook the module that it is given"
                    )
                log.warning("The loss %s. The trained players are its arguments.", said)
        return result
