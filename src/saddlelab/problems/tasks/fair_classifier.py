from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from saddlelab.core.errors import InputError, check_choice, check_number, counted
from saddlelab.core.power import Power
from saddlelab.core.sets import Box, NonNegative
from saddlelab.data.dataset import Dataset
from saddlelab.data.examples import Name, Names
from saddlelab.data.tables import SYNTHETIC, Columns, Table
from saddlelab.problems.tasks.scorer import error_chance
from saddlelab.problems.tasks.task import Rows, Task, accuracies, decaying_stepsizes

_TOLERANCE = 0.005
_FINEST_JUMP = 0.01  # a rate that moves so finely is never a small stratum's
_CAP, _NO_CAP = 5, 1e6  # on a multiplier; the first times its stratum's share of the rows
# The rows among which each compares the groups' rates: all, or those of one class.
_AMONG: dict[str, list[Any]] = {
    "demographic_parity": [None],
    "equal_opportunity": [1],
    "equalized_odds": [0, 1],
}
_RATES = {None: "positive rate", 0: "false positive rate", 1: "true positive rate"}


class FairClassifier(Task):
    """L(w, λ) = loss(w) + l2/2·|w|² + Σ λ_gh · (rate_g − rate_h − bound), with λ ≥ 0.

    rate_g is the share of group g that is predicted positive. `demographic_parity` takes it over
    all the group's rows, and `equal_opportunity` over its positive ones. `equalized_odds` bounds
    both that and the share among its negative rows. A rate has no gradient, so the model sees a
    sigmoid in its place, while λ answers to the true rates (Cotter et al., 2019).

    The main metric, `penalised_error`, is the error rate plus what the largest gap between two
    rates exceeds the bound by. The others are `gap` and `accuracy`.

    The game is not convex. A run that misses its bound names the groups that prevent it. It also
    says if a group is too small for the bound to mean much, or if the bound leaves the model little
    better than a constant prediction.
    """

    name = "fair_classifier"
    title = "fair classifier"
    passes_keywords_on = True
    judged_by = "penalised_error"
    has_objective = False
    sets: Any = (None, NonNegative())

    def __init__(
        self,
        data: Table | Dataset = SYNTHETIC,
        *,
        bound: float = 0.02,
        constraint: str = "demographic_parity",
        batch: int | None = 256,
        **settings: Any,
    ) -> None:
        check_number("problem.bound", bound, at_least=0, at_most=1)
        check_choice("problem.constraint", constraint, _AMONG)
        self.bound, self.constraint = float(bound), constraint
        super().__init__(data, batch=batch, **settings)

    def _usual_groups(self, columns: Columns, target: Name) -> Names:
        if (found := super()._usual_groups(columns, target)) is None:
            names = ", ".join(list(columns)[:30])
            raise InputError(f"problem.group: name the column of groups. The columns are: {names}")
        return found

    def _strata(self, data: Dataset) -> np.ndarray:
        groups, positive = data.groups.codes, data.signs > 0
        if len(np.unique(2 * groups + positive)) == len(self.groups):
            raise InputError(
                "problem.group: each group has only one class, as when the target is among the "
                "groups, so only a constant prediction would be fair. To compare the groups within "
                "each class, leave the target out of them, and set constraint=equalized_odds"
            )
        by_class = _AMONG[self.constraint] != [None]
        seen, strata = np.unique(2 * groups + positive * by_class, return_inverse=True)
        # For each rate, the strata that it compares, with their groups' names.
        self._compared = {
            _RATES[among]: {
                at: self.groups[code // 2]
                for at, code in enumerate(seen)
                if code % 2 == (among or 0)
            }
            for among in _AMONG[self.constraint]
        }
        return strata

    def _own_start(self) -> tuple[Tensor, Tensor]:
        terms = [term for own in self._present(self.training) for term in self._terms_among(own)]
        # With no two rates to compare, there is one multiplier, which stays 0.
        first, second, bounds, caps = map(list, zip(*terms or [(0, 0, 1, _NO_CAP)], strict=True))
        axes = torch.eye(len(self._shares), dtype=torch.float64)
        self._pairs, self._bounds = axes[first] - axes[second], axes.new_tensor(bounds)
        if min(caps) < _NO_CAP:
            self.sets = (None, Box(0.0, caps))
        return self._shares[:0], torch.zeros_like(self._bounds)

    def _small(self, strata: list[int]) -> list[int]:
        """Those whose rates jump by more than the bound with each row, if there are several.

        Two such rates may have no values within the bound of each other, but for 0 and 1.
        """
        widest = max(self.bound, _FINEST_JUMP)
        small = [at for at in strata if 1 / self.training.sizes[at] > widest]
        return small if len(small) > 1 else []

    def _terms_among(self, strata: list[int]) -> Iterator[tuple[int, int, float, float]]:
        """Each one's two strata, its bound, and the cap on its multiplier.

        Uncapped, a small stratum's would grow until the model served those few rows alone. So
        only a bound that is wider by half of its jump is enforced at any cost.
        """
        small, sizes = self._small(strata), self.training.sizes
        for first, second in permutations(strata, 2):
            few = [at for at in (first, second) if at in small]
            yield first, second, self.bound + sum(0.5 / sizes[at] for at in few), _NO_CAP
            if few:
                yield first, second, self.bound, _CAP * float(self._shares[few].min())

    def _present(self, rows: Rows) -> list[list[int]]:
        """For each rate, its strata that have any of these rows."""
        return [[at for at in own if rows.sizes[at]] for own in self._compared.values()]

    def _slopes(self, scores: Tensor, own: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        soft = error_chance(-scores)
        # The chance given to the positive class, less 1 if the row is of that class.
        plain = (soft - (rows.signs + 1) / 2) * (rows.means @ self._shares)
        slopes = plain + soft * (1 - soft) * (own @ self._pairs @ rows.means.T)
        return slopes, self._bounds - self.rates(scores, rows) @ self._pairs.T

    def rates(self, scores: Tensor, rows: Rows) -> Tensor:
        one = torch.ones_like(scores)
        return torch.where(scores > 0, one, 0 * one) @ rows.means

    def gap(self, rates: Tensor, rows: Rows, *, with_small: bool = True) -> Tensor:
        compared = self._present(rows)
        if not with_small:
            compared = [sorted({*own} - {*self._small(own)}) for own in compared]
        gaps = [rates[..., own].amax(-1) - rates[..., own].amin(-1) for own in compared if own]
        return torch.stack([0 * rates[..., 0], *gaps]).amax(0)

    def loss(self, scores: Tensor, rows: Rows) -> Tensor:
        return softplus(-rows.signs * scores) @ (rows.means @ self._shares)

    def terms(self, scores: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        both = scores.sigmoid() @ rows.means, self.rates(scores, rows)
        smooth, true = (rates @ self._pairs.T - self._bounds for rates in both)
        return self.loss(scores, rows), smooth, true

    def _measure(self, scores: Tensor, rows: Rows) -> dict[str, Tensor]:
        accuracy, gap = accuracies(scores, rows)[0], self.gap(self.rates(scores, rows), rows)
        excess = (gap - self.bound).clamp(0.0)
        return {"gap": gap, "accuracy": accuracy, "penalised_error": 1 - accuracy + excess}

    def stepsizes(self) -> dict[str, Power]:
        # Slow multipliers keep the last gap steady, and a group has one for each other group.
        return decaying_stepsizes(self, min(75, 15 * len(self.groups)), 1 / len(self.groups))

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        scores, sizes = self.score(x, self.training)[0], self.training.sizes
        gap, worst = self.gap(self.rates(scores, self.training), self.training).max(0)
        lines = [f"The bound is {self.bound:g}; the largest training gap of a seed is {gap:.4f}."]
        if gap > self.bound + _TOLERANCE:
            lines[0] += " That misses it: try more run.steps, or a larger problem.batch."
        lines += self.faults(scores[worst], self.domain.split(x)[1][worst], self.bound + _TOLERANCE)
        smallest = min(sizes[at] for own in self._present(self.training) for at in own)
        if (chance := 0.5 / smallest**0.5) > max(self.bound, _TOLERANCE):
            lines.append(
                f"The smallest group has {smallest:,} training rows for a rate, which may be off "
                f"by {chance:.2f} on new rows. A bound below that partly fits chance."
            )
        return super().conclusions(x) | {"findings": "\n".join(lines)}

    def faults(self, scores: Tensor, multipliers: Tensor, bound: float) -> list[str]:
        """What a user should know of the model with these scores on the training rows."""
        rates, sizes, lines = self.rates(scores, self.training).tolist(), self.training.sizes, []
        for (rate, names), own in zip(
            self._compared.items(), self._present(self.training), strict=True
        ):
            if absent := [repr(name) for name in self.groups if name not in map(names.get, own)]:
                lines.append(
                    f"No training row gives a {rate} for {', '.join(absent)}, so it is free."
                )
            # The groups with the most rows that keep the bound among themselves.
            bands = ([at for at in own if 0 <= rates[at] - rates[low] <= bound] for low in own)
            band = max(bands, key=lambda inside: sum(sizes[at] for at in inside))
            low, high = min(rates[at] for at in band), max(rates[at] for at in band)
            others = f"{low:.3f} to {high:.3f}" if low < high else f"{low:.3f}"
            lines += [
                f"Group {names[at]!r} prevents the bound: its {rate} is {rates[at]:.3f} on "
                f"{counted(sizes[at], 'row')}, where most rows' groups have {others}."
                + " Merge it with another group, or raise the bound."
                * (sizes[at] * bound < 1)
                for at in own
                if at not in band
            ]
        return lines + self._cost(scores, multipliers)

    def _cost(self, scores: Tensor, multipliers: Tensor) -> list[str]:
        share = float((self.training.signs > 0).double().mean())
        accuracy, constant = float(accuracies(scores, self.training)[0]), max(share, 1 - share)
        if accuracy > constant + (1 - constant) / 4:  # which spares most runs the plain fit
            return []
        plain = self.plain["train_accuracy"]
        if not multipliers.any() or accuracy - constant >= (plain - constant) / 4:
            return ["Always predicting one class would be more accurate."] * (accuracy < constant)
        names = {at: name for own in self._compared.values() for at, name in own.items()}
        pair = self._pairs[multipliers.argmax()]
        first, second = names[int(pair.argmax())], names[int(pair.argmin())]
        return [
            f"The bound leaves a training accuracy of {accuracy:.3f}, where a constant prediction "
            f"has {constant:.3f} and a plain classifier {plain:.3f}. It costs most between "
            f"{first!r} and {second!r}. Raise it, or let the group be a feature."
        ]
