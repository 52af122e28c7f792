from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from saddlelab.core.arrays import Array, as_operator, as_vector, instance_generator, suits_an_svd
from saddlelab.core.domain import Player
from saddlelab.core.errors import InputError, check_choice, printable
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.linear import bilinear_field, extremes, shifted, spectral_norm, times
from saddlelab.core.noise import LAWS, Noise
from saddlelab.core.power import Power
from saddlelab.core.problem import RESIDUAL2, Hints, Measure, Problem, lipschitz_estimate
from saddlelab.core.scales import Scale
from saddlelab.core.sets import Simplex
from saddlelab.problems.closed_form import ClosedForm
from saddlelab.problems.games.kuhn_poker import kuhn_payoffs

NAMED_PAYOFFS = ("kuhn_poker", "random")
_RANDOM_SIDE = 20
# A printed strategy has its likeliest actions only.
_SHOWN_ACTIONS, _SHOWN_CHANCE, _LABEL_LENGTH = 6, 0.005, 30
_TRACE = 0.25  # of an even share
_ROUNDING = 1e-13  # of the payoffs' range; a smaller value is 0
_FAR = 16  # ranges from zero; beyond that, the payoffs' level would take the digits of a step


@dataclass(frozen=True)
class Payoffs:
    """A matrix, with what its source says of it."""

    values: Any
    row_labels: Sequence[str] = ()
    column_labels: Sequence[str] = ()
    row_player: str | None = None


class MatrixGame(ClosedForm):
    """The row player minimises xᵀAy and the column player maximises it, over mixed strategies.

    The main metric is the duality gap, `gap` = max(xᵀA) − min(Ay), and `value` is xᵀAy. The main
    output is `average`, and the default start is uniform. A DataFrame's labels name the actions.
    A sparse matrix or a `LinearOperator` is kept as it is. An operator's range of payoffs, which
    sets the default noise and mirror steps, is taken from at most 256 of its columns.

    Kuhn poker has 27 × 64 pure strategies, and its first player loses 1/18 a hand.
    `payoff="random"` is a 20 × 20 standard normal matrix. With `noise="actions"`, each player sees
    the payoffs against one action drawn from the other's strategy.

    By default `dseg` and `eg` take gamma = eta = 0.9 / beta, and `og` half that. `mirror_prox`
    takes 1.8 over the payoffs' range, and `omwu` half that. Under noise all decay as 1/sqrt(t).
    """

    name = "matrix_game"
    title = "matrix game"
    main_metric = "gap"
    hints = Hints(output="average")
    sets = (Simplex(), Simplex())
    sampler: Noise
    tabular = True

    def __init__(
        self,
        payoff: Array | Payoffs | str = "kuhn_poker",
        *,
        row_player: str | None = None,
        seed: int = 0,
        start: Array | None = None,
        sigma: float | None = None,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        check_choice("problem.noise", noise, (*LAWS, "actions"))
        table = _as_payoffs(payoff, seed)
        self.row_player = (table.row_player or "min") if row_player is None else row_player
        check_choice("problem.row_player", self.row_player, ("min", "max"))
        self.labels = (table.row_labels, table.column_labels)
        matrix = as_operator("problem.payoff", table.values)
        self.compiles = suits_an_svd(matrix)
        # From here on it is what the row player loses.
        self.payoff = matrix = -matrix if self.row_player == "max" else matrix
        self.split, size = matrix.shape[0], sum(matrix.shape)
        self._by_actions = noise == "actions"
        if self._by_actions and sigma is not None:
            raise InputError("problem.sigma: plays no part when the noise comes from actions")
        self.start = as_vector("problem.start", start, torch.zeros(size, dtype=torch.float64))
        self.start = self.domain.project(self.start)
        least, greatest = extremes(matrix)
        self.span = span = greatest - least
        self.level = least + span / 2 if abs(least + span / 2) > _FAR * span else 0.0
        self._shifted = shifted(matrix, -self.level) if self.level else None
        self.sampler = (
            Noise(2, 2, 12**-0.5, law="uniform")  # two numbers from −1/2 to 1/2
            if self._by_actions
            else Noise(size, size, span / 10 if sigma is None else sigma, 0.0, noise, df)
        )
        facts = self.sampler.describe(Facts(lazy(self._beta), monotone=True, constrained=True))
        self.facts = facts.but(variance=None) if self._by_actions else facts
        # The game's value is neither good when low nor when high.
        self.metrics = {"gap": Measure(_bounds), "value": Measure(_bounds, Scale())} | RESIDUAL2

    @property
    def centred(self) -> Any:
        """The payoffs less their `level`, which has no say in the strategies."""
        return self.payoff if self._shifted is None else self._shifted

    def _beta(self) -> float:
        """Only differences within a simplex count. The span stands in if there are none."""
        matrix: Any = self.centred
        if not suits_an_svd(matrix):
            return max(spectral_norm(matrix, centred=True), self.span / 2) or 1.0
        centred = matrix - matrix.mean(0) - matrix.mean(1, keepdim=True) + matrix.mean()
        return max(float(torch.linalg.matrix_norm(centred, 2)), self.span / 2) or 1.0

    def stepsizes(self) -> dict[str, Power]:
        # In the norm that suits a mirror step, the Lipschitz constant is the largest entry.
        beta, largest = lipschitz_estimate(self), self.span / 2 or 1.0
        return averaging_stepsizes(beta, largest, noisy=bool(self.sampler.width))

    def field(self, x: Tensor) -> Tensor:
        return bilinear_field(x, self.centred)

    def player_field(self, x: Tensor, sample: Tensor, player: Player) -> Tensor:
        if self.sampler.width:
            return super().player_field(x, sample, player)
        rows, columns = self.domain.split(x)
        if player.number:
            return -times(rows, self.centred)
        return times(columns, self.centred, transposed=True)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        if self._by_actions:
            rows, columns = self.domain.split(x)
            drawn = _action(rows, sample[..., :1]), _action(columns, sample[..., 1:])
            return bilinear_field(torch.cat(drawn, -1), self.centred)
        return self.field(x) + sample if self.sampler.width else self.field(x)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        return -self.field(vector)

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        row, column = ("max", "min") if self.row_player == "max" else ("min", "max")
        lines = [
            f"The row player {row}imises and the column player {column}imises; "
            f"problem.row_player={column} swaps them."
        ]
        mean = self.domain.project(x.mean(0))
        sides = self.labels, self.domain.split(mean), self.domain.split(self.field(mean))
        for kind, labels, strategy, losses in zip(("Row", "Column"), *sides, strict=True):
            # An average keeps a trace of every action, so a small weight must outweigh its regret.
            played = strategy * self.span * len(strategy) ** 0.5 / 4 > losses - losses.min()
            played |= strategy * len(strategy) > _TRACE
            details = [f"mean of {len(x)} seeds"] * (len(x) > 1) + ["counted from 0"] * (not labels)
            heading = f"{kind}s played" + f" ({', '.join(details)})" * bool(details)
            lines.append(f"{heading}: {_described(strategy.tolist(), played.tolist(), labels)}")
        lines.append(self.value_in_words(self.bounds(mean)))
        if self.sampler.width and not self._by_actions:
            lines.append(
                f"Noise with a standard deviation of {self.sampler.sigma:.3g} was added to the "
                "payoffs, so the strategies may be far off. problem.sigma=0 adds none, and "
                "`saddlelab solve FILE` gives the exact strategies."
            )
        return {"findings": "\n".join(lines)}

    def bounds(self, x: Tensor) -> list[float]:
        """On the value. Each player's strategy guarantees them one of the two."""
        against_columns, against_rows = self.domain.split(self.field(x))
        sign, ends = -1 if self.row_player == "max" else 1, (against_columns, against_rows)
        return sorted(sign * (self.level + float(v)) for v in (ends[0].min(), -ends[1].min()))

    def value_in_words(self, bounds: Sequence[float]) -> str:
        low, high = (v if abs(v) > _ROUNDING * self.span else 0.0 for v in bounds)
        more = len(f"{abs(self.level) / self.span:.0f}") if self.level and self.span else 0
        for digits in range(min(6 + more, 15), min(11 + more, 16)):
            if (ends := [f"{v:.{digits}g}" for v in (low, high)])[0] != ends[1]:
                return f"The game's value is between {ends[0]} and {ends[1]}."
        return f"The game's value is {ends[0]}."


def averaging_stepsizes(beta: float, for_mirrors: float, *, noisy: bool) -> dict[str, Power]:
    """From two Lipschitz constants. An average wants equal stepsizes, which decay as 1/sqrt(t)."""
    steps = {"dseg": 0.9 / beta, "eg_average": 0.9 / beta, "og": 0.45 / beta}
    steps |= {"mirror_prox": 0.9 / for_mirrors, "omwu": 0.45 / for_mirrors}
    decay = 0.5 if noisy else 0.0
    return {name: Power(step, step, decay, decay, 99.0) for name, step in steps.items()}


def _bounds(problem: Problem, x: Tensor) -> dict[str, Tensor]:
    game: Any = problem.operator
    against_columns, against_rows = problem.domain.split(game.field(x))
    gap = (-against_rows).amax(-1) - against_columns.amin(-1)
    value = (problem.domain.split(x)[0] * against_columns).sum(-1) + game.level
    return {"gap": gap.clamp(0.0), "value": -value if game.row_player == "max" else value}


def _as_payoffs(payoff: Any, seed: int) -> Payoffs:
    if isinstance(payoff, str):
        check_choice("problem.payoff", payoff, NAMED_PAYOFFS)
        if payoff == "kuhn_poker":
            return Payoffs(kuhn_payoffs())
        random = instance_generator(_RANDOM_SIDE, seed)
        return Payoffs(random.standard_normal((_RANDOM_SIDE, _RANDOM_SIDE)))
    if hasattr(payoff, "columns"):  # a DataFrame
        return Payoffs(payoff, _labels(payoff.index), _labels(payoff.columns))
    return payoff if isinstance(payoff, Payoffs) else Payoffs(payoff)


def _labels(index: Any) -> list[str]:
    return [] if list(index) == list(range(len(index))) else list(map(str, index))


def _described(strategy: list[float], played: list[bool], labels: Sequence[str]) -> str:
    likeliest = sorted(range(len(strategy)), key=lambda action: -strategy[action])
    shown = [action for action in likeliest[:_SHOWN_ACTIONS] if strategy[action] >= _SHOWN_CHANCE]
    parts = []
    for action in shown or likeliest[:1]:
        label = printable(labels[action]) if labels else ""
        label = label if len(label) <= _LABEL_LENGTH else f"{label[: _LABEL_LENGTH - 3]}..."
        parts.append(f"{label or action} ({strategy[action]:.1%})")
    others = likeliest[len(parts) :]
    if (rest := sum(strategy[action] for action in others)) >= _SHOWN_CHANCE:
        count = sum(played[action] for action in others)
        parts.append(f"{count:,} more ({rest:.1%} in all)" if count else f"others ({rest:.1%})")
    return ", ".join(parts)


def _action(strategy: Tensor, chance: Tensor) -> Tensor:
    """One-hot: the first action at which the running sum passes `chance` + 1/2."""
    one = torch.ones_like(strategy)
    passed = torch.where(strategy.cumsum(-1) > chance + 0.5, one, 0 * one)
    return torch.where(passed.cumsum(-1) == 1, one, 0 * one)
