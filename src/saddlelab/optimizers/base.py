"""What an update rule is, and what it may ask for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from saddlelab.core.errors import NO_PLAYERS
from saddlelab.core.power import Power, Schedule
from saddlelab.core.problem import Problem
from saddlelab.core.traits import withdraw


def around(low: float, high: float) -> str:
    """A range from these multiples of the default."""
    return f"tag(log, relative, interval({low}, {high}))"


def gamma_alone(most: float) -> dict[str, str]:
    """For a rule that also updates with gamma, which may then decay as eta would."""
    return {"schedule.gamma1": around(0.01, most), "schedule.r_gamma": "interval(0.0, 1.2)"}


GAMMA = {"schedule.gamma1": around(0.03, 4.0), "schedule.r_gamma": "interval(0.0, 0.5)"}
ETA = {"schedule.eta1": around(0.01, 10.0), "schedule.r_eta": "interval(0.0, 1.2)"}
RATIO = {"schedule.ratio": "tag(log, interval(0.1, 10.0))"}


class Stepsizes(NamedTuple):
    """What step `t` = 1, 2, … may use. `gamma` explores and `eta` updates.

    Each stepsize is `[settings, 1, 1]`. Under `schedule.ratio` it is `[settings, 1, n]`, so
    multiply before you slice: `(sizes.eta * field)[..., player]`.
    """

    gamma: Tensor
    eta: Tensor
    t: Any  # an int; a tensor where steps are compiled or taken many at once


class State:
    """The iterate `x`, and whatever else a method remembers: `State(x, previous=v)`.

    Points are `[settings, seeds, n]` tensors. Never change one in place. Keep all that the rule
    remembers here, as tensors, so that checkpoints have it. A point that you name `leading` is
    projected as `x` is, and the output `average` averages it in place of `x`.
    """

    def __init__(self, x: Tensor, **memory: Any) -> None:
        self.x = x
        vars(self).update(memory)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor: ...


class Oracle(Protocol):
    """A method's only view of its problem. Every evaluation is counted.

    A stack of points shares one sample, and costs a call for each point. A stack of samples
    likewise costs a call for each. The oracle's random numbers come from the seed, and leave the
    noise as it was.
    """

    def __call__(
        self, x: Tensor, sample: Tensor | None = None, *, player: int | None = None
    ) -> Tensor:
        """The noisy field at `x`, on a fresh sample unless one is given.

        With `player`, that player's part and zeros elsewhere, for their share of one call.
        """

    def part(self, x: Tensor, player: int, sample: Tensor | None = None) -> Tensor:
        """That player's coordinates of the field, without the zeros."""

    @property
    def players(self) -> tuple[slice, ...]:
        """Each player's coordinates. A problem with no players has one."""

    def uniform(self) -> Tensor:
        """A number in [0, 1) for each trajectory, from its seed: `[settings, seeds, 1]`."""

    def normal(self) -> Tensor:
        """A standard normal number for each coordinate, from the seed: `[settings, seeds, n]`."""

    def draw(self) -> Tensor:
        """A fresh sample, which can be used at several points."""

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        """Jᵀ·vector, where J is the Jacobian of this sample's field at `x`."""

    def mean(self, x: Tensor, count: int) -> Tensor:
        """The mean of `count` calls, each on a fresh sample."""

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point. The iterate and the points asked about get this anyway."""

    def prox(self, x: Tensor, size: Tensor | float) -> Tensor:
        """Each penalty's proximal step of this size, and each set's projection."""

    def mirror(self, x: Tensor, step: Tensor, size: Tensor | float | None = None) -> Tensor:
        """Each player's set's own mirror step, or else `prox(x - step, size)`."""

    @property
    def penalised(self) -> bool:
        """Whether any player has a penalty."""

    @property
    def sets(self) -> tuple[Any, ...]:
        """Each player's set, penalty or None.

        A simplex and a game tree's strategies have three methods for regret matching, on that
        player's coordinates. `play(weights)` is the strategy whose chances at each decision are in
        proportion to `weights`, and `behaviour(weights)` gives those chances. `regrets(weights,
        losses)` gives each action's counterfactual regret.
        """

    @property
    def components(self) -> int:
        """The number of terms of a finite sum; 0 for any other problem."""

    def term(self, index: Tensor) -> Tensor:
        """The sample that stands for a finite sum's term."""

    def shuffle(self) -> Tensor:
        """The terms' indices, in a fresh order for each seed: `[1, seeds, components]`."""

    def whole(self, x: Tensor) -> Tensor:
        """The mean over all terms, for one call each."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    return dot(a, a).sqrt()


def padded(part: Tensor, coordinates: slice, like: Tensor) -> Tensor:
    """One player's `part` in its place, with zeros elsewhere."""
    return replaced(torch.zeros_like(like), coordinates, part)


def replaced(x: Tensor, coordinates: slice, part: Tensor) -> Tensor:
    """`x`, with another `part` for one player."""
    before = [x[..., : coordinates.start]] if coordinates.start else []
    after = [x[..., coordinates.stop :]] if coordinates.stop < x.shape[-1] else []
    return torch.cat([*before, part, *after], -1)


def evened(squares: Tensor, sets: Sequence[Any], players: Sequence[slice]) -> Tensor:
    """With their mean in place of those of each player whose set ties the coordinates together.

    With a scale for each entry, a projected step would stand still at wrong points of such a set.
    """
    tied = [own is not None and not getattr(own, "separable", False) for own in sets]
    if not any(tied):
        return squares
    parts = [squares[..., own] for own in players]
    means = [own.sum(-1, keepdim=True) / own.shape[-1] * torch.ones_like(own) for own in parts]
    return torch.cat([pair[is_tied] for *pair, is_tied in zip(parts, means, tied, strict=True)], -1)


def proximal(oracle: Oracle, x: Tensor, size: Tensor | float, player: int | None = None) -> Tensor:
    """`oracle.prox` under a penalty. Sets are left to the engine, so any function is an oracle."""
    if not getattr(oracle, "penalised", False):
        return x
    moved, own = oracle.prox(x, size), oracle.players[player or 0]
    return moved if player is None else replaced(x, own, moved[..., own])


class _Answering:
    def __init__(self, answer: Callable[[Tensor], Tensor], oracle: Oracle | None) -> None:
        self._answer, self._oracle = answer, oracle

    def __call__(self, x: Tensor) -> Tensor:
        return self._answer(x)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._oracle, name)


def as_oracle(answer: Callable[[Tensor], Tensor], oracle: Oracle | None = None) -> Oracle:
    """`answer` as an oracle. What it lacks comes from `oracle`."""
    return cast(Oracle, _Answering(answer, oracle) if oracle else answer)


class Optimizer(ABC):
    """An update rule: a frozen dataclass of settings, with `step` over an explicit `State`.

    Each field is an `optimizer.*` key. When a sweep varies a `float` setting, the rule sees it as a
    `[settings, 1, 1]` tensor. A subclass may also set these:

    - `stepsizes`: those that the rule reads. The default is `("gamma", "eta")`, and a search then
      tries the rule to see whether it reads both.
    - `search`: ranges for its own settings, as in `{"optimizer.alpha": "interval(0, 1)"}`. A single
      value fixes a key in every search, as `{"schedule.r_eta": 0}` does.
    - `ranges`: the ranges of its stepsizes in `tune`, written in the same way. The default is
      DSEG's. A leaderboard gives all methods the same ones instead.
    - `colour`: its colour in figures. The default follows from its name.
    - `name` and `title`: what tables and figures call it. The default is the class's name.
    - `takes_penalties`: true if the rule passes each step through `oracle.prox`, with its size.
      Any other rule refuses a problem with a penalty.
    - `isotropic`: true if the rule treats all directions alike, which lets some problems run in a
      faster basis.
    """

    name: ClassVar[str]  # by default the class's
    # In figures. A subclass has its own, or else its name and a colour that is free.
    title: ClassVar[str] = ""
    colour: ClassVar[str | None] = None
    dashes: ClassVar[int] = 0  # tells apart the methods of one colour
    # The stepsizes that `step` reads.
    stepsizes: ClassVar[tuple[str, ...]] = ("gamma", "eta")
    family: ClassVar[str] = "dseg"  # the name under which a problem's known stepsizes suit it
    reach: ClassVar[float] = 0.7  # the gamma * beta that suits it
    local_reach: ClassVar[float | None] = None  # in its place, where beta is a local estimate
    ranges: ClassVar[dict[str, str]] = GAMMA | ETA  # what a search varies
    search: ClassVar[dict[str, str]] = {}  # further ranges: {"optimizer.alpha": "interval(0, 1)"}
    main_output: ClassVar[str | None] = None  # "average", for a rule that is known by it
    averages: ClassVar[bool] = False  # whether its state has an `average`, as the main output
    projects: ClassVar[bool] = True  # whether projecting its points gives a constrained method
    takes_penalties: ClassVar[bool] = False  # whether it takes a penalty's steps
    leaves_the_set: ClassVar[bool] = False  # if so it projects for itself, and x may be infeasible
    # Whether its steps are the same in any orthonormal basis of each player's space.
    isotropic: ClassVar[bool] = False
    original: ClassVar[type[Optimizer]]  # the class itself, unless it only renames another

    def __init_subclass__(cls) -> None:
        looks = {"name": cls.__name__, "title": "", "colour": None, "dashes": 0}
        own = {key for key in vars(cls) if key == "__init__" or not key.startswith("__")}
        only_renames = own <= {*looks, "search", "ranges"} and len(cls.__bases__) == 1
        if not (only_renames and hasattr(cls, "original")):
            cls.original = cls
        for key in looks.keys() - vars(cls).keys():
            setattr(cls, key, looks[key])
        withdraw(cls, ("init", "step", "outputs"), isotropic=False)
        withdraw(cls, ("step",), takes_penalties=False)

    def adapt(self, schedule: Power) -> Power:
        """Its default schedule, given the one that suits its family."""
        return schedule

    def init(self, x: Tensor, oracle: Oracle) -> State:
        """The first state. By default it holds just `x`."""
        return State(x)

    @abstractmethod
    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        """The state after one step. This is the only method that you must write."""

    def outputs(self, state: State) -> dict[str, Tensor]:
        """The points to measure, the main one first."""
        return {"average": state.average, "last": state.x} if self.averages else {"last": state.x}

    def objection(self, problem: Problem) -> str | None:
        """Why the method cannot run on this problem, if it cannot."""
        if problem.facts.constrained and not self.projects:
            return "its rule is for problems without constraints or penalties"
        if problem.domain.penalised and not self.takes_penalties:
            return (
                "it takes no proximal step, and a penalty needs one. dseg and auto do, and so does "
                "a rule that calls oracle.prox and sets takes_penalties = True beside its step"
            )
        return None

    def objection_to_start(self, problem: Problem, x: Tensor) -> str | None:
        """Of each seed's first point, which may be its own."""
        return None

    def objection_to_schedule(self, schedule: Schedule) -> str | None:
        return None


def constant_gamma(self: Optimizer, schedule: Power) -> Power:
    """The `adapt` of a rule whose gamma needs no decay."""
    return replace(schedule, r_gamma=0.0)


class Reviewed(Optimizer):
    """A rule that now and then spends more calls, which a compiled `step` could not do.

    `review` runs in torch, and must project the points that it asks about.
    """

    @staticmethod
    def next_review(step: int) -> int:
        """The first step after this one that a review follows: 2, 3, 4, 6, 8, 12, 16, …"""
        power = 1 << max(1, step.bit_length() - 1)
        return next(later for later in (power, power * 3 // 2, power * 2) if later > step)

    @abstractmethod
    def review(self, state: State, oracle: Oracle, t: int) -> State: ...


class NeedsPlayers(Optimizer):
    def objection(self, problem: Problem) -> str | None:
        if len(problem.domain.players) == 1:
            return f"it needs players, and {NO_PLAYERS}"
        return super().objection(problem)


class NeedsSimplex(Optimizer):
    def objection(self, problem: Problem) -> str | None:
        return self.objection_to_start(problem, problem.start) or super().objection(problem)

    def objection_to_start(self, problem: Problem, x: Tensor) -> str | None:
        players = [player for player in problem.domain.players if player.has_mirror]
        if not players:
            return "it needs a player on a simplex, as in problem=matrix_game, or a game tree"
        simplices = [player for player in players if hasattr(player.geometry, "play")]
        if any((x[..., player.coordinates] <= 0).any() for player in simplices):
            return "a mirror step cannot raise a probability of 0; give a start that has none"
        return None


class NeedsStrategies(Optimizer):
    def objection(self, problem: Problem) -> str | None:
        if not all(hasattr(player.geometry, "regrets") for player in problem.domain.players):
            return "it needs every player on a simplex, as in problem=matrix_game, or a game tree"
        return super().objection(problem)


class NeedsFiniteSum(Optimizer):
    def objection(self, problem: Problem) -> str | None:
        if not problem.operator.components:
            return "it needs a finite sum, such as problem=finite_sum"
        return super().objection(problem)
