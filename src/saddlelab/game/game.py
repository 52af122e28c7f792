"""A problem made of the user's own players and losses, with its field from autograd."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.errors import InputError, check_choice, check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.generators import seeded
from saddlelab.core.noise import Noise
from saddlelab.core.operator import jacobian_norm
from saddlelab.core.problem import FIELD_NORM2, Measure, Problem
from saddlelab.core.scales import Scale
from saddlelab.game.autograd import Autograd, Function
from saddlelab.game.batches import Batches
from saddlelab.game.chain import Chain
from saddlelab.game.metric import Metric
from saddlelab.game.operator import GameOperator, OfPlayers
from saddlelab.game.players import Maker, Player, Players
from saddlelab.game.rows import Rows


class Game(Problem):
    """A problem of your own: players, a loss, and data. Autograd gives the field.

    - `min_player`, `max_player`: each is a tensor or a Module. Give a function that makes one, and
      each seed starts from its own weights. Parameters with `requires_grad=False` stay fixed.
    - `players`: a list of any length, in place of those two.
    - `loss(*players, batch)`: one number, which the first of two players lowers and the second
      raises. With a list of functions, each player lowers their own.
    - `field(*players, batch)`: in place of `loss`, a tensor for each parameter, in order. Every
      player steps against it.
    - `data`, `batch_size`: tensors with a row for each example, in any nesting, or a map-style
      Dataset. Batches are drawn with replacement. With no `batch_size`, a batch is all the rows.
    - `sample()`: draws a batch. With `data` it is `sample(rows)`, and adds to one. Use the global
      generators of torch, NumPy or `random`, which are seeded so that a batch can be drawn again. A
      batch must not depend on earlier ones, other than through `state`.
    - `state`: makes the batches a Markov chain. It is the chain's first state, or a function that
      draws one for each seed. `sample(state)` then returns a batch and the next state. A state is
      numbers, arrays or tensors, in any nesting, and keeps its shapes and types. Each fresh sample
      moves the seed's chain one step on. `sample` is called ahead of the run, and again for each
      use of a batch, so it cannot depend on the players.
    - `sigma`: the standard deviation of Gaussian noise on each coordinate of the field.
    - `metrics`: a dict of `Metric`s, the main one first. The default is |V|² over all the data.
      With `sample`, that is taken on 8 or more fixed draws, whose noise keeps it above 0.

    A run trains copies of the players, with their hooks. A module that reaches the original through
    a hook or a lambda over `self` is refused. So is a kept tensor that shares its memory with a
    weight or a changing buffer. Tie two weights by assigning the same Parameter. A NumPy view of a
    weight goes unnoticed, and keeps its first value.

    Each trajectory has its own buffers, such as BatchNorm's statistics. Each oracle call trains
    them, once for each loss, while metrics and Jacobian products leave them alone. An averaged
    output is measured with the last iterate's buffers.

    With `data` and no `sigma`, the game is a finite sum, whose terms are the batches of one fixed
    shuffle. A short last batch is weighted by its rows, which takes the loss to be a mean. What
    `sample` or dropout draws is still fresh each time, so `svre` does not remove that noise.
    """

    operator: GameOperator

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
        state: Any = None,
        sigma: float = 0.0,
        metrics: Mapping[str, Metric | Function] | None = None,
    ) -> None:
        self._players = Players(_keyed(min_player, max_player, players))
        self.players, self.domain = self._players.given, self._players.domain
        if len(self.players) == 2:
            self.min_player, self.max_player = self.players
        losses = _losses(loss, field, len(self.players))
        self.metrics = _measures({} if metrics is None else metrics) or FIELD_NORM2
        if data is None and batch_size is not None:
            raise InputError("Game: batch_size needs data")
        if state is not None and (sample is None or data is not None):
            raise InputError("Game: state needs sample(state), which picks any rows of data itself")
        check_number("sigma", sigma, at_least=0, below=1e100)

        self.name, self.start = getattr(self, "name", "custom"), self._players.start
        noise = Noise(len(self.start), len(self.start), sigma)
        rows = None if data is None else Rows(data, batch_size)
        sampler = Batches(
            rows, sample, noise, Chain(sample, state) if sample and state is not None else None
        )
        self.operator = GameOperator(Autograd(self._players, losses, field), sampler)
        guess = lazy(jacobian_norm, self.operator, self.start)
        facts = Facts(lipschitz_everywhere=False, lipschitz=guess)
        self.facts = facts if sampler.vary else noise.describe(facts)
        self.main_metric = next(iter(self.metrics))

    def load(self, result: Any, seed: int | None = None, output: str | None = None) -> None:
        """Puts a run's last weights and buffers into the players; by default its first seed's.

        A game always starts from the weights that it was made with. To go on from loaded ones, make
        a new `Game` of those players.
        """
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


def _measures(metrics: Any) -> dict[str, Measure]:
    if not isinstance(metrics, Mapping) or not all(
        isinstance(metric, Metric) or callable(metric) for metric in metrics.values()
    ):
        raise InputError('Game: metrics must be like {"name": function of the players}')
    return {
        name: Measure(OfPlayers(own.function), Scale(own.higher_is_better, own.log))
        if isinstance(own, Metric)
        else Measure(OfPlayers(own), Scale())
        for name, own in metrics.items()
    }
