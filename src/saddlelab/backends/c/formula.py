"""A game that is small enough for its whole step to run in C, as the closed-form games do.

C cannot call the user's `sample`. So the batch's numbers are drawn beforehand, and appended to the
engine's sample.
"""

from typing import Any

import torch
from torch import Tensor

from saddlelab.backends.c.scalars import Scalars
from saddlelab.backends.c.symbol import Symbol
from saddlelab.backends.traced.ahead import Ahead
from saddlelab.backends.traced.game import SurveyedGame
from saddlelab.core.errors import Refusal
from saddlelab.game.operator import NoisyGame

MOST_COORDINATES = 200


class Formula(NoisyGame):
    """Its points are `Symbol`s. Raises `Refusal` if the game is no such formula."""

    def __init__(self, game: SurveyedGame) -> None:
        if game.operator.autograd.players.buffers:
            raise Refusal("its buffers")
        self._game, self.sampler, self.ahead = game, game.operator.sampler, Ahead(game)
        self._scalars: dict[tuple[int | None, bool], Scalars] = {}
        self._written(None, vector=False)

    def with_numbers(self, samples: Tensor) -> Tensor:
        parts = self.ahead(samples)
        for part in (part for part in parts if not part.is_floating_point()):
            if not part.to(samples.dtype).to(part.dtype).equal(part):
                raise Refusal("a batch with whole numbers that the run's dtype cannot hold")
        rows = [part.reshape(*samples.shape[:-1], -1).to(samples.dtype) for part in parts]
        return torch.cat([samples, *rows], -1) if rows else samples

    def _written(self, player: int | None, vector: bool) -> Scalars:
        if (player, vector) not in self._scalars:
            trace, point = self.ahead.trace_of(player, vector), self._game.point
            inputs: list[Any] = [*[point.shape] * (1 + vector), *self.ahead.shared]
            inputs += [*(part.shape for part in self.ahead.example), *trace.constants]
            self._scalars[player, vector] = Scalars(trace.graph, inputs, point.dtype)
        return self._scalars[player, vector]

    def _ask(self, x: Symbol, sample: Symbol, player: int | None, vector: Any) -> Any:
        scalars, program = self._written(player, vector is not None), x.program
        if sample.shape[-1] != self.sampler.width + self.ahead.width:
            raise Refusal("a sample that it keeps for a later step")
        numbers = [sample[..., self.sampler.width :]] if self.ahead.width else []
        views = [each.stored() for each in (x, *([] if vector is None else [vector]), *numbers)]
        if any(len(view.shape) != 3 for view in views):
            raise Refusal("a call at several points for each trajectory")
        result = program.buffer((*program.batch, len(scalars.results)))
        with program.loops(program.batch) as tile:
            given = [view.at([*tile, str(i)]) for view in views for i in range(view.shape[-1])]
            program.lines += [f"const vec v{n} = SPREAD({text});" for n, text in enumerate(given)]
            program.lines += scalars.lines
            for index, name in enumerate(scalars.results):
                program.lines.append(f"{result.at([*tile, str(index)])} = {name};")
        return Symbol(program, [result])
