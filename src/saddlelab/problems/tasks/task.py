"""What the learning tasks share: a model on a table's training rows, judged on the others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import check_number
from saddlelab.core.facts import Facts, lazy
from saddlelab.core.linear import as_linear_map
from saddlelab.core.power import Power
from saddlelab.core.problem import Hints, Measure, Problem, lipschitz_estimate
from saddlelab.core.scales import Scale
from saddlelab.data.dataset import Dataset, dataset_of
from saddlelab.data.examples import Examples, Label, Name, Names
from saddlelab.data.minibatches import EvenBatches
from saddlelab.data.splits import PARTS
from saddlelab.data.tables import SYNTHETIC, Columns, Table, columns_of
from saddlelab.data.whitening import whitened
from saddlelab.problems.closed_form import ClosedForm
from saddlelab.problems.tasks.classifier import as_note
from saddlelab.problems.tasks.scorer import Scorer, error_chance, in_blocks, logistic_loss

_USUAL_GROUPS = ("group", "sex", "gender", "race")
_LEAST_DAMPING = 0.01


class Rows(NamedTuple):
    """A stratum is a group, or a class within a group."""

    inputs: Any  # [..., rows, inputs], or a `LinearMap`
    signs: Tensor  # [..., rows]
    means: Tensor  # [rows, strata]: `values @ means` is each stratum's mean, or 0 if it is empty
    sizes: list[int]

    @classmethod
    def of(cls, inputs: Any, signs: Any, strata: np.ndarray, count: int) -> Rows:
        sizes = np.bincount(strata, minlength=count)
        means = torch.from_numpy(np.eye(count)[strata] / sizes.clip(1))
        return cls(inputs, torch.as_tensor(signs), means, sizes.tolist())


class Task(ClosedForm):
    """A point is the model's weights, in whitened features, and then the task's own variables."""

    sampler: EvenBatches
    has_objective = True  # under a bound, a lower loss need not be better
    judged_by: str  # the main metric, less the name of its part

    def __init__(
        self,
        data: Table | Dataset = SYNTHETIC,
        *,
        target: Name | None = None,
        positive: Label = None,
        group: Names = None,
        sees_group: bool = False,
        drop: Names = None,
        categorical: Names = None,
        missing: str = "refuse",
        hidden: int = 0,
        l2: float = 1e-3,
        batch: int | None = 128,
        validation: float = 0.2,
        test: float = 0.2,
        seed: int = 0,
    ) -> None:
        check_number("problem.hidden", hidden, at_least=0, at_most=1024, whole=True)
        check_number("problem.l2", l2, above=0)
        check_number("problem.seed", seed, at_least=0, whole=True)
        invented = isinstance(data, str) and data == SYNTHETIC
        self.l2, self._note = float(l2), {}
        if isinstance(data, Dataset):
            dataset, self.rows = data, data.parts
        else:
            columns = columns_of(data, seed=int(seed))
            target = list(columns)[-1] if target is None else target
            examples = Examples(
                columns,
                target,
                groups=self._usual_groups(columns, target) if group is None else group,
                drop=drop,
                categorical=categorical,
                missing=missing,
                sees_groups=sees_group,
            )
            dataset, coding = dataset_of(examples, positive, validation, test, int(seed))
            self._note = as_note(examples.classes, examples.labels, coding)
            self.rows = {name: examples.rows[own] for name, own in dataset.parts.items()}
            sizes = ", ".join(f"{len(own):,} {name}" for name, own in self.rows.items())
            self.reading = f"{examples.describe(coding)}; {sizes} rows"
        self.classes, self.groups = dataset.classes, dataset.groups.names
        self._scorer = Scorer(dataset.features.shape[1] + 1, int(hidden))
        self._take_rows(dataset, batch)

        self.start_of_model = torch.from_numpy(
            self._scorer.start(np.random.default_rng([int(seed), 2]))
        )
        own, rival = self._own_start()
        self.start = torch.cat([self.start_of_model, own, rival])
        self.split = len(self.start) - len(rival) if len(rival) else None
        self.hints = Hints(unequal_players=bool(self.split), by_residual=True, invented=invented)
        self.main_metric = (
            f"{'validation' if 'validation' in self.rows else 'train'}_{self.judged_by}"
        )
        self.facts = Facts(
            variance=None if batch else 0.0,
            constrained=bool(self.sets),
            lipschitz=lazy(self._lipschitz),
        )

    def _take_rows(self, data: Dataset, batch: int | None) -> None:
        strata, train = self._strata(data), data.parts["train"]
        sizes = np.bincount(strata[train], minlength=(count := strata.max() + 1))
        evenly = np.zeros(len(strata))
        evenly[train] = 1 / sizes[strata[train]] / np.count_nonzero(sizes)
        damping = max(_LEAST_DAMPING, 4 * self.l2)  # which also caps the penalty's curvature
        inputs, self._basis, lengths = whitened(data.features, data.units, evenly, damping)
        self.penalty = torch.from_numpy(self.l2 * self._scorer.by_weight(lengths, 1.0))
        self._shares = torch.from_numpy(sizes / len(train))

        def rows_of(own: np.ndarray) -> Rows:
            is_dense = isinstance(inputs, np.ndarray)  # or else all its rows train
            matrix = torch.from_numpy(inputs[own]) if is_dense else as_linear_map("X", inputs)
            return Rows.of(matrix, data.signs[own], strata[own], count)

        self._parts = {name: rows_of(own) for name, own in data.parts.items()}
        signed = np.column_stack([*([inputs[train]] if batch else []), data.signs[train]])
        self.sampler = sampler = EvenBatches(signed, strata[train], batch)
        self._batch = Rows.of(None, [], sampler.groups, count) if batch else None

    def _strata(self, data: Dataset) -> np.ndarray:
        return data.groups.codes

    @property
    def training(self) -> Rows:
        return self._parts["train"]

    @cached_property
    def _spread(self) -> float:
        """The largest second moment of a stratum's inputs. A batch adds a row's |x|² / its size."""

        def of_stratum(rows: np.ndarray) -> float:
            moments = (rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T) / len(rows)
            each = self.sampler.each or np.inf
            return float(np.linalg.eigvalsh(moments)[-1] + np.trace(moments) / each)

        inputs, members = self.training.inputs.numpy(), self.training.means.numpy().T > 0
        return max(of_stratum(inputs[own]) for own in members if own.any())

    def _lipschitz(self) -> float:
        return self._spread / 4 + 0.5

    def _usual_groups(self, columns: Columns, target: Name) -> Names:
        """None makes the classes the groups."""
        names = {name.strip().lower(): name for name in columns if name.strip() != str(target)}
        return next((names[name] for name in _USUAL_GROUPS if name in names), None)

    @abstractmethod
    def _own_start(self) -> tuple[Tensor, Tensor]:
        """The minimiser's further variables, and the maximiser's."""

    @abstractmethod
    def _slopes(self, scores: Tensor, own: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """The minimiser's slope in each score, and the field in the task's `own` variables."""

    @abstractmethod
    def _measure(self, scores: Tensor, rows: Rows) -> dict[str, Tensor]:
        """The metrics of one part."""

    @abstractmethod
    def loss(self, scores: Tensor, rows: Rows) -> Tensor:
        """What the model is to lower, but for its weight decay and within any bounds."""

    def terms(self, scores: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The game as loss + multipliers·terms, for autograd.

        The terms come twice: smooth, as the model sees them, and true, as the multipliers do.
        """
        return self.loss(scores, rows), scores[:0], scores[:0]

    def first_multipliers(self) -> Tensor:
        return self.domain.split(self.start)[1] if self.sets else self.start[:0]

    def project(self, multipliers: Tensor) -> Tensor:
        return self.domain.players[-1].project(multipliers)

    def weights(self, x: Tensor) -> np.ndarray:
        """Of one point, for the features as they came."""
        return self._scorer.rebased(x[: len(self.penalty)].numpy(), self._basis)

    def score(self, x: Tensor, rows: Rows) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        return self._scorer(x[..., : len(self.penalty)], rows.inputs)

    def field(self, x: Tensor) -> Tensor:
        return self._field(x, self.training)

    def sampled_field(self, x: Tensor, sample: Tensor) -> Tensor:
        if self._batch is None:
            return self.field(x)
        batch = sample.reshape(*sample.shape[:-1], len(self._batch.means), -1)
        return self._field(x, self._batch._replace(inputs=batch[..., :-1], signs=batch[..., -1]))

    def _field(self, x: Tensor, rows: Rows) -> Tensor:
        count, (scores, gradient) = len(self.penalty), self.score(x, rows)
        slopes, own = self._slopes(scores, x[..., count:], rows)
        of_model = gradient(slopes) + self.penalty * x[..., :count]
        return torch.cat([of_model, own], -1) if self.split else of_model

    def measure(self, x: Tensor) -> dict[str, Tensor]:
        return in_blocks(self._metrics, x, len(self.rows["train"]) * max(1, self._scorer.hidden))

    def _metrics(self, x: Tensor) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}
        for part, rows in self._parts.items():
            scores = self.score(x, rows)[0]
            broken = 0 * scores.sum(-1)  # a comparison would hide a NaN
            found |= {f"{part}_{k}": v + broken for k, v in self._measure(scores, rows).items()}
            if part == "train" and self.has_objective:
                found["objective"] = self.loss(scores, rows) + self.decay(x)
        return found

    def decay(self, x: Tensor) -> Tensor:
        return x[..., : len(self.penalty)].square() @ self.penalty / 2

    @cached_property
    def metrics(self) -> dict[str, Measure]:  # type: ignore[override]
        def described(metric: str) -> Measure:
            part, _, name = metric.partition("_")
            scale = Scale(higher_is_better=metric.endswith(("accuracy", "auc")), log=False)
            return Measure(measured, scale, test=f"test_{name}" if part in PARTS[1:] else None)

        return {metric: described(metric) for metric in self.measure(self.start)}

    @cached_property
    def plain(self) -> dict[str, float]:
        """The metrics of the same model, fitted to the mean logistic loss by L-BFGS."""
        from scipy.optimize import minimize

        rows = self.training

        def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
            weights = torch.from_numpy(values)
            scores, gradient = self.score(weights, rows)
            margins = rows.signs * scores
            slope = (
                gradient(-rows.signs * error_chance(margins)) / len(margins)
                + self.penalty * weights
            )
            return float(logistic_loss(margins).mean() + self.decay(weights)), slope.numpy()

        start = self.start_of_model.numpy()
        fit = minimize(
            loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": 500}
        )
        return {k: float(v) for k, v in self.measure(torch.from_numpy(fit.x)).items()}

    def _to_keep(self, x: Tensor) -> Tensor:
        """The weights of the model that is given back."""
        return x[..., : len(self.penalty)]

    def conclusions(self, x: Tensor) -> dict[str, Any]:
        weights = [*map(self.weights, self._to_keep(x))]
        model = self._note | {"hidden": self._scorer.hidden}
        return {"plain": self.plain, "model": model | {"weights": np.array(weights).tolist()}}


def measured(problem: Any, x: Tensor) -> dict[str, Tensor]:
    return problem.operator.measure(x)


def decaying_stepsizes(problem: Problem, constant: float, ratio: float = 1.0) -> dict[str, Power]:
    """Late in a run, eta_t is `constant` / t: the more, the farther it gets, and the noisier."""
    reaches = {"dseg": 0.5, "og": 0.25} if problem.operator.sampler.width else {}
    firsts = {name: reach / lipschitz_estimate(problem) for name, reach in reaches.items()}
    return {k: Power(g, g, 0.5, 1.0, float(round(constant / g)), ratio) for k, g in firsts.items()}


def accuracies(scores: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """Over all rows, and in each group."""
    right = ((scores > 0) == (rows.signs > 0)).to(scores.dtype)
    return right.mean(-1), right @ rows.means
