"""What a back end is given: trajectories that take their steps together, and where they stand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saddlelab.backends.dry_run import Survey, survey, watch_rule
from saddlelab.backends.traced.game import SurveyedGame
from saddlelab.core.basis import Basis
from saddlelab.core.derived import last_points
from saddlelab.core.devices import moved
from saddlelab.core.private_names import torch_pytree
from saddlelab.core.problem import Problem
from saddlelab.core.watch import Watch
from saddlelab.engine.modifiers import modified
from saddlelab.engine.oracle import Usage
from saddlelab.engine.plan import Plan
from saddlelab.engine.settings import Setting, Stack
from saddlelab.game.operator import GameOperator
from saddlelab.optimizers.base import Optimizer, State

pytree = torch_pytree()

Row = tuple[int, int]  # the places of a trajectory's setting and seed


class Position(NamedTuple):
    step: int  # −1 before the rule's `init`
    state: State
    buffers: dict[str, Tensor]  # a game's, with a row for each trajectory
    usage: Usage
    spent: bool = False  # whether the next step would go over the budget of calls


def mapped(state: State, change: Callable[[Tensor], Tensor]) -> State:
    """In containers of its own. Two names for one tensor stay so."""
    done: dict[int, Tensor] = {}

    def once(tensor: Tensor) -> Tensor:
        if id(tensor) not in done:
            done[id(tensor)] = change(tensor)
        return done[id(tensor)]

    def within(value: Any) -> Any:
        quick = isinstance(value, Tensor)
        return once(value) if quick else pytree.tree_map_only(Tensor, once, value)

    return State(**{name: within(value) for name, value in vars(state).items()})


@dataclass(frozen=True, eq=False)
class Batch:
    """Every setting with every seed, as `[settings, seeds, n]` tensors."""

    plain: Problem  # on the run's device, in its dtype
    settings: Sequence[Setting]
    plan: Plan
    survey: Survey
    game: SurveyedGame | None
    diagonal: tuple[Any, Basis] | None = None  # a cheaper operator, and the basis that it needs

    @staticmethod
    def of(problem: Problem, settings: Sequence[Setting], plan: Plan) -> Batch:
        place = torch.device(plan.device or problem.start.device), plan.torch_dtype
        plain, game = problem.to(*place), None
        if isinstance(plain.operator, GameOperator):
            game = SurveyedGame(plain.operator, plain.start, len(settings), plan)
        turning = _repays_turning(problem, settings, plan)
        diagonal = problem.operator.diagonalised() if turning else None
        seen = survey(plain, settings[0].optimizer, plan.output)
        return Batch(plain, settings, plan, seen, game, moved(diagonal, *place))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.settings), self.plan.seeds

    @property
    def size(self) -> int:
        return len(self.settings) * self.plan.seeds

    @property
    def rows(self) -> list[Row]:
        return list(product(range(len(self.settings)), range(self.plan.seeds)))

    @cached_property
    def problem(self) -> Problem:
        return self.plain.replaced(operator=self.diagonal[0]) if self.diagonal else self.plain

    @cached_property
    def stack(self) -> Stack:
        def modify(rule: Optimizer) -> Optimizer:
            return modified(rule, self.plain, self.plan.output, pure=not self.survey.irregularity)

        return Stack(self.settings, self.plain, modify)

    @cached_property
    def watches(self) -> tuple[Watch, Watch]:
        """Of the rule with the players' sets, and of the operator."""
        operator = self.problem.operator
        of_operator = self.game.watch if self.game else Watch(operator.sampled_field, operator.vjp)
        return watch_rule(self.plain, self.stack.rule), of_operator

    def turned(self, x: Tensor) -> Tensor:
        """From the user's coordinates into the batch's. What is no vector stays as it is."""
        vector = self.diagonal and x.shape[-1:] == self.plain.start.shape
        return self.diagonal[1].turned(x) if self.diagonal and vector else x

    def turned_back(self, x: Tensor) -> Tensor:
        vector = self.diagonal and x.shape[-1:] == self.plain.start.shape
        return self.diagonal[1].turned_back(x) if self.diagonal and vector else x

    def first_position(self) -> Position:
        (settings, seeds), x, rows = self.shape, self.plain.start, dict[str, Tensor]()
        if self.game:
            x, rows = self.game.operator.autograd.players.first(self.plan.seed_list)
        if earlier := self.plain.earlier:
            x, rows = last_points(earlier, self.plan.seed_list, x)
        if (self.game or earlier) and self.plain.domain.constrained:
            x = torch.cat([self.plain.domain.project(own[None, None])[0] for own in x])
        buffers = {name: torch.cat([own] * settings) for name, own in rows.items()}
        x = self.turned(x).expand(settings, seeds, -1).clone(memory_format=torch.contiguous_format)
        if self.plain.operator.interleaved:  # torch keeps that layout from one step to the next
            x = x.permute(2, 0, 1).contiguous().permute(1, 2, 0)
        return Position(-1, State(x), buffers, Usage())

    def alone(self, row: Row) -> Batch:
        plan = replace(self.plan, seed=self.plan.seed + row[1], seeds=1)
        return replace(self, settings=[self.settings[row[0]]], plan=plan, diagonal=None)

    def part(self, at: Position, settings: list[int], seed: int | None = None) -> Position:
        """Of these settings, with one seed or all of them."""

        def picked(tensor: Tensor) -> Tensor:
            if (sizes := tensor.shape[:2]) not in product(*((1, n) for n in self.shape)):
                return tensor.clone()
            if seed is not None and sizes[1] > 1:
                tensor = tensor[:, seed : seed + 1]
            return torch.stack([tensor[row] for row in (settings if sizes[0] > 1 else [0])])

        buffers = {
            k: picked(b.unflatten(0, self.shape)).flatten(0, 1) for k, b in at.buffers.items()
        }
        return at._replace(state=mapped(at.state, picked), buffers=buffers)

    def row(self, at: Position, row: Row) -> Position:
        """One trajectory's, in the user's coordinates, and its own to change."""
        own = self.part(at, [row[0]], row[1])
        return own._replace(state=mapped(own.state, self.turned_back)) if self.diagonal else own


def _repays_turning(problem: Problem, settings: Sequence[Setting], plan: Plan) -> bool:
    """Turning the noise costs about one setting's products.

    With a large matrix it costs less, since a whole block of noise is turned in one product.
    """
    least = 20 if len(settings) > 2 else 256
    large = len(problem.start) >= least and plan.steps >= 100
    additive = problem.operator.sampler.width > 0 and not problem.facts.kappa
    return large and additive and not problem.domain.constrained and settings[0].optimizer.isotropic
