"""A user's metric for many trajectories at once, where vmap can take it and it has no effects."""

import math
import warnings

import torch
from torch import Tensor
from torch.func import vmap

from saddlelab.core.generators import seeded
from saddlelab.core.watch import Watch
from saddlelab.engine.games.costs import Cost
from saddlelab.game.operator import Function, scalar
from saddlelab.game.players import Named, Players


class BatchedMetric:
    def __init__(self, function: Function, players: Players) -> None:
        self._function, self._players = function, players
        self._watch: Watch | None = None
        self._at_once: int | None = None  # 1 leaves it to a loop

    def __call__(self, points: Tensor, buffers: Named) -> Tensor | None:
        """Call it in eval mode. None, from then on, if it cannot be batched."""
        if self._at_once == 1:
            return None
        if self._watch is None or self._watch.changed():
            self._watch = Watch(self._function, players=self._players.stage.team)
        sound = points.sum(-1).isfinite()
        points = torch.where(sound[:, None], points, self._players.start)
        try:
            with self._watch.trial(), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of operators that vmap loops over
                if self._at_once is None:
                    with Cost() as cost:
                        self._rows(points, buffers, slice(1))
                    self._at_once = cost.rows_at_once(points)
                firsts = range(0, len(points), self._at_once)
                parts = [self._rows(points, buffers, slice(i, i + self._at_once)) for i in firsts]
        except Exception:  # the loop shows a mistake as it is
            self._at_once = 1
            return None
        return torch.where(sound, torch.cat(parts).to(points), math.nan)

    def _rows(self, points: Tensor, buffers: Named, rows: slice) -> Tensor:
        def measure(point: Tensor, own: Named) -> Tensor:
            value, _ = self._players.stage.call(self._function, self._players.pieces(point), own)
            return scalar(self._function, value).reshape(())

        with seeded(0), torch.no_grad():
            own = {name: buffer[rows] for name, buffer in buffers.items()}
            return vmap(measure, randomness="same")(points[rows], own)
