import math
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.domain import Domain, Player
from saddlelab.core.errors import InputError, check_choice, check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.linear import as_linear_map, spectral_norm
from saddlelab.core.power import Power
from saddlelab.core.problem import Hints, Measure, Problem, lipschitz_estimate
from saddlelab.core.scales import Scale
from saddlelab.problems.closed_form import ClosedForm
from saddlelab.problems.games.matrix_game import averaging_stepsizes

_TRIED = 32  # calls, and plays in each, that measure the noise


class GameTree(ClosedForm):
    """A two-player zero-sum game with perfect recall, in sequence form.

    `game` is an OpenSpiel game, or its name with any parameters, as in
    `"liars_dice(dice_sides=4)"`. `kuhn_poker` and `leduc_poker` run without OpenSpiel. Simultaneous
    moves are taken in turn, and the payoffs may sum to any constant.

    A player has a coordinate for each sequence of their own actions, which is the chance that they
    choose all of them. The first is the empty sequence. The first player's loss is then xᵀAy, for a
    sparse A. The start plays uniformly at each decision.

    The main metric, `gap`, is OpenSpiel's NashConv, which is twice its exploitability. `value` is
    what the first player wins. The main output is `average`.

    With `sampling`, a call is an unbiased estimate from `batch` plays for each player. In a play,
    chance and the other player each draw their moves. `external` follows every action of the
    player's own. `outcome` draws those too, uniformly in six cases out of ten. A call with one play
    thus samples what an iteration of OpenSpiel's Monte Carlo CFR does.

    Mirror steps use the dilated entropy, with equal weights. The default stepsizes follow those of
    `matrix_game`, and are cut as far as the noise at the start calls for. The tree's passes run on
    one core of the CPU, whatever the run's device.
    """

    name = "game_tree"
    title = "game tree"
    main_metric = "gap"
    hints = Hints(output="average", untuned="dcfr")
    compiles = False
    sets: Sequence[Any]
    sampler: Any  # a `Plays`, whose module loads late

    def __init__(
        self,
        game: Any = "leduc_poker",
        *,
        sampling: str | None = None,
        batch: int = 1,
        max_nodes: int = 5_000_000,
    ) -> None:
        if sampling is not None:
            check_choice("problem.sampling", sampling, ("external", "outcome"))
        check_number("problem.batch", batch, at_least=1, at_most=10**9, whole=True)
        check_number("problem.max_nodes", max_nodes, at_least=1, below=2**32, whole=True)
        if batch != 1 and not sampling:
            raise InputError("problem.batch: needs problem.sampling=external or outcome")
        from saddlelab.trees import open_spiel
        from saddlelab.trees.losses import Plays
        from saddlelab.trees.poker import POKERS
        from saddlelab.trees.tree import read_tree

        rules = POKERS.get(game) if isinstance(game, str) else None
        game = game if rules else open_spiel.load_game(game)
        tree = read_tree(rules or game, int(max_nodes))
        self._note, self._matrix = open_spiel.note_on(game, tree), tree.matrix
        self.title = str(game).partition("(")[0].replace("_", " ")
        file = re.search(r"filename=([^,)]+)", str(game))
        self.files_read = {"game": Path(file[1])} if file else {}
        self.sampler = Plays(tree, sampling, int(batch))
        self.sets = [own.treeplex() for own in tree.decisions]
        self.split = self.sets[0].size
        self.start = torch.cat([own.play(torch.ones(own.size).double()) for own in self.sets])
        self.facts = Facts(
            lazy(self._beta), variance=None if sampling else 0.0, monotone=True, constrained=True
        )
        self.metrics = {"gap": Measure(_bounds), "value": Measure(_bounds, Scale())}

    def _beta(self) -> float:
        return spectral_norm(as_linear_map("problem.game", self._matrix)) or 1.0

    @cached_property
    def _way_over_noise(self) -> float:
        """At the start: the distance to the best responses, over a call's standard deviation."""
        if not self.sampler.width:
            return math.inf
        x, field, plays = self.start, self.field(self.start), self.sampler.in_batches_of(_TRIED)
        samples = torch.arange(2.0 * _TRIED).reshape(-1, 2)
        errors = (torch.cat([plays.losses(x, own, p) for p in (0, 1)]) - field for own in samples)
        variance = sum(float(error.square().sum()) for error in errors) / self.sampler.batch
        way = float((_best_responses(self.domain, field) - x).norm())
        return way / variance**0.5 if way and variance else math.inf

    def stepsizes(self) -> dict[str, Power]:
        # The noise's factors were chosen on Kuhn and Leduc poker, and a small Liar's Dice.
        beta = max(lipschitz_estimate(self), 7 / self._way_over_noise)
        largest = max(float(abs(self._matrix).max()) or 1.0, 0.5 / self._way_over_noise)
        known = averaging_stepsizes(beta, largest, noisy=bool(self.sampler.width))
        return known | {"pdhg": known["dseg"]}

    def field(self, x: Tensor) -> Tensor:
        return self._both(x, None)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        return self._both(x, sample)

    def _both(self, x: Tensor, sample: Tensor | None) -> Tensor:
        return torch.cat([self.sampler.losses(x, sample, player) for player in (0, 1)], -1)

    def player_field(self, x: Tensor, sample: Tensor, player: Player) -> Tensor:
        return self.sampler.losses(x, sample, player.number)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return -self.field(vector)

    def bounds(self, x: Tensor) -> list[float]:
        """On the value. Each player's strategy guarantees them one of the two."""
        field = self.field(x)
        first, second = self.domain.split(field * _best_responses(self.domain, field))
        return sorted([-float(first.sum()), float(second.sum())])

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        return {"game_tree": self._note}


def _best_responses(domain: Domain, field: Tensor) -> Tensor:
    parts = zip(domain.players, domain.split(field), strict=True)
    return torch.cat([player.geometry.best_response(own) for player, own in parts], -1)


def _bounds(problem: Problem, x: Tensor) -> dict[str, Tensor]:
    domain, field = problem.domain, problem.operator.field(x)
    best = _best_responses(domain, field)
    gap, loss = (field * (x - best)).sum(-1), domain.split(field * x)[0].sum(-1)
    return {"gap": gap.clamp(0.0), "value": -loss}
