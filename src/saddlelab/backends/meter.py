"""A batch's metrics: each for all trajectories at once, while that agrees with one alone."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from saddlelab.backends.agreement import Agreement, Jitter
from saddlelab.backends.batch import Batch, Position, Row
from saddlelab.backends.costs import Cost
from saddlelab.backends.guard import rows_to_check
from saddlelab.backends.refusals import Disagreement, OnlyAlone
from saddlelab.backends.rowwise import Rowwise
from saddlelab.backends.traced.game import UnderVmap
from saddlelab.core.errors import Refusal, first_line
from saddlelab.core.generators import seeded
from saddlelab.core.problem import measure
from saddlelab.core.watch import Watch
from saddlelab.game.autograd import Function, scalar
from saddlelab.game.operator import GameOperator, OfPlayers
from saddlelab.game.players import Named
from saddlelab.optimizers.base import State

log = logging.getLogger(__name__)

Way = Callable[[Batch], Any]  # gives the operator to measure with
_ROWS_FOR_A_MEAN = 64


class Meter:
    def __init__(self, batch: Batch) -> None:
        self._order, self._names = list(batch.plain.metrics), dict[Any, list[str]]()
        for name, metric in batch.plain.metrics.items():
            self._names.setdefault(metric.function, []).append(name)
        self._ways = {function: _ways(batch, function) for function in self._names}
        self.refusals: dict[str, Refusal] = {}  # by the metrics that are taken one by one
        users: list[Any] = [own.function for own in self._names if isinstance(own, OfPlayers)]
        for player in batch.plain.domain.players:
            users += [getattr(player.geometry, name, None) for name in ("project", "prox", "value")]
        players = batch.game.operator.autograd.players.stage.team if batch.game else None
        # Of state that several trajectories would share, such as a best value so far.
        self.watch = Watch(*users, players=players) if any(users) and batch.size > 1 else Watch()

    def __call__(
        self, batch: Batch, at: Position, x: Tensor, turn: int | None
    ) -> dict[str, Tensor]:
        """With a `turn` it is checked. After a `Disagreement` the next way is taken."""
        found, at = dict[str, Tensor](), at._replace(state=State(x))
        for function, names in self._names.items():
            alone = batch.size == 1 and isinstance(function, OfPlayers)
            found |= self._measured(batch, at, [] if alone else self._ways[function], names, turn)
        return {name: found[name] for name in self._order}

    def _measured(
        self, batch: Batch, at: Position, ways: list[Way], names: list[str], turn: int | None
    ) -> dict[str, Tensor]:
        while ways and (batch.size > 1 or batch.diagonal or ways[0] is not _as_it_is):
            try:
                problem, operator = batch.problem, ways[0](batch)
                if operator:
                    problem = problem.replaced(operator=operator.but(buffers=at.buffers))
                values = measure(problem, at.state.x, names)
            except Exception as error:  # one alone shows a mistake as it is
                refusal = error if isinstance(error, Refusal) else Refusal(first_line(error))
                self._drop(ways, names, refusal)
                continue
            for row in rows_to_check(batch, turn) if turn is not None else ():
                if not _agrees(batch, batch.row(at, row), names, values, row):
                    why = Disagreement(at.step)
                    self._drop(ways, names, why)
                    log.warning("The metric %s is taken a slower way, %s", names[0], why.because)
                    raise why
            return values
        if batch.size == 1 and not batch.diagonal:
            return _alone(batch, at, names)
        rows = [_alone(batch, batch.row(at, row), names) for row in batch.rows]
        return {k: torch.cat([own[k].reshape(1) for own in rows]).view(batch.shape) for k in names}

    def _drop(self, ways: list[Way], names: list[str], why: Refusal) -> None:
        del ways[0]
        self.refusals |= {} if ways else {names[0]: why}


def _alone(batch: Batch, at: Position, names: list[str]) -> dict[str, Tensor]:
    problem = batch.plain
    if batch.game:
        problem = problem.replaced(operator=batch.game.operator.but(buffers=at.buffers))
    return measure(problem, at.state.x, names)


def _agrees(
    batch: Batch, at: Position, names: list[str], values: dict[str, Tensor], row: Row
) -> bool:
    def reference(jitter: Jitter) -> list[Tensor]:
        with batch.game.sources.undone() if batch.game else nullcontext():
            alone = _alone(batch, at._replace(state=State(jitter(at.state.x, 1))), names)
        return [alone[name].reshape(()) for name in names]

    if any(values[name].shape != batch.shape for name in names):
        return False
    agreement = Agreement([values[name][row] for name in names], reference, at.state.x)
    return Agreement.first_failure([agreement]) is None


def outputs(batch: Batch, at: Position, turn: int | None) -> dict[str, Tensor]:
    """The rule's. They are watched as its steps are, and with a `turn` they are checked."""
    if batch.size == 1:
        return batch.stack.optimizer.outputs(at.state)
    with (mode := Rowwise(batch.shape, [*vars(at.state).values()])).around(None):
        found = batch.stack.optimizer.outputs(at.state)
    for row in rows_to_check(batch, turn) if turn is not None and mode.path else ():
        rule, state = batch.alone(row).stack.optimizer, batch.row(at, row).state

        def reference(jitter: Jitter, rule: Any = rule, state: State = state) -> list[Tensor]:
            return [*rule.outputs(State(**vars(state) | {"x": jitter(state.x, 1)})).values()]

        ours = [batch.row(at._replace(state=State(x)), row).state.x for x in found.values()]
        if Agreement.first_failure([Agreement(ours, reference, state.x)]) is not None:
            raise OnlyAlone("`outputs` that differ from one trajectory's alone")
    return found


def _as_it_is(batch: Batch) -> None:
    """A closed form takes a batch of points."""


def _ways(batch: Batch, function: Any) -> list[Way]:
    if not (game := batch.game):
        return [_as_it_is]
    if isinstance(function, OfPlayers):
        shown = game.operator.but(show=_BatchedMetric(game.operator))
        return [lambda _: shown]

    def with_tickets(make: Callable[[], GameOperator]) -> Way:
        """Several a call, where a call's overhead outweighs its arithmetic."""
        made, rows = cache(make), min(game.at_once, _ROWS_FOR_A_MEAN)
        return lambda now: made().but(tickets_at_once=max(1, rows // now.size))

    several = game.at_once > 1 and (batch.size > 1 or len(game.operator.sampler.for_the_mean()) > 1)
    return [*map(with_tickets, [game.vmapped, game.traced][: 1 + (batch.size > 1)])] * several


class _BatchedMetric:
    """A user's metric under vmap, where it has no effects."""

    def __init__(self, game: GameOperator) -> None:
        self._players = game.autograd.players
        self._watch: Watch | None = None
        self._at_once = 1

    def __call__(self, metric: Function, points: Tensor, buffers: Named) -> Tensor:
        sound = points.sum(-1).isfinite()
        points = torch.where(sound[:, None], points, self._players.start)
        if first := self._watch is None or bool(self._watch.changed()):
            self._watch = Watch(metric, players=self._players.stage.team)
        assert self._watch
        self._watch.check_traceable()

        def value(point: Tensor, own: Named) -> Tensor:
            def within(*players: Any) -> Any:
                with UnderVmap() if first else nullcontext():
                    return metric(*players)

            found, _ = self._players.stage.call(within, self._players.pieces(point), own)
            return scalar(metric, found).reshape(())

        def rows(start: int, count: int) -> Tensor:
            own = {name: buffer[start : start + count] for name, buffer in buffers.items()}
            with seeded(0):
                return vmap(value, randomness="same")(points[start : start + count], own)

        # vmap warns of the operators that it loops over.
        with self._watch.trial(), warnings.catch_warnings(action="ignore"):
            if first:
                with Cost() as cost:
                    rows(0, 1)
                self._at_once = cost.rows_at_once(points)
            parts = [rows(start, self._at_once) for start in range(0, len(points), self._at_once)]
        return torch.where(sound, torch.cat(parts).to(points), math.nan)
