"""A run trains copies of the players. Their originals, and kept views of a weight, go stale."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, cast
from weakref import WeakValueDictionary

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from saddlelab.core.errors import InputError
from saddlelab.core.reach import Reach, same_numbers
from saddlelab.game.players import Named, Players, Team

log = logging.getLogger(__name__)

Pairs = Iterable[tuple[str, Tensor]]


class StaleWeights(TorchFunctionMode):
    """Watches trial calls. A loss may mean the first weights, but a module never does."""

    def __init__(self, players: Players) -> None:
        super().__init__()
        self._players, self._team, self._originals = players, cast(Team, players.stage.team), {}
        for number, own in enumerate(players.given):
            named = [("", own)] if isinstance(own, Tensor) else own.named_parameters()
            for name, weight in (pair for pair in named if pair[1].requires_grad):
                self._originals[_memory(weight)] = f"player {number}'s {name}".removesuffix("'s ")
        self._made = WeakValueDictionary[int, Tensor]()
        self._views: dict[int, tuple[str, str]] = {}  # each one's name, and its base's

    def check(self, first_call: Callable[[], Named], second_call: Callable[[], object]) -> None:
        """The first gives the buffers after it. The second shows whether a kept view is used."""
        with self:
            after = {name: rows[0] for name, rows in first_call().items()}
        given, held = Team(self._players.given), _held(self._team)
        names = {id(tensor): name for name, tensor in held}
        ours = {id(piece) for piece in self._players.stage.shown.values()}
        kept = [(names.get(key, ""), t) for key, t in self._made.items() if key not in ours]
        # A player that is a plain tensor only lends its value.
        first = {name: weight for name, weight in given.trained().items() if "." in name}
        first |= {name: tensor for name, tensor in given.untrained().items() if name in after}
        found = [
            *_views(_held(given), first),
            *_views([*kept, *after.items()], self._team.trained() | after),
        ]
        for name, view, base in found:
            if base not in after or not same_numbers(self._players.buffers[base], after[base]):
                copies = (t for key, t in held if (key, t.shape) == (name, view.shape))
                self._views |= {id(tensor): (name, base) for tensor in (view, *copies)}
        if self._views:
            with self:
                second_call()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if made := _tensors([result]):
            given = {id(own): own for own in _tensors([*args, *(kwargs or {}).values()])}
            self._made.update({id(own): own for own in made if id(own) not in given})
            for tensor in given.values():
                self._check_use(tensor)
        return result

    def _check_use(self, tensor: Tensor) -> None:
        if id(tensor) in self._views:
            view, base = (name.split(".", 1)[-1] for name in self._views[id(tensor)])
            raise InputError(
                f"Game: {f'`{view}`' if view else 'a tensor'} is kept between calls and shares its "
                f"memory with `{base}`, which it would not follow in a run. Take a view in each "
                "call, tie two weights by assigning the same Parameter, or keep a .clone()"
            )
        if name := self._originals.pop(_memory(tensor), None):
            said = f"uses the original of {name}, which keeps its first value in a run"
            if id(tensor) in Reach(players=self._team).tensors:
                raise InputError(
                    f"Game: a hook or a function that a player holds {said}. Use a method in "
                    "place of a lambda over `self`, and in a hook the module that it is given"
                )
            log.warning("The loss %s. The trained players are its arguments.", said)


def _tensors(values: list[Any]) -> list[Tensor]:
    flat = (v for value in values for v in (value if isinstance(value, list | tuple) else [value]))
    return [value for value in flat if isinstance(value, Tensor)]


def _held(team: Team) -> list[tuple[str, Tensor]]:
    return [*Reach(players=team).tensors.values(), *(team.untrained() | team.trained()).items()]


def _views(tensors: Pairs, bases: Named) -> Iterator[tuple[str, Tensor, str]]:
    """Each tensor that overlaps another one, with the names of both."""
    by_memory = defaultdict(list)
    for key, base in bases.items():
        by_memory[_memory(base)].append((key, base))
    for name, tensor in tensors:
        for key, base in by_memory[_memory(tensor)]:
            if name != key and tensor is not base and np.shares_memory(_span(tensor), _span(base)):
                yield name, tensor, key


def _memory(tensor: Tensor) -> int:
    """The same for a tensor and its views."""
    with suppress(RuntimeError):  # a sparse one has no storage, nor one under the user's own vmap
        return tensor.untyped_storage().data_ptr() or id(tensor)
    return id(tensor)


def _span(tensor: Tensor) -> np.ndarray:
    """An array at its addresses, on whatever device. It must never be read."""
    size = tensor.element_size()
    layout = {"shape": tuple(tensor.shape), "strides": tuple(size * s for s in tensor.stride())}
    layout |= {"data": (tensor.data_ptr(), True), "typestr": f"|V{size}", "version": 3}  # type: ignore[dict-item]
    return np.asarray(SimpleNamespace(__array_interface__=layout))
