"""The players' parameters as one flat point, their buffers, and calls with both put in place."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from saddlelab.core.errors import InputError
from saddlelab.core.generators import GlobalGenerators, default_dtype
from saddlelab.core.problem import slices_between
from saddlelab.game.stage import Named, Stage

Player = Tensor | nn.Module
Maker = Callable[[], Player]


class _Team(nn.Module):
    def __init__(self, players: Sequence[Player]) -> None:
        super().__init__()
        self.count = len(players)
        for number, player in enumerate(players):
            held = nn.Parameter(player.detach()) if isinstance(player, Tensor) else player
            setattr(self, str(number), held)

    def forward(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*(getattr(self, str(number)) for number in range(self.count)), *arguments)

    def trained(self) -> Named:
        named = [(name, p) for name, p in self.named_parameters() if p.requires_grad]
        return dict(sorted(named, key=lambda pair: owner(pair[0])))  # torch lists tensors first

    def attributes(self) -> dict[str, Any]:
        """The numbers and tensors that the modules hold without torch's knowing."""
        return {
            f"{prefix}.{key}": value
            for prefix, module in self.named_modules()
            for key, value in vars(module).items()
            if prefix and isinstance(value, Tensor | int | float) and key != "training"
            if not is_recomputed(module, key)
        }

    def untrained(self) -> Named:
        """Buffers, frozen parameters and plain tensors. A sparse one is taken to be constant."""
        frozen = {name: p for name, p in self.named_parameters() if not p.requires_grad}
        held = dict(self.named_buffers()) | frozen | self.attributes()
        return {k: t for k, t in held.items() if getattr(t, "layout", None) == torch.strided}

    def copied(self) -> _Team:
        """The trained weights are shared, since a call brings its own."""
        shared = {id(p): nn.Parameter(p.detach()) for p in self.trained().values()}
        for parameter in self.trained().values():
            vars(shared[id(parameter)]).update(vars(parameter))
        # The older spectral and weight norms leave a computed weight, which deepcopy refuses.
        computed = {
            id(value): value.detach().clone()
            for module in self.modules()
            for value in vars(module).values()
            if isinstance(value, Tensor) and not value.is_leaf
        }
        return copy.deepcopy(self, computed | shared)


def is_recomputed(module: nn.Module, key: str) -> bool:
    """The older spectral and weight norms compute their weight anew in each pass."""
    if not isinstance(vars(module)[key], Tensor):
        return False
    return hasattr(module, f"{key}_orig") or hasattr(module, f"{key}_v")


def owner(name: str) -> int:
    return int(name.partition(".")[0])


class Players:
    """Works on a copy, so the user's modules change only through `write`."""

    def __init__(self, players: Mapping[str, Player | Maker]) -> None:
        self._sources, self._dtype = dict(players), torch.get_default_dtype()
        self.made_anew = not all(isinstance(player, Player) for player in players.values())
        self.given = self._made(0)
        self._team = _Team(self.given).copied()
        self._shapes = {name: p.shape for name, p in self._team.trained().items()}
        self.start = torch.cat([p.detach().flatten() for p in self._team.trained().values()])
        self.names = [[k for k in self._shapes if owner(k) == n] for n in range(len(players))]
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        pieces = self.pieces(self.start).values()
        for parameter, piece in zip(self._team.trained().values(), pieces, strict=True):
            parameter.data = piece.to(parameter.dtype)
        sizes = [sum(tensor.numel() for tensor in _trained(player)) for player in self.given]
        self.slices = slices_between(list(accumulate(sizes, initial=0)))
        # Each trajectory has its own buffers, and whatever else differs from seed to seed.
        first, registered = self._team.untrained(), dict(self._team.named_buffers())
        other = _Team(self._made(1)).untrained() if self.made_anew else first
        self._carried = [k for k in first if k in registered or not _same(first[k], other.get(k))]

    def _made(self, seed: int) -> tuple[Player, ...]:
        with GlobalGenerators(seed, 1), default_dtype(self._dtype):
            made = {
                key: source() if callable(source) and not isinstance(source, Player) else source
                for key, source in self._sources.items()
            }
        owners: dict[int, str] = {}
        for key, player in made.items():
            if not isinstance(player, Player):
                raise InputError(
                    f"{key}: must be a tensor, a Module or a function that makes one, "
                    f"not {type(player).__name__}"
                )
            if not _trained(player) or not all(t.is_floating_point() for t in _trained(player)):
                raise InputError(f"{key}: needs real floating-point parameters to train")
            for tensor in _trained(player):
                if owners.setdefault(id(tensor), key) != key:
                    raise InputError(f"{owners[id(tensor)]} and {key} must not share parameters")
        return tuple(made.values())

    def first(self, seed: int | None = None) -> tuple[Tensor, Named]:
        """The first point and buffers; with a seed, those of the players that are made anew."""
        if seed is None:
            return self.start, self.buffers
        named, team = self._team.trained() | self.buffers, _Team(self._made(seed))
        fresh = team.trained() | self._carried_by(team)
        if {k: t.shape for k, t in fresh.items()} != {k: t.shape for k, t in named.items()}:
            raise InputError("Game: a function must make its player in the same shape each time")
        sources = list(self._sources.values())
        made = (name for name in named if not isinstance(sources[owner(name)], Player))
        named |= {name: fresh[name].to(named[name]) for name in made}
        point = torch.cat([named.pop(name).detach().flatten() for name in self._shapes])
        return point, {name: buffer.detach() for name, buffer in named.items()}

    def _carried_by(self, team: _Team) -> Named:
        return {name: t for name, t in team.untrained().items() if name in self._carried}

    @cached_property
    def buffers(self) -> Named:
        return {name: buffer.detach() for name, buffer in self._carried_by(self._team).items()}

    def to(self, device: torch.device, dtype: torch.dtype) -> Players:
        moved = copy.copy(self)
        moved._team = self._team.copied().to(device, dtype)
        moved.start = self.start.to(device, dtype)
        vars(moved).pop("buffers", None)
        moved.forget_calls()
        return moved

    @cached_property
    def stage(self) -> Stage:
        """A call may leave things in a module that cannot be copied, so `_team` takes none."""
        return Stage(self._team.copied(), self.pieces, self.start, self._carried)

    def forget_calls(self) -> None:
        for name in ("stage", "_attributes"):
            vars(self).pop(name, None)

    @cached_property
    def _attributes(self) -> list[tuple[str, Any, dict[str, Any], str]]:
        """Each one's name and first value, and where the stage has it."""
        modules = dict(self.stage.team.named_modules())
        return [
            (name, value, vars(modules[name.rpartition(".")[0]]), name.rpartition(".")[2])
            for name, value in self._team.attributes().items()
            if name not in self._carried
        ]

    def stray_state(self) -> str | None:
        """An attribute that calls have changed, though no trajectory has its own."""
        for name, value, holder, key in self._attributes:
            if not _same(value, holder.get(key)):
                return ".".join([list(self._sources)[owner(name)], *name.split(".")[1:]])
        return None

    def pieces(self, x: Tensor) -> Named:
        """Views of `[..., n]`, one for each parameter."""
        parts, leading = x.split_with_sizes(self._sizes, -1), tuple(x.shape[:-1])
        return {
            name: part if len(shape) == 1 else part.view((*leading, *shape))
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    @torch.no_grad()
    def write(self, x: Tensor, buffers: Named) -> None:
        held = _Team(self.given).untrained()
        if buffers.keys() - held.keys():
            raise InputError("result: its buffers are not those of these players")
        targets = [tensor for player in self.given for tensor in _trained(player)]
        for target, piece in zip(targets, self.pieces(x).values(), strict=True):
            target.copy_(piece)
        for name, buffer in buffers.items():
            held[name].data = buffer.to(held[name])  # training may have changed its shape


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    with suppress(RuntimeError, TypeError):  # a tensor that vmap left behind cannot be read
        pair = [torch.as_tensor(value).to_dense() for value in (first, second)]
        return pair[0].shape == pair[1].shape and pair[0].allclose(pair[1], 0, 0, equal_nan=True)
    return False


def _trained(player: Player) -> list[Tensor]:
    if isinstance(player, Tensor):
        return [player]
    return [parameter for parameter in player.parameters() if parameter.requires_grad]
