"""What the estimators share: scikit-learn's conventions, around a task."""

import re
import warnings
from copy import deepcopy
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from saddlelab.core.errors import InputError, check_number
from saddlelab.core.generators import seeded
from saddlelab.data.cells import Categories, name_of
from saddlelab.data.dataset import Dataset, by_class
from saddlelab.data.tables import as_column
from saddlelab.estimators.inputs import check_order, classes_of, groups_of, stored, units_of
from saddlelab.estimators.linear import linear_iterates
from saddlelab.estimators.network import network_iterates, scores_of
from saddlelab.estimators.stopping import Iterate, Standing, settle
from saddlelab.problems.tasks.task import Task

_FEATURES: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}
_DECAY = 4  # over the number of rows; 1 did a little worse on each table that was tried


class TaskClassifier(ClassifierMixin, BaseEstimator):
    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    _without_groups = ""  # what a fit then does, if the user should hear of it

    def __init__(
        self,
        module: torch.nn.Module | None = None,
        *,
        l2: float | None = None,
        tol: float = 1e-3,
        max_iter: int = 256,
        learning_rate: float = 3e-3,
        batch_size: int = 256,
        random_state: Any = 0,
    ) -> None:
        self.module, self.l2, self.tol, self.max_iter = module, l2, tol, max_iter
        self.learning_rate, self.batch_size = learning_rate, batch_size
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class, tags.input_tags.sparse = False, True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_iter_")

    def _task(self, data: Dataset, groups: Categories | None) -> Task:
        raise NotImplementedError

    def _l2(self, rows: float) -> float:
        return _DECAY / rows if self.l2 is None else self.l2

    def _positive(self, classes: np.ndarray) -> int:
        return 1

    def _judge(self, task: Task, iterate: Iterate) -> Standing:
        return Standing((), float(task.loss(iterate.scores, task.training)) + iterate.decay)

    def _conclude(self, task: Task, best: Iterate) -> tuple[float, float]:
        """A factor and a shift for the task's scores."""
        return 1.0, 0.0

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train on every row of `X`."""
        for name in ("n_iter_", "coef_", "intercept_", "module_"):
            self.__dict__.pop(name, None)
        self._check_settings()
        check_order(X=X, y=y, groups=groups)
        # scikit-learn would make floats of pandas' own integers and booleans.
        X, y = validate_data(self, X, as_column(y) if hasattr(y, "iloc") else y, **_FEATURES)
        self.classes_ = classes = classes_of(y)
        positive = self._positive(classes)
        signs = np.where(y == classes[positive], 1.0, -1.0)
        names = [name_of(classes[at]) for at in (1 - positive, positive)]
        # A module makes the scores itself, so its task needs no features.
        features = stored(X) if self.module is None else np.empty((len(y), 0))
        units = units_of(features) if self.module is None else np.empty(0)
        try:
            given = (
                groups_of(groups, len(y)) if self._without_groups and groups is not None else None
            )
            task = self._task(
                Dataset(features, units, signs, names, given or by_class(signs, names)), given
            )
        except InputError as error:
            raise InputError(re.sub(r"problem\.(group\b)?", _as_argument, str(error))) from None
        if groups is None and self._without_groups:
            warnings.warn(
                f"fit was given no groups, so {self._without_groups}. To pass them through a "
                "Pipeline or a search, call sklearn.set_config(enable_metadata_routing=True)",
                stacklevel=2,
            )
        self._train(task, X, 2 * positive - 1)
        return self

    def _check_settings(self) -> None:
        for name in ("tol", "learning_rate", *["l2"] * (self.l2 is not None)):
            check_number(name, getattr(self, name), above=0)
        for name in ("max_iter", "batch_size"):
            check_number(name, getattr(self, name), at_least=1, whole=True)
        if not isinstance(self.module, torch.nn.Module | None):
            raise InputError(f"module: must be a torch.nn.Module, not {self.module!r}")

    def _train(self, task: Task, X: Any, side: int) -> None:
        module, cap = deepcopy(self.module), int(self.max_iter)
        iterates = linear_iterates(task, self.tol)
        if module is not None:
            iterates = network_iterates(task, module, X, self.learning_rate, int(self.batch_size))
        with seeded(check_random_state(self.random_state).randint(2**31)), torch.enable_grad():
            best, rounds, settled = settle(iterates, partial(self._judge, task), self.tol, cap)
        if not settled and not any(self._judge(task, best).excess):
            warnings.warn(
                f"The objective had not settled to tol={self.tol:g} after {rounds:,} rounds; raise "
                f"max_iter or tol{', or scale the features' * (module is not None)}",
                ConvergenceWarning,
                stacklevel=3,
            )
        factor, shift = (side * own for own in self._conclude(task, best))
        if module is None:
            weights = factor * task.weights(best.model)
            self.coef_, self.intercept_ = weights[None, :-1], weights[-1:] + shift
        else:
            _check_scores(best.scores)
            module.load_state_dict(best.model)
            self.module_, self._line = module.eval(), (factor, shift)
        self.n_iter_ = rounds

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's score, which is above 0 for `classes_[1]`."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_FEATURES)
        if hasattr(self, "module_"):
            return self._line[0] * scores_of(self.module_, X).numpy() + self._line[1]
        return X @ self.coef_[0] + self.intercept_

    def predict(self, X: Any) -> np.ndarray:
        """Each row's class, as the label and the dtype that `y` had."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The sigmoid of each score, with a column for each of `classes_`."""
        scores = self.decision_function(X)
        return expit(np.column_stack([-scores, scores]))


def _check_scores(scores: torch.Tensor) -> None:
    if scores.max() - scores.min() < 1e-6:
        fault = "gives every row the same score. Scale the features, or lower learning_rate"
    elif scores.min() >= 0 and scores.max() <= 1:
        fault = "all its scores lie between 0 and 1. If it ends in a sigmoid, take that off"
    else:
        return
    warnings.warn(f"module: {fault}", stacklevel=4)


def _as_argument(key: re.Match) -> str:
    return "groups" if key[1] else ""
