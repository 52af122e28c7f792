"""The players: whose coordinates are which, and the geometry in which each one steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, zip_longest
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor


class Set(Protocol):
    """A convex set. It may also have `mirror(x, step)`, the step of a distance of its own."""

    def project(self, x: Tensor) -> Tensor: ...


class Penalty(Protocol):
    """A convex cost. If it is infinite somewhere, it also has `project`, onto where it is not."""

    def prox(self, x: Tensor, step: Tensor) -> Tensor: ...
    def value(self, x: Tensor) -> Tensor: ...


Geometry = Set | Penalty


class Player(NamedTuple):
    number: int
    coordinates: slice
    geometry: Any  # a `Geometry`, or None for the whole space

    def project(self, own: Tensor) -> Tensor:
        # A user's set may work in place, or in another dtype than the run's.
        bounded = hasattr(self.geometry, "project")
        return self.geometry.project(own.clone()).to(own) if bounded else own

    def prox(self, own: Tensor, step: Tensor) -> Tensor:
        """`step` is for all players: one number, or one for each coordinate."""
        if not self.penalised:
            return self.project(own)
        step = step[..., self.coordinates] if step.shape[-1] > 1 else step
        return self.geometry.prox(own.clone(), step.clone()).to(own)

    def mirror(self, own: Tensor, step: Tensor, size: Any) -> Tensor:
        if not self.has_mirror:
            return self.prox(own - step, size)
        return self.geometry.mirror(own.clone(), step.clone()).to(own)

    @property
    def penalised(self) -> bool:
        return hasattr(self.geometry, "prox")

    @property
    def has_mirror(self) -> bool:
        return hasattr(self.geometry, "mirror")


@dataclass(frozen=True)
class Domain:
    """The players' sets and penalties, side by side."""

    players: tuple[Player, ...]

    @staticmethod
    def of(sizes: Sequence[int], geometries: Sequence[Geometry | None] = ()) -> Domain:
        slices = (slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))
        pairs = enumerate(zip_longest(slices, geometries))
        return Domain(tuple(Player(number, *pair) for number, pair in pairs))

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        return tuple(player.coordinates for player in self.players)

    @cached_property
    def constrained(self) -> bool:
        return any(player.geometry is not None for player in self.players)

    @cached_property
    def penalised(self) -> bool:
        return any(player.penalised for player in self.players)

    @property
    def sizes(self) -> list[int]:
        return [own.stop - own.start for own in self.slices]

    def split(self, x: Tensor) -> list[Tensor]:
        return [x[..., own] for own in self.slices]

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point."""
        if not self.constrained:
            return x
        return torch.cat([*map(Player.project, self.players, self.split(x))], -1)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """Each penalty's proximal step of this size, and each set's projection."""
        if not self.penalised:
            return self.project(x)
        parts = zip(self.players, self.split(x), strict=True)
        return torch.cat([player.prox(own, step) for player, own in parts], -1)

    def mirror(self, x: Tensor, step: Tensor, size: Tensor | None = None) -> Tensor:
        """Each player's own mirror step, or else `prox(x - step, size)`."""
        if not self.constrained:
            return x - step
        parts = zip(self.players, self.split(x), self.split(step), strict=True)
        return torch.cat([player.mirror(own, move, size) for player, own, move in parts], -1)
