import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.domain import Player
from saddlelab.core.errors import InputError, check_choice, check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.linear import as_linear_map, spectral_norm
from saddlelab.core.power import Power
from saddlelab.core.problem import Hints, Measure, Problem, lipschitz_estimate
from saddlelab.core.scales import Scale
from saddlelab.problems.closed_form import ClosedForm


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

    Mirror steps use the dilated entropy, with equal weights. The tree's passes run on one core of
    the CPU, whatever the run's device.
    """

    name = "game_tree"
    title = "game tree"
    main_metric = "gap"
    hints = Hints(output="average")
    compiles = False
    sets: Sequence[Any]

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
        self.files_read = {
            "game": Path(name) for name in re.findall(r"filename=([^,)]+)", str(game))
        }
        self.sampler = self._plays = Plays(tree, sampling, int(batch))
        self.sets = [own.treeplex() for own in tree.decisions]
        self.split = self.sets[0].size
        self.start = torch.cat([own.play(torch.ones(own.size).double()) for own in self.sets])
        self._span = float(np.ptp(tree.numbers[1]))
        self.facts = Facts(
            lazy(self._beta), variance=None if sampling else 0.0, monotone=True, constrained=True
        )
        self.metrics = {"gap": Measure(_bounds), "value": Measure(_bounds, Scale())}

    def _beta(self) -> float:
        return spectral_norm(as_linear_map("problem.game", self._matrix)) or 1.0

    def stepsizes(self) -> dict[str, Power]:
        beta, largest = lipschitz_estimate(self), float(abs(self._matrix).max()) or 1.0
        steps = {"dseg": 0.9 / beta, "eg_average": 0.9 / beta, "og": 0.45 / beta}
        steps |= {"mirror_prox": 0.9 / largest, "omwu": 0.45 / largest}
        decay = 0.5 if self.sampler.width else 0.0
        return {name: Power(step, step, decay, decay, 99.0) for name, step in steps.items()}

    def field(self, x: Tensor) -> Tensor:
        return torch.cat([self._plays.losses(x, None, player) for player in (0, 1)], -1)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        return torch.cat([self._plays.losses(x, sample, player) for player in (0, 1)], -1)

    def player_field(self, x: Tensor, sample: Tensor, player: Player) -> Tensor:
        return self._plays.losses(x, sample, player.number)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return -self.field(vector)

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        return {"game_tree": self._note}


def _bounds(problem: Problem, x: Tensor) -> dict[str, Tensor]:
    domain, field = problem.domain, problem.operator.field(x)
    parts = zip(domain.players, domain.split(field), strict=True)
    best = torch.cat([player.geometry.best_response(own) for player, own in parts], -1)
    gap, loss = (field * (x - best)).sum(-1), domain.split(field * x)[0].sum(-1)
    return {"gap": gap.clamp(0.0), "value": -loss}
