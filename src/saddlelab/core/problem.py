"""What a problem is: a field, a way to sample it, a start, metrics, and what it knows of itself."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.core.scales import ERROR, Scale
from saddlelab.core.sets import ConvexSet, Simplex

Field = TypeVar("Field")


@dataclass(frozen=True)
class Facts:
    """The constants of the paper's assumptions; None where the problem does not know."""

    beta: float | None = None  # Lipschitz constant
    tau: float | None = None  # |V(x)| >= tau * dist(x, solutions)
    variance: float | None = None  # the theorems' σ², summed over coordinates
    kappa: float = 0.0
    moments: float = float("inf")  # the noise's moments are finite below this order
    monotone: bool = False
    locally_stable: bool = False  # ⟨V(x), x − x*⟩ ≥ 0 near `Problem.solution`, if not monotone
    constrained: bool = False
    affine: bool = False
    lipschitz_everywhere: bool = True  # if not, beta holds on the ball through the start


class Sampler(Protocol):
    """Makes samples, each a row of `width` numbers.

    Filling two blocks must give the same rows as filling one of twice the size. So a sampler
    takes one generator for each law that it draws from.
    """

    @property
    def width(self) -> int: ...

    @property
    def generators(self) -> int: ...

    def fill(self, generators: Sequence[np.random.Generator], out: np.ndarray) -> None: ...


class Problem(ABC):
    """Find x with V(x) = 0. Points are `[..., n]`: each player's part in turn."""

    name: str
    closed_form = True  # whether its field is plain tensor code, which may be compiled
    components = 0  # how many terms it has, if it is a finite sum
    split: int | None = None  # the number of the minimiser's coordinates
    sets: Sequence[ConvexSet | None] = ()  # one for each player, if any is constrained
    # What a model remembers besides its weights, as `[settings, seeds, ...]`, once a run has begun.
    buffers: Mapping[str, Tensor] = {}
    remarks: Mapping[str, str] = {}  # for the result's notes
    reading = ""  # its table, and what was skipped, dropped, filled or coded
    main_metric = "dist2"
    unconstrained_metrics: Sequence[str] = ("dist2", "field_norm2")  # constraints make them void
    main_output: str | None = None  # "average", for a problem that is judged by it
    unequal_players = False  # if so, every method that has stepsizes also tunes schedule.ratio
    ratio_span = 10.0  # up to this factor, either way
    invented = True  # False for a table whose rows stay the same, whatever problem.seed is
    facts = Facts()
    solution: Tensor | None = None  # one of them, where it is known
    start: Tensor
    sampler: Sampler

    @abstractmethod
    def field(self, x: Tensor) -> Tensor:
        """V(x), with no noise."""

    @abstractmethod
    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor: ...

    def player_field(self, x: Tensor, sample: Tensor, player: int) -> Tensor:
        """One player's coordinates of `sampled_field`."""
        return self.sampled_field(x, sample)[..., self.slices[player]]

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        with torch.enable_grad():
            point = x.detach().requires_grad_()
            field = self.sampled_field(point, sample)
            if not field.requires_grad:  # it is constant
                return 0 * vector
            return torch.autograd.grad(field, point, vector, materialize_grads=True)[0]

    def metrics(self, x: Tensor) -> dict[str, Tensor]:
        return {"field_norm2": self.field(x).square().sum(-1)}

    def metric_scale(self, metric: str) -> Scale:
        return ERROR

    def test_metric(self, metric: str) -> str | None:
        """For a metric of held-out rows, its twin on the rows that tuning must never see."""
        return None

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Each player's coordinates."""
        cuts = [] if self.split is None else [self.split]
        return slices_between([0, *cuts, self.start.shape[-1]])

    def by_player(self, x: Tensor) -> list[Tensor]:
        return [x[..., part] for part in self.slices]

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point."""
        if not self.sets:
            return x
        return torch.cat(list(map(_nearest, self.sets, self.by_player(x))), -1)

    def mirror_step(self, x: Tensor, step: Tensor) -> Tensor:
        """Multiplicative for a player on a simplex; `project(x - step)` for any other."""
        if not self.sets:
            return x - step
        parts = [
            own.mirror(part, move) if isinstance(own, Simplex) else _nearest(own, part - move)
            for own, part, move in zip(
                self.sets, self.by_player(x), self.by_player(step), strict=True
            )
        ]
        return torch.cat(parts, -1)

    def first_points(self, settings: int, seeds: Sequence[int]) -> Tensor:
        """A batch's first points. A run calls this on the copy that `to` has made for it."""
        return self.start.expand(settings, len(seeds), -1).contiguous()

    def swap_field(self, make: Callable[[Any], Field]) -> Field | None:
        """A game puts `make(its GameField)` in that one's place, and returns it."""
        return None

    def hold_buffers(self, buffers: Mapping[str, Tensor]) -> None:
        self.buffers = buffers

    def trajectory_bytes(self) -> int:
        """What the buffers of one trajectory take."""
        return 0

    def natural_residual(self, x: Tensor) -> dict[str, Tensor]:
        return {"residual2": (x - self.project(x - self.field(x))).square().sum(-1)}

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        """A finite sum's sample for each index. A drawn one ends in a uniform number.

        `draw` gives a fresh sample, for a term that has randomness of its own.
        """
        raise InputError(f"optimizer: needs a finite sum, and {self.name} is not one")

    def rotated(self) -> Problem | None:
        """The same problem in a basis where its field costs less, if there is one."""
        return None

    def adopted(self, x: Tensor) -> Tensor:
        """A point, or additive noise, from the user's coordinates into this problem's."""
        return x

    def reported(self, x: Tensor) -> Tensor:
        """A point in the user's own coordinates."""
        return x

    def pictures(self, x: Tensor) -> dict[str, np.ndarray]:
        """Images of what one point has learnt, as shades from 0 to 1."""
        return {}

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        """Notes on a run's final `[seeds, n]` points. The text under `findings` is printed."""
        return {}

    def lipschitz_estimate(self) -> float:
        """Beta where it is known; otherwise the Jacobian's norm at the start."""
        return self.facts.beta or self._jacobian_norm

    @cached_property
    def _jacobian_norm(self) -> float:
        random = np.random.default_rng(0)
        sample = np.empty((1, self.sampler.width))
        self.sampler.fill(random.spawn(self.sampler.generators), sample)
        x = self.start.reshape(1, 1, -1)
        batch = torch.from_numpy(sample)[None].to(x)
        vector = torch.from_numpy(random.standard_normal(x.shape)).to(x)
        largest = 0.0
        for _ in range(20):
            vector = self.vjp(x, batch, vector / vector.norm())
            if not vector.norm() > 0:
                break
            largest = max(largest, float(vector.norm()))
        return largest or 1.0

    def typical_norm2(self) -> float:
        """A size of |x|² that a sane run may reach. Divergence is judged against it."""
        return max(1.0, float(self.start.square().sum()))

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = copy.copy(self)
        for key, value in vars(self).items():
            if isinstance(value, Tensor):
                cast = dtype if value.is_floating_point() else value.dtype
                setattr(moved, key, value.to(device, cast))
        return moved


def slices_between(cuts: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(first, end) for first, end in pairwise(cuts))


def _nearest(region: ConvexSet | None, x: Tensor) -> Tensor:
    return x if region is None else region.project(x)
