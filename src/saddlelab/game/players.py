"""The players' parameters as one flat point, their buffers, and calls with both put in place."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from saddlelab.core.domain import Domain
from saddlelab.core.errors import InputError
from saddlelab.core.generators import GlobalGenerators, default_dtype
from saddlelab.core.reach import Reach, is_recomputed, same_numbers
from saddlelab.game.stage import Named, Stage

Player = Tensor | nn.Module
Maker = Callable[[], Player]


class Team(nn.Module):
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

    def attributes(self) -> Named:
        """The tensors that the modules hold without torch's knowing."""
        return {
            f"{prefix}.{key}": value
            for prefix, module in self.named_modules()
            for key, value in vars(module).items()
            if prefix and isinstance(value, Tensor) and not is_recomputed(module, key)
        }

    def moved(self, device: torch.device, dtype: torch.dtype) -> Team:
        """A plain tensor that has the weights' dtype goes on having it."""
        own, team = {p.dtype for p in self.trained().values()}, self.copied().to(device, dtype)
        for name, tensor in team.attributes().items():
            path, _, key = name.rpartition(".")
            wanted = dtype if tensor.dtype in own else tensor.dtype
            vars(team.get_submodule(path))[key] = tensor.to(device, wanted)
        return team

    def untrained(self) -> Named:
        """Buffers, frozen parameters and plain tensors. A sparse one is taken to be constant."""
        frozen = {name: p for name, p in self.named_parameters() if not p.requires_grad}
        held = dict(self.named_buffers()) | frozen | self.attributes()
        return {k: t for k, t in held.items() if getattr(t, "layout", None) == torch.strided}

    def copied(self) -> Team:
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


def owner(name: str) -> int:
    return int(name.partition(".")[0])


class Players:
    """Works on a copy, so the user's modules change only through `write`."""

    def __init__(self, players: Mapping[str, Player | Maker]) -> None:
        self._sources, self._dtype = dict(players), torch.get_default_dtype()
        self.made_anew = not all(isinstance(player, Player) for player in players.values())
        self.given = self._made(0)
        self._team = Team(self.given).copied()
        self._shapes = {name: p.shape for name, p in self._team.trained().items()}
        weights = [weight.detach().flatten() for weight in self._team.trained().values()]
        device = next((weight.device for weight in weights if not weight.is_cpu), "cpu")
        self.start = torch.cat([weight.to(device) for weight in weights])
        self.names = [[k for k in self._shapes if owner(k) == n] for n in range(len(players))]
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        pieces = self.pieces(self.start).values()
        for parameter, piece in zip(self._team.trained().values(), pieces, strict=True):
            parameter.data = piece.to(parameter.dtype)
        sizes = [sum(tensor.numel() for tensor in _trained(player)) for player in self.given]
        self.domain = Domain.of(sizes)
        self.hooks: dict[str, list[Callable[..., Any]]] = {}
        # Each trajectory has its own buffers, and whatever else differs from seed to seed.
        first, registered = self._team.untrained(), dict(self._team.named_buffers())
        other = Team(self._made(1)).untrained() if self.made_anew else first
        plain = (first.keys() & other.keys()) - registered.keys()
        shared = {name for name in plain if same_numbers(first[name], other[name])}
        self._carried = [name for name in first if name not in shared]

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

    def first(self, seeds: Sequence[int]) -> tuple[Tensor, Named]:
        """Each seed's first point and buffers, as rows."""
        named, sources = self._team.trained() | self.buffers, list(self._sources.values())
        teams = [Team(self._made(seed)) for seed in seeds] if self.made_anew else []
        fresh = [team.trained() | self._carried_by(team) for team in teams]
        shapes = {name: tensor.shape for name, tensor in named.items()}
        if any({name: t.shape for name, t in own.items()} != shapes for own in fresh):
            raise InputError("Game: a function must make its player in the same shape each time")
        rows = {
            name: tensor.detach().expand(len(seeds), *tensor.shape)
            if isinstance(sources[owner(name)], Player)
            else torch.stack([own[name].detach() for own in fresh]).to(tensor)
            for name, tensor in named.items()
        }
        points = torch.cat([rows.pop(name).reshape(len(seeds), -1) for name in self._shapes], 1)
        return points, rows

    def shapes(self) -> list[Any]:
        """A tensor's shape, or a module's by the names of its parameters."""
        named = [{k.partition(".")[2]: list(self._shapes[k]) for k in own} for own in self.names]
        return [own[""] if "" in own else [*map(list, own.items())] for own in named]

    def _carried_by(self, team: Team) -> Named:
        return {name: t for name, t in team.untrained().items() if name in self._carried}

    @cached_property
    def buffers(self) -> Named:
        return {name: buffer.detach() for name, buffer in self._carried_by(self._team).items()}

    def on_device(self, device: torch.device, dtype: torch.dtype) -> Players:
        moved = copy.copy(self)
        moved._team, moved.start = self._team.moved(device, dtype), self.start.to(device, dtype)
        moved.hooks = self._gradient_hooks()
        return moved.afresh()

    def afresh(self) -> Players:
        """Without what calls have left in the modules."""
        fresh = copy.copy(self)
        for name in ("buffers", "stage"):
            vars(fresh).pop(name, None)
        return fresh

    @cached_property
    def stage(self) -> Stage:
        """A call may leave things in a module that cannot be copied, so `_team` takes none."""
        return Stage(self._team.copied(), self.pieces, self.start, self._carried)

    def _gradient_hooks(self) -> dict[str, list[Callable[..., Any]]]:
        """Those of the user's own weights, which a copy lacks."""
        found, weights = {}, [tensor for player in self.given for tensor in _trained(player)]
        for name, weight in zip(self._shapes, weights, strict=True):
            where = f"{list(self._sources)[owner(name)]}: a weight has"
            if weight.is_leaf and _hooks(weight, Tensor.register_post_accumulate_grad_hook):
                raise InputError(f"{where} a hook for its .grad, which a run never fills")
            if hooks := _hooks(weight, Tensor.register_hook):
                found[name], reached = hooks, Reach(*hooks).tensors
                if (self.made_anew and reached) or any(id(own) in reached for own in weights):
                    raise InputError(
                        f"{where} a gradient hook that reads the player's own tensors, which "
                        "differ from seed to seed. Put that term in the loss"
                    )
        return found

    def hooked(self, weights: Named) -> ExitStack:
        """While it lasts, these weights have the hooks of the user's own."""
        stack = ExitStack()
        for name, hooks in self.hooks.items():
            for hook in hooks:
                stack.enter_context(weights[name].register_hook(hook))
        return stack

    def pieces(self, x: Tensor) -> Named:
        """Views of `[..., n]`, one for each parameter."""
        parts, leading = x.split_with_sizes(self._sizes, -1), tuple(x.shape[:-1])
        return {
            name: part if len(shape) == 1 else part.view((*leading, *shape))
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    @torch.no_grad()
    def write(self, x: Tensor, buffers: Named) -> None:
        held = Team(self.given).untrained()
        if buffers.keys() - held.keys():
            raise InputError("result: its buffers are not those of these players")
        targets = [tensor for player in self.given for tensor in _trained(player)]
        for target, piece in zip(targets, self.pieces(x).values(), strict=True):
            target.copy_(piece)
        for name, buffer in buffers.items():
            held[name].data = buffer.to(held[name])  # training may have changed its shape


def _hooks(weight: Tensor, register: Callable[..., Any]) -> list[Callable[..., Any]]:
    """A hook's handle leads to those before it."""
    if not weight.requires_grad:
        return []
    with register(weight, lambda _: None) as handle:
        return list(handle.hooks_dict_ref().values())[:-1]


def _trained(player: Player) -> list[Tensor]:
    if isinstance(player, Tensor):
        return [player]
    return [parameter for parameter in player.parameters() if parameter.requires_grad]
