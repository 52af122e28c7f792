"""The three estimators. scikit-learn reads their settings from their constructors' signatures."""

import warnings
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from saddlelab.core.errors import InputError, check_number
from saddlelab.data.cells import Categories
from saddlelab.data.dataset import Dataset
from saddlelab.estimators.base import TaskClassifier
from saddlelab.estimators.stopping import Iterate, Standing
from saddlelab.problems.tasks import auc, fair_classifier, group_dro
from saddlelab.problems.tasks.task import Task

_AIM = 0.95  # of the bound, since the gap nears it from outside
_ROUNDING = 1e-12


class GroupDROClassifier(TaskClassifier):
    """Lowers the logistic loss of the worst group, as [`group_dro`](problems.md#group_dro) does.

    To guard each class within each group, give both as the columns of `groups`. Without `groups`
    the classes are the groups, with a warning. `group_weights_` has the weight that each group ends
    with. The probabilities are those of the groups so weighted, and not of the data as it came.
    """

    _without_groups = "the classes are the groups"

    def _task(self, data: Dataset, groups: Categories | None) -> Task:
        return group_dro.GroupDRO(data, l2=self._l2(data.groups.codes), batch=None)

    def _conclude(self, task: Task, best: Iterate) -> tuple[float, float]:
        self.group_weights_ = dict(zip(task.groups, best.multipliers.tolist(), strict=True))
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
        aim, l2 = _AIM * self.bound, self._l2(0 * data.groups.codes)
        return fair_classifier.FairClassifier(
            data, bound=aim, constraint=self.constraint, l2=l2, batch=None
        )

    def _judge(self, task: Any, iterate: Iterate) -> Standing:
        gaps = (task.gap(iterate.scores, task.training, with_small=all_) for all_ in (False, True))
        excess = tuple(max(float(gap) - self.bound - _ROUNDING, 0) for gap in gaps)
        return super()._judge(task, iterate)._replace(excess=excess)

    def _conclude(self, task: Any, best: Iterate) -> tuple[float, float]:
        self.gap_ = float(task.gap(best.scores, task.training))
        faults = task.faults(best.scores, best.multipliers, self.bound + _ROUNDING)
        if self.gap_ > self.bound + _ROUNDING:
            head = f"The training gap is {self.gap_:.4g}, over the bound of {self.bound:g}."
            warnings.warn("\n".join([head, *faults]), ConvergenceWarning, stacklevel=4)
        elif faults:
            warnings.warn("\n".join(faults), stacklevel=4)
        return super()._conclude(task, best)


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
        return auc.AUC(data, surrogate=self.surrogate, l2=self._l2(data.groups.codes), batch=None)

    def _conclude(self, task: Task, best: Iterate) -> tuple[float, float]:
        scores = best.scores.numpy()
        centre, spread = scores.mean(), scores.std() if scores.std() > 1e-12 else np.inf
        platt = LogisticRegression().fit(
            (scores[:, None] - centre) / spread, task.training.signs.numpy()
        )
        factor = platt.coef_.item() / spread
        return factor, platt.intercept_.item() - factor * centre
