"""A problem made of the user's own players and losses, with its field from autograd."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_choice, check_number
from saddlelab.core.generators import seeded
from saddlelab.core.noise import Noise
from saddlelab.core.problem import Facts, Problem
from saddlelab.core.scales import Scale
from saddlelab.game.batches import Batches
from saddlelab.game.metric import Metric
from saddlelab.game.operator import Function, GameField
from saddlelab.game.players import Maker, Named, Player, Players
from saddlelab.game.rows import Rows

log = logging.getLogger(__name__)


class Game(Problem):
    """`min_player` and `max_player`, or any number of `players`; and one of:

    - `loss(min_player, max_player, batch)`: the first lowers it, and the second raises it;
    - `loss=[first, second, …]`, each a function of all the players and the batch;
    - `field(*players, batch)`: the direction against which each one steps.

    A player is a tensor, a Module, or a function that makes one for each seed. A batch is
    `batch_size` rows of `data`, or what `sample()` draws with torch's random functions, or with
    both `sample(rows)`. `sigma` adds noise to each coordinate of the field. `metrics` maps names
    to `Metric`s or to functions of the players, the main one first.
    """

    closed_form = False
    sampler: Batches

    def __init__(
        self,
        min_player: Player | Maker | None = None,
        max_player: Player | Maker | None = None,
        *,
        players: Sequence[Player | Maker] | None = None,
        loss: Function | Sequence[Function] | None = None,
        field: Function | None = None,
        data: Any = None,
        batch_size: int | None = None,
        sample: Callable[..., Any] | None = None,
        sigma: float = 0.0,
        metrics: Mapping[str, Metric | Function] | None = None,
    ) -> None:
        self._players = Players(_keyed(min_player, max_player, players))
        self.players, self.slices = self._players.given, self._players.slices
        if len(self.players) == 2:
            self.min_player, self.max_player = self.players
        losses = _losses(loss, field, len(self.players))
        self._metrics = _checked_metrics({} if metrics is None else metrics)
        if data is None and batch_size is not None:
            raise InputError("Game: batch_size needs data")
        check_number("sigma", sigma, at_least=0, below=1e100)

        self.name, self.start = getattr(self, "name", "custom"), self._players.start
        noise = Noise(len(self.start), len(self.start), sigma)
        self.sampler = Batches(None if data is None else Rows(data, batch_size), sample, noise)
        self.components = self.sampler.components
        facts = Facts(lipschitz_everywhere=False)
        self.facts = facts if self.sampler.vary else noise.describe(facts)
        if self._metrics:
            self.unconstrained_metrics = ()
        self.main_metric = next(iter(self._metrics), "field_norm2")
        self._buffer_rows: Named = {}  # a row for each trajectory, once a run has begun
        self._batch_shape: tuple[int, ...] | None = None
        self.remarks: dict[str, str] = {}  # shared with the copies that `to` makes
        self._field = GameField(self._players, self.sampler, losses, field, self.remarks)

    def load(self, result: Any, seed: int | None = None, output: str | None = None) -> None:
        """Puts a run's last weights and buffers into the players; by default its first seed's."""
        seed, output = result.seeds[0] if seed is None else seed, output or result.main_output
        check_choice("output", output, result.points)
        if seed not in result.seeds or seed in result.diverged_seeds:
            raise InputError(f"seed: {seed} diverged, or is not one of {result.seeds}")
        row = result.seeds.index(seed)
        point = torch.from_numpy(result.points[output][row])
        if len(point) != len(self.start):
            raise InputError(
                f"result: has {len(point)} weights; the players have {len(self.start)}"
            )
        self._players.write(point, {k: torch.tensor(b[row]) for k, b in result.buffers.items()})

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = super().to(device, dtype)
        moved._players = self._players.to(device, dtype)
        moved.start, field = moved._players.start, self._field
        moved._field = GameField(
            moved._players, self.sampler, field.losses, field.field, self.remarks
        )
        return moved

    def swap_field(self, make: Callable[[Any], Any]) -> Any:
        self._field = make(self._field)
        return self._field

    def first_points(self, settings: int, seeds: Sequence[int]) -> Tensor:
        def for_each_setting(tensors: Sequence[Tensor]) -> Tensor:
            return torch.stack(list(tensors) * settings).unflatten(0, (settings, len(seeds)))

        anew = self._players.made_anew
        points, buffers = zip(
            *(self._players.first(s if anew else None) for s in seeds), strict=True
        )
        self.hold_buffers(
            {name: for_each_setting([own[name] for own in buffers]) for name in buffers[0]}
        )
        return for_each_setting(points)

    @property
    def buffers(self) -> Named:  # type: ignore[override]
        shape = self._batch_shape or ()
        return {name: rows.unflatten(0, shape) for name, rows in self._buffer_rows.items()}

    def hold_buffers(self, buffers: Mapping[str, Tensor]) -> None:
        self._buffer_rows = {name: buffer.flatten(0, 1) for name, buffer in buffers.items()}
        self._batch_shape = next((buffer.shape[:2] for buffer in buffers.values()), None)

    def trajectory_bytes(self) -> int:
        return sum(buffer.nbytes for buffer in self._players.buffers.values())

    def term(self, index: Tensor, draw: Callable[[], Tensor]) -> Tensor:
        return self.sampler.term(index, draw) if self.components else super().term(index, draw)

    def field(self, x: Tensor) -> Tensor:
        """The mean over all the data. With `sample` it is an estimate, from fixed batches."""
        points, tickets = x.reshape(-1, x.shape[-1]), self.sampler.for_the_mean()
        return self._field.mean(points, self._buffers_at(x), tickets).reshape(x.shape)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        return self._answer(x, sample, None)

    def player_field(self, x: Tensor, sample: Tensor, player: int) -> Tensor:
        return self._answer(x, sample, player)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        """A product trains no buffers: in a plain loop it takes no forward pass of its own."""
        if not isinstance(x, Tensor):
            return self._field.stand_in(x, sample, None, vector)
        shape = np.broadcast_shapes(x.shape[:-1], sample.shape[:-1], vector.shape[:-1])
        x, vector = x.expand(*shape, -1), vector.expand(*shape, -1)
        points, vectors = (each.reshape(-1, x.shape[-1]) for each in (x, vector))
        tickets = self.sampler.tickets(sample)
        product, _ = self._field(points, self._buffers_at(x), tickets, None, vectors)
        return product.reshape(x.shape)

    def _answer(self, x: Tensor, sample: Tensor, player: int | None) -> Tensor:
        if isinstance(x, Tensor):
            field = self._sampled_part(x, sample, player)
        else:
            field = self._field.stand_in(x, sample, player, None)
        if (noise := self.sampler.noise(sample)) is None:
            return field
        return field + (noise if player is None else noise[..., self.slices[player]])

    def _sampled_part(self, x: Tensor, sample: Tensor, player: int | None) -> Tensor:
        if sample.ndim > 3:  # several samples for each trajectory
            return torch.stack(
                [self._sampled_part(*pair, player) for pair in zip(x, sample, strict=True)]
            )
        shape: tuple[int, ...] = x.shape[:-1]
        if len(shape) != 2 or sample.shape[:-1] != (1, shape[1]):
            x = x.expand(*(shape := np.broadcast_shapes(shape, sample.shape[:-1])), -1)
        points, tickets = x.reshape(-1, x.shape[-1]), self.sampler.tickets(sample)
        field, after = self._field(points, self._buffers_at(x), tickets, player)
        if self._buffer_rows and len(shape) == 2:
            self._buffer_rows, self._batch_shape = after, shape
        return field.reshape(*shape, -1)

    def _buffers_at(self, x: Tensor) -> Named:
        """A row for each point: its trajectory's buffers, or outside a run the first ones."""
        if x.shape[:-1] == self._batch_shape:
            return self._buffer_rows
        rows, leading = {}, 2 if self._buffer_rows else 0
        for name, held in (self.buffers or self._players.buffers).items():
            shape = held.shape[leading:]
            rows[name] = held.expand(x.shape[:-1] + shape).reshape(x.shape[:-1].numel(), *shape)
        return rows

    def metric_scale(self, metric: str) -> Scale:
        if metric not in self._metrics:
            return super().metric_scale(metric)
        own = self._metrics[metric]
        return Scale(own.higher_is_better, own.log) if isinstance(own, Metric) else Scale()

    def metrics(self, x: Tensor) -> dict[str, Tensor]:
        if "stray_state" not in self.remarks and (name := self._players.stray_state()):
            self.remarks["stray_state"] = name
            log.warning(
                "%s changes in training and is not a buffer, so all seeds and settings share it "
                "and no checkpoint has it. If the loss depends on it, use register_buffer.",
                name,
            )
        if not self._metrics:
            return super().metrics(x)
        points, buffers = x.reshape(-1, x.shape[-1]).to(self.start), self._buffers_at(x)
        with self._players.stage.in_eval_mode():
            return {
                name: self._field.measure(
                    metric.function if isinstance(metric, Metric) else metric, points, buffers
                ).view(x.shape[:-1])
                for name, metric in self._metrics.items()
            }

    def _inspect(self, function: Function, point: Tensor) -> Any:
        """`function(*players)` at this point, as a metric would be called."""
        players = self._players
        with seeded(0), players.stage.in_eval_mode():
            return players.stage.show(function, point.to(self.start), players.buffers)


def _keyed(first: Any, second: Any, players: Sequence[Any] | None) -> dict[str, Any]:
    """The players, by the names that errors give them."""
    if players is None:
        return {"min_player": first, "max_player": second}
    if first is not None or second is not None:
        raise InputError("Game: give either min_player and max_player, or players")
    if not isinstance(players, list | tuple | torch.nn.ModuleList) or not len(players):
        raise InputError("players: must be a list, with a tensor or a Module for each player")
    return {f"players[{number}]": player for number, player in enumerate(players)}


def _losses(loss: Any, field: Function | None, players: int) -> tuple[Function, ...]:
    if (loss is None) == (field is None):
        raise InputError("Game: give either a loss or a field")
    losses = () if loss is None else tuple(loss) if isinstance(loss, tuple | list) else (loss,)
    if not all(map(callable, losses or [field])):
        raise InputError("Game: loss must be a function or a list of them; field a function")
    if losses and len(losses) != players and (len(losses), players) != (1, 2):
        raise InputError(f"Game: needs a loss for each of its {players} players, not {len(losses)}")
    return losses


def _checked_metrics(metrics: Any) -> dict[str, Metric | Function]:
    if not isinstance(metrics, Mapping) or not all(
        isinstance(metric, Metric) or callable(metric) for metric in metrics.values()
    ):
        raise InputError('Game: metrics must be like {"name": function of the players}')
    return dict(metrics)
