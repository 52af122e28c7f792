import numpy as np
import torch
from torch import Tensor

from saddlelab.core.arrays import Array, as_vector
from saddlelab.core.errors import check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.power import Power
from saddlelab.core.problem import Measure
from saddlelab.data.examples import Examples, Label, Name, Names
from saddlelab.data.minibatches import Minibatches
from saddlelab.data.tables import Table, columns_of, standardised
from saddlelab.problems.closed_form import ClosedForm
from saddlelab.problems.tasks.scorer import error_chance, in_blocks, times, total
from saddlelab.problems.tasks.task import decaying_stepsizes, measured


class RobustLogistic(ClosedForm):
    """L(w, δ) = mean log(1 + exp(−(y·wᵀx − wᵀδ))) + l2/2·|w|² − penalty/2·|δ|².

    The attack δ moves every example towards the other class. For a linear model, that is the worst
    ℓ2 attack of radius |δ|. A point is (weights, intercept, δ). Every row trains, with standardised
    features.

    Where V = 0, l2·|w|² ≤ 0.279, and L is concave in δ while |w|² < 4·penalty. So if l2·penalty ≥
    0.07, there is exactly one saddle point, whatever the table. Below that, a point where the field
    vanishes need not be a saddle.

    The metrics are `field_norm2`; `loss`, which is the mean logistic loss under the attack; and
    `error_rate`, on the rows as they are.
    """

    name = "robust_logistic"
    title = "robust logistic"
    main_metric = "field_norm2"
    split: int

    def __init__(
        self,
        data: Table = "breast_cancer",
        *,
        target: Name | None = None,
        positive: Label = None,
        drop: Names = None,
        categorical: Names = None,
        missing: str = "refuse",
        penalty: float = 0.75,
        l2: float = 0.1,
        batch: int | None = 32,
        start: Array | None = None,
    ) -> None:
        check_number("problem.penalty", penalty, above=0)
        check_number("problem.l2", l2, above=0)
        self.penalty, self.l2 = float(penalty), float(l2)
        columns = columns_of(data)
        target = list(columns)[-1] if target is None else target
        examples = Examples(columns, target, drop=drop, categorical=categorical, missing=missing)
        signs, (features, coding) = examples.signs(positive), examples.coded()
        self.reading = examples.describe(coding)
        with_intercept = np.column_stack([standardised(features), np.ones(len(features))])
        # The loss sees an example only as y·x.
        rows = signs[:, None] * with_intercept
        self.rows = torch.from_numpy(rows)
        self.split = rows.shape[1]
        origin = torch.zeros(2 * self.split - 1, dtype=torch.float64)
        self.start = as_vector("problem.start", start, origin)
        self.sampler = Minibatches(rows, batch)
        self.facts = Facts(
            variance=None if batch else 0.0,
            lipschitz_everywhere=False,
            lipschitz=lazy(self._lipschitz, batch),
        )
        self.metrics = dict.fromkeys(("loss", "error_rate"), Measure(measured))
        self.metrics = {"field_norm2": Measure(measured, unconstrained=True)} | self.metrics

    def _lipschitz(self, batch: int | None) -> float:
        # A small batch is more curved than the table, by about a row's |x|² / batch.
        rows = self.rows.numpy()
        spread = np.linalg.eigvalsh(rows.T @ rows / len(rows))[-1] + self.split / (batch or np.inf)
        return float(spread / 4 + max(self.l2, self.penalty) + 0.5)

    def stepsizes(self) -> dict[str, Power]:
        # The error falls as 1/t once t·eta_t clears the inverse of the weakest curvature.
        return decaying_stepsizes(self, 1.5 / min(self.l2, self.penalty))

    def _batch(self, sample: Tensor | None) -> Tensor:
        if sample is None or not self.sampler.width:
            return self.rows
        return sample.reshape(*sample.shape[:-1], -1, self.split)

    def _players(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """w, w without its intercept, and δ."""
        return x[..., : self.split], x[..., : self.split - 1], x[..., self.split :]

    def _margins(self, x: Tensor, rows: Tensor) -> Tensor:
        w, weights, delta = self._players(x)
        return times(w, rows.mT) - total(weights * delta)

    def field(self, x: Tensor) -> Tensor:
        return self.sampled_field(x, None)

    def sampled_field(self, x: Tensor, sample: Tensor | None) -> Tensor:
        (w, weights, delta), rows = self._players(x), self._batch(sample)
        slopes = error_chance(self._margins(x, rows)) * (1 / rows.shape[-2])
        slope, plain = total(slopes), self.l2 * w - times(slopes, rows)
        return _join(plain, slope * delta, self.penalty * delta - slope * weights)

    def vjp(self, x: Tensor, sample: Tensor, vector: Tensor) -> Tensor:
        (_, weights, delta), (u, u_weights, v) = self._players(x), self._players(vector)
        rows = self._batch(sample)
        chances, share = error_chance(self._margins(x, rows)), 1 / rows.shape[-2]
        change = times(u, rows.mT) - total(u_weights * delta) + total(v * weights)
        bends = chances * (1 - chances) * change * share
        slope, bend = total(chances) * share, total(bends)
        attacker = self.penalty * v + slope * u_weights - bend * weights
        return _join(self.l2 * u + times(bends, rows), -bend * delta - slope * v, attacker)

    def measure(self, x: Tensor) -> dict[str, Tensor]:
        return in_blocks(self._metrics, x, len(self.rows))

    def _metrics(self, x: Tensor) -> dict[str, Tensor]:
        w = x[..., : self.split]
        return {
            "field_norm2": self.field(x).square().sum(-1),
            "loss": -torch.nn.functional.logsigmoid(self._margins(x, self.rows)).mean(-1),
            "error_rate": (~(w @ self.rows.T > 0)).to(x.dtype).mean(-1),
        }


def _join(plain: Tensor, from_attack: Tensor, attacker: Tensor) -> Tensor:
    """The attack adds to every entry of `plain` but the intercept."""
    return torch.cat([plain[..., :-1] + from_attack, plain[..., -1:], attacker], -1)
