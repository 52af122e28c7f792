"""The players: whose coordinates are which, and the geometry in which each one steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, zip_longest
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor


class Geometry(Protocol):
    """A convex set. It may also have `mirror(x, step)`, the step of a distance of its own."""

    def project(self, x: Tensor) -> Tensor: ...


class Player(NamedTuple):
    number: int
    coordinates: slice
    geometry: Geometry | None  # None is the whole space

    def project(self, own: Tensor) -> Tensor:
        # A user's set may work in place, or in another dtype than the run's.
        return own if self.geometry is None else self.geometry.project(own.clone()).to(own)

    def mirror(self, own: Tensor, step: Tensor) -> Tensor:
        if not self.has_mirror:
            return self.project(own - step)
        geometry: Any = self.geometry
        return geometry.mirror(own.clone(), step.clone()).to(own)

    @property
    def has_mirror(self) -> bool:
        return hasattr(self.geometry, "mirror")


@dataclass(frozen=True)
class Domain:
    """The product of the players' sets."""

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

    def mirror(self, x: Tensor, step: Tensor) -> Tensor:
        """Each player's own mirror step, or else `project(x - step)`."""
        if not self.constrained:
            return x - step
        return torch.cat([*map(Player.mirror, self.players, self.split(x), self.split(step))], -1)
