"""The three estimators. scikit-learn reads their settings from their constructors' signatures."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import pad

from saddlelab.core.errors import InputError, check_number, counted
from saddlelab.data.cells import Categories
from saddlelab.data.dataset import Dataset
from saddlelab.estimators.base import TaskClassifier
from saddlelab.estimators.stopping import Iterate, Standing
from saddlelab.problems.tasks import auc, fair_classifier, group_dro
from saddlelab.problems.tasks.scorer import cuts
from saddlelab.problems.tasks.task import Task

_AIM = 0.95  # of the bound, since the gap nears it from outside
_ROUNDING, _FEW_ROWS = 1e-12, 20
_WORTH = 0.02  # the accuracy that a last shift of the threshold may cost, to meet the bound


class GroupDROClassifier(TaskClassifier):
    """Lowers the logistic loss of the worst group, as [`group_dro`](problems.md#group_dro) does.

    To guard each class within each group, give both as the columns of `groups`. Without `groups`
    the classes are the groups, with a warning. `group_weights_` has each group's last weight, by
    its name as text. The probabilities are those of the groups so weighted, and not of the data as
    it came.
    """

    _without_groups = "the classes are the groups"

    def _task(self, data: Dataset, groups: Categories | None) -> Task:
        return group_dro.GroupDRO(data, l2=self._l2(len(data.signs)), batch=None)

    def _conclude(self, task: Task, best: Iterate) -> tuple[float, float]:
        self.group_weights_ = dict(zip(task.groups, best.multipliers.tolist(), strict=True))
        sizes = task.training.sizes
        for (name, weight), size in zip(self.group_weights_.items(), sizes, strict=True):
            if size < _FEW_ROWS and weight > 5 * size / sum(sizes):
                warnings.warn(
                    f"Group {name!r} has only {counted(size, 'row')}, but {weight:.2g} of the "
                    "weight, so the model partly fits chance. Merge it with another group",
                    stacklevel=4,
                )
        return super()._conclude(task, best)


class FairClassifier(TaskClassifier):
    """Lowers the logistic loss, while the groups' rates keep within `bound` of each other.

    `constraint` is `demographic_parity`, `equal_opportunity` or `equalized_odds`, as in
    [`fair_classifier`](problems.md#fair_classifier). `pos_label` is the class whose rows
    `equal_opportunity` compares; by default it is `classes_[1]`.

    The bound is on `predict`, for the training rows, and `gap_` is the largest gap there. A fit
    that misses the bound warns, and names the groups that prevent it. The probabilities are not
    calibrated, and another threshold on them does not keep the bound. Without `groups` there is no
    bound, with a warning.
    """

    _without_groups = "it keeps no bound"

    def __init__(
        self,
        module: torch.nn.Module | None = None,
        *,
        constraint: str = "demographic_parity",
        bound: float = 0.02,
        pos_label: Any = None,
        l2: float | None = None,
        tol: float = 1e-3,
        max_iter: int = 256,
        learning_rate: float = 3e-3,
        batch_size: int = 256,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            module,
            l2=l2,
            tol=tol,
            max_iter=max_iter,
            learning_rate=learning_rate,
            batch_size=batch_size,
            random_state=random_state,
        )
        self.constraint, self.bound, self.pos_label = constraint, bound, pos_label

    def _positive(self, classes: np.ndarray) -> int:
        if self.pos_label is None:
            return 1
        if self.pos_label not in (known := classes.tolist()):
            raise InputError(f"pos_label: must be one of {known}, not {self.pos_label!r}")
        return known.index(self.pos_label)

    def _task(self, data: Dataset, groups: Categories | None) -> Task:
        check_number("bound", self.bound, at_least=0, at_most=1)
        data.groups = groups or Categories(["all"], np.zeros(len(data.signs), int))
        aim, l2 = _AIM * self.bound, self._l2(len(data.signs))
        return fair_classifier.FairClassifier(
            data, bound=aim, constraint=self.constraint, l2=l2, batch=None
        )

    def _judge(self, task: Any, iterate: Iterate) -> Standing:
        excess = self._excess(task, task.rates(iterate.scores, task.training))
        return super()._judge(task, iterate)._replace(excess=tuple(map(float, excess)))

    def _excess(self, task: Any, rates: Tensor) -> list[Tensor]:
        """Without the small groups, and with them."""
        gaps = (task.gap(rates, task.training, with_small=every) for every in (False, True))
        return [(gap - self.bound - _ROUNDING).clamp(0) for gap in gaps]

    def _threshold(self, task: Any, scores: Tensor) -> float:
        """Rows with the same score change class together, and so may leap over the bound."""
        rows, order = task.training, scores.argsort(descending=True)
        # Entry k is for calling the k highest scores positive.
        rates = pad(rows.means[order].cumsum(0), (0, 0, 1, 0))
        accuracy = pad(rows.signs[order].cumsum(0), (1, 0)) / len(scores)
        large, every = self._excess(task, rates)
        cost, (thresholds, is_clear) = large + _WORTH * (every > 0) - accuracy, cuts(scores.numpy())
        best = int(np.where(is_clear, cost, np.inf).argmin())
        now = int((scores > 0).sum())
        return thresholds[best] if large[best] < large[now] or every[best] == 0 else 0.0

    def _conclude(self, task: Any, best: Iterate) -> tuple[float, float]:
        shift = -self._threshold(task, best.scores) if any(self._judge(task, best).excess) else 0.0
        scores, rows = best.scores + shift, task.training
        has_groups = len(task.groups) > 1
        self.gap_ = float(task.gap(task.rates(scores, rows), rows)) if has_groups else math.nan
        faults = task.faults(scores, best.multipliers, self.bound + _ROUNDING)
        if has_groups and 5 * (width := len(task.penalty) - 1) > len(scores):
            faults.append(
                f"With {width:,} features for {len(scores):,} rows, the gap may be far wider on "
                "new rows. Measure it there, and raise l2 if it is."
            )
        if missed := self.gap_ > self.bound + _ROUNDING:
            faults.insert(
                0, f"The training gap is {self.gap_:.4g}, over the bound of {self.bound:g}."
            )
            if self._excess(task, task.rates(scores, rows))[0]:
                faults.append("A larger max_iter or a wider bound may help.")
        if faults:
            kind = ConvergenceWarning if missed else UserWarning
            warnings.warn("\n".join(faults), kind, stacklevel=4)
        return 1.0, shift


class AUCClassifier(TaskClassifier):
    """Raises the area under the ROC curve, through a `surrogate` of [`auc`](problems.md#auc).

    Its scores are then fitted to the training rows' classes by Platt's scaling, which keeps their
    order. So `predict_proba` gives probabilities, and `predict` seldom names a rare class; for
    another threshold, use `TunedThresholdClassifierCV`. It makes no use of `groups`.
    """

    def __init__(
        self,
        module: torch.nn.Module | None = None,
        *,
        surrogate: str = "logistic",
        l2: float | None = None,
        tol: float = 1e-3,
        max_iter: int = 256,
        learning_rate: float = 3e-3,
        batch_size: int = 256,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            module,
            l2=l2,
            tol=tol,
            max_iter=max_iter,
            learning_rate=learning_rate,
            batch_size=batch_size,
            random_state=random_state,
        )
        self.surrogate = surrogate

    def _task(self, data: Dataset, groups: Categories | None) -> Task:
        # Its loss weighs the classes alike, so it is as noisy as a mean over this many rows.
        rows = 4 / np.sum(1 / np.bincount(data.groups.codes))
        return auc.AUC(data, surrogate=self.surrogate, l2=self._l2(rows), batch=None)

    def _conclude(self, task: Task, best: Iterate) -> tuple[float, float]:
        scores = best.scores.numpy()
        centre, spread = scores.mean(), scores.std() if scores.std() > 1e-12 else np.inf
        platt = LogisticRegression().fit(
            (scores[:, None] - centre) / spread, task.training.signs.numpy()
        )
        factor = platt.coef_.item() / spread
        return factor, platt.intercept_.item() - factor * centre
